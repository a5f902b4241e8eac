"""Stiff nonlinear problems: waves against ETDRK4 and Dopri8, and two flexible structures."""

import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate

import jaxgauss as jg

from . import structures
from .measuring import measure, once, relative_error, show, tolerances_from, working_memory

TARGET = 1e-8
STEP_COUNTS = np.round(100 * 1.12 ** np.arange(60))


class Wave(NamedTuple):
    """u_t = ifft(linear · û + outer · fft(inner(u))), which is also `system`."""

    system: jg.PoissonSystem
    u0: np.ndarray
    end: float
    linear: np.ndarray
    outer: np.ndarray | complex
    inner: Callable
    exact: np.ndarray | None = None

    def transforms(self):
        if np.iscomplexobj(self.u0):
            return jnp.fft.fftn, jnp.fft.ifftn
        return jnp.fft.rfft, jnp.fft.irfft


def grid(points, length):
    x = length * (np.arange(points) / points - 0.5)
    return x, 2 * np.pi * np.fft.fftfreq(points, length / points)


def schroedinger_system(k, coupling):
    """As a user would write it, and not the ready-made model."""
    return jg.PoissonSystem(
        -1j * jnp.ones(len(k)),
        jg.Fourier(k**2 / 2),
        H=lambda u: coupling / 4 * jnp.sum(jnp.abs(u) ** 4),
    )


def bound_solitons(points=2048):
    (x, k), t = grid(points, 60), 5.0
    top = 4 * np.exp(0.5j * t) * (np.cosh(3 * x) + 3 * np.exp(4j * t) * np.cosh(x))
    exact = top / (np.cosh(4 * x) + 4 * np.cosh(2 * x) + 3 * np.cos(4 * t))

    def inner(u):
        return (u.real**2 + u.imag**2) * u

    return Wave(schroedinger_system(k, -1), 2 / np.cosh(x) + 0j, t, -0.5j * k**2, 1j, inner, exact)


def colliding_solitons(points=1024):
    """The taller of two KdV solitons overtakes the other, from t = -1 to 1."""
    x, k = grid(points, 60)

    def exact(t):
        top = 3 + 4 * np.cosh(2 * x - 8 * t) + np.cosh(4 * x - 64 * t)
        return 12 * top / (3 * np.cosh(x - 28 * t) + np.cosh(3 * x - 36 * t)) ** 2

    system, k = jg.models.korteweg_de_vries(points, 60), np.append(k[: points // 2], 0)
    return Wave(system, exact(-1), 2.0, 1j * k**3, -3j * k, jnp.square, exact(1))


def condensate(points=256):
    """A repelling cloud with a vortex, let go off the centre of a harmonic trap."""
    x, k = grid(points, 20)
    (x, y), squares = np.meshgrid(x, x, indexing="ij"), k[:, None] ** 2 + k**2
    trap, u0 = (x**2 + y**2) / 2, (x - 0.5 + 1j * y) * np.exp(-((x - 1) ** 2 + y**2) / 2)
    system = jg.models.nonlinear_schroedinger((points, points), 20, 10, trap)

    def inner(u):
        return (trap + 10 * (u.real**2 + u.imag**2)) * u

    return Wave(system, u0, 1.0, -0.5j * squares, -1j, inner)


def etdrk4(wave):
    """Cox and Matthews' method, with its coefficients from contour integrals."""
    forward, back = wave.transforms()

    def rest(v):
        return wave.outer * forward(wave.inner(back(v)))

    @jax.jit
    def run(u0, count, whole, half, q, f1, f2, f3):
        def step(_, v):
            nv = rest(v)
            a = half * v + q * nv
            na = rest(a)
            nb = rest(half * v + q * na)
            nc = rest(half * a + q * (2 * nb - nv))
            return whole * v + f1 * nv + f2 * (na + nb) + f3 * nc

        return back(jax.lax.fori_loop(0, count, step, forward(u0))).ravel()

    tables = {}

    def solve(count):
        if count not in tables:
            h = wave.end / count
            z = h * wave.linear[..., None] + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
            parts = [
                (np.exp(z / 2) - 1) / z,
                (-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3,
                2 * (2 + z + np.exp(z) * (z - 2)) / z**3,
                (-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3,
            ]
            flows = np.exp(h * wave.linear), np.exp(h * wave.linear / 2)
            tables[count] = jax.device_put([*flows, *(h * x.mean(-1) for x in parts)])
        return run(wave.u0, int(count), *tables[count])

    return solve


def dopri8(wave):
    forward, back = wave.transforms()

    def slope(t, pair, _):
        v = jax.lax.complex(*pair)
        v = wave.linear * v + wave.outer * forward(wave.inner(back(v)))
        return v.real, v.imag

    @jax.jit
    def run(u0, tolerance):
        v = forward(u0)
        control = diffrax.PIDController(rtol=tolerance, atol=tolerance * jnp.max(jnp.abs(v)))
        term, method = diffrax.ODETerm(slope), diffrax.Dopri8()
        found = diffrax.diffeqsolve(
            term, method, 0, wave.end, None, (v.real, v.imag),
            stepsize_controller=control, max_steps=None,
        )  # fmt: skip
        return back(jax.lax.complex(*found.ys)[0]).ravel()

    return partial(run, wave.u0)


@jax.jit
def final_state(system, u0, end, rtol):
    return jg.solve(system, u0, jnp.array([0, end]), rtol=rtol).ys[-1]


def race(title, wave, with_dopri8=True):
    arguments = wave.system, jnp.asarray(wave.u0.ravel()), wave.end
    exact = dopri8(wave)(1e-14) if wave.exact is None else wave.exact
    error, tolerances = relative_error(np.asarray(exact)), tolerances_from(1e-5)
    rows = [
        measure("jaxgauss", partial(final_state, *arguments), error, tolerances, TARGET),
        measure("ETDRK4", etdrk4(wave), error, counts_for(wave, error), TARGET),
    ]
    if with_dopri8:
        rows.append(measure("Diffrax Dopri8", dopri8(wave), error, tolerances[6:], TARGET))
    rows[0]["memory"] = working_memory(final_state, *arguments, 1e-8)
    rows[0]["states"] = rows[0]["memory"] / arguments[1].nbytes
    show(f"{title}, error <= {TARGET:g}", rows)
    print(f"Our working memory is that of {rows[0]['states']:.0f} states")
    return rows


def counts_for(wave, error):
    """ETDRK4's error falls as the fourth power of the step, which saves trying every count."""
    needed = 1000 * (error(etdrk4(wave)(1000)) / TARGET) ** 0.25
    return STEP_COUNTS[STEP_COUNTS > np.nan_to_num(needed, nan=0, posinf=0) / 2]


def gradient():
    wave, (_, k) = bound_solitons(), grid(2048, 60)

    def loss(coupling):
        u = jg.solve(schroedinger_system(k, coupling), wave.u0, [0, wave.end], rtol=TARGET).ys[-1]
        return jnp.sum(jnp.abs(u) ** 4)

    value, both = jax.jit(loss), jax.jit(jax.grad(loss))
    weights = np.array([1, -8, 8, -1]) / 12e-4
    exact = weights @ [value(-1 + 1e-4 * i) for i in (-2, -1, 1, 2)]
    rows = [
        measure("the loss", partial(value, -1.0), lambda _: 0.0),
        measure("its gradient", partial(both, -1.0), lambda x: abs(float(x / exact) - 1)),
    ]
    return show("A gradient in their coupling; its error is from differences", rows)


def refinement():
    steps = {}
    for name, make, points in ("NLS", bound_solitons, 2048), ("KdV", colliding_solitons, 1024):
        waves = make(points), make(4 * points)
        found = [jg.solve(x.system, x.u0, [0, x.end], rtol=TARGET) for x in waves]
        coarse, fine = steps[name] = [int(x.stats.steps) for x in found]
        print(f"{name}: {coarse} steps on {points} points, and {fine} on {4 * points}")
    return steps


def flexible_arm(n=24):
    """An inextensible elastic rod of n links, which has a stiff M(q)."""
    k = np.arange(1, n + 1)
    reach = n + 0.5 - np.maximum(k[:, None], k)

    def potential(t, q):
        bending = n**4 * (q[0] ** 2 + jnp.sum(jnp.diff(q) ** 2) / 2)
        return bending - n**2 * (1 - jnp.cos(3 * t)) * jnp.sum(jnp.sin(q))

    def slope(t, y):
        q, p = y[:n], y[n:]
        c, s, bends = np.cos(q), np.sin(q), np.diff(q, prepend=-q[0], append=q[-1])
        v = np.linalg.solve(reach * (np.outer(c, c) + np.outer(s, s)), p)
        turning = v * (s * (reach @ (c * v)) - c * (reach @ (s * v)))
        return np.append(v, n**4 * np.diff(bends) + n**2 * (1 - np.cos(3 * t)) * c - turning)

    def peer(method, rtol):
        options = {"rtol": rtol, "atol": rtol * np.repeat([0.1, 100], n)}
        return scipy.integrate.solve_ivp(slope, [0, 3], np.zeros(2 * n), method, **options).y[:, -1]

    system = jg.PoissonSystem.from_second_order(
        lambda q: reach * jnp.cos(q[:, None] - q), V=jg.Timed(potential)
    )
    error, tolerances = relative_error(peer("DOP853", 1e-13)), tolerances_from(1e-5)
    ours = partial(final_state, system, jnp.zeros(2 * n), 3.0)
    rows = [measure("jaxgauss", ours, error, tolerances, TARGET)]
    for method in "DOP853", "Radau":
        rows.append(measure(f"SciPy {method}", partial(peer, method), error, tolerances, TARGET))
    return show(f"A stiff M(q) of {n} links, t = 3, error <= {TARGET:g}", rows)


def newmark(b, tip, cubic, steps_per_gap):
    """The average-acceleration rule. Newton's method needs only the tip's row, so one
    factorisation and one solve serve each step."""
    h, saved = structures.TS[1] / steps_per_gap, [np.zeros_like(b.load)]
    factors = structures.factorise(b.M + h / 2 * b.C + h**2 / 4 * b.K)
    response = factors.solve(np.eye(1, len(b.load), tip)[0])
    force = structures.pulse(h * np.arange(structures.SAVED * steps_per_gap + 1), np)
    q, v = np.zeros_like(b.load), np.zeros_like(b.load)
    for i, mean in enumerate((force[1:] + force[:-1]) / 2, start=1):
        middle = factors.solve(b.M @ v + h / 2 * (mean * b.load - b.K @ q))
        free, give, new = q[tip] + h * middle[tip], h**2 / 4 * response[tip] * cubic, q[tip]
        for _ in range(4):
            new -= (new - free + give * (new**3 + q[tip] ** 3)) / (1 + 3 * give * new**2)
        middle -= h / 4 * cubic * (new**3 + q[tip] ** 3) * response
        q, v = q + h * middle, 2 * middle - v
        if i % steps_per_gap == 0:
            saved.append(q)
    return np.array(saved)


def sprung_beam():
    """At the largest swing, the spring is about as stiff as the beam."""
    b = structures.beam((30, 6, 4))
    size, tip = len(b.load), int(np.argmax(b.load))
    static = structures.factorise(b.K).solve(b.load)[tip]
    cubic = b.load[2::3].sum() / static / (0.4 * static) ** 2
    system = jg.PoissonSystem.from_second_order(
        b.M, b.K, b.C, b.load, V=lambda q: cubic / 4 * q[tip] ** 4
    )
    coarse, fine = (newmark(b, tip, cubic, steps) for steps in (64, 128))
    exact = (4 * fine - coarse) / 3

    def error(ys):
        def peak(q):
            return np.sqrt(np.max(np.sum(q * (b.M @ q.T).T, axis=1)))

        return peak(np.asarray(ys)[:, :size] - exact) / peak(exact)

    @structures.afresh
    def ours(rtol):
        return jg.solve(
            system, np.zeros(2 * size), structures.TS, inputs=structures.pulse, rtol=rtol
        ).ys

    needed = int(np.ceil(64 * np.sqrt(error(coarse) / structures.TARGET)))
    result, seconds = once(newmark, b, tip, cubic, needed)
    peer = {"name": "Newmark with Newton, on splu", "error": error(result), "setting": needed}
    rows = [
        measure("jaxgauss, loosest rtol", ours, error, [1e-2, 1e-3, 1e-4], structures.TARGET),
        measure("jaxgauss, rtol=1e-4", ours, error, [1e-4], structures.TARGET),
        peer | {"seconds": seconds, "first": seconds, "points": [[peer["error"], seconds]]},
    ]
    return show(f"A beam of {size:,} unknowns with a cubic spring, error <= 1e-4", rows)


PARTS = {
    "schroedinger": lambda: race("Two bound NLS solitons, 2,048 points", bound_solitons()),
    "gradient": gradient,
    "kdv": lambda: race("Two KdV solitons, 1,024 points", colliding_solitons(), False),
    "condensate": lambda: race("A condensate on 256² points", condensate()),
    "refinement": refinement,
    "arm": flexible_arm,
    "beam": sprung_beam,
}


def run(names=PARTS):
    return {name: PARTS[name]() for name in names}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run(sys.argv[1:] or PARTS)
