"""A chain of rods in Cartesian coordinates, against stabilised equations and RATTLE."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxgauss as jg

from .measuring import measure, once, relative_error, show, tolerances_from, warm_time

END, TARGET, GRAVITY = 2.0, 1e-8, 9.81


def rods(q):
    return jnp.diff(q.reshape(-1, 2), axis=0, prepend=jnp.zeros((1, 2)))


def lengths(q):
    return (jnp.sum(rods(q) ** 2, axis=1) - 1) / 2


def weight(q):
    return jnp.tile(jnp.array([0, -GRAVITY]), len(q) // 2)


def released(count):
    """Unit masses on unit rods, at rest along a curve."""
    angles = np.linspace(0.6, 1.2, count)
    q = np.cumsum(np.stack([np.sin(angles), -np.cos(angles)], axis=1), axis=0).ravel()
    return jnp.append(q, 0 * q)


@jax.jit
def ours(y0, rtol):
    system = jg.PoissonSystem.from_second_order(
        jnp.ones(len(y0) // 2), V=lambda q: GRAVITY * jnp.sum(q[1::2]), constraints=lengths
    )
    found = jg.solve(system, y0, jnp.array([0, END]), rtol=rtol)
    return found.ys[-1], found.stats.steps


def by_matrices(q, v, gain):
    """Baumgarte's equations for any constraints, with dense matrices."""
    A, free = jax.jacrev(lengths)(q), weight(q)
    bend = jax.jvp(lambda q: jax.jvp(lengths, (q,), (v,))[1], (q,), (v,))[1]
    needed = A @ free + bend + 2 * gain * A @ v + gain**2 * lengths(q)
    return free - A.T @ jnp.linalg.solve(A @ A.T, needed)


def by_hand(q, v, gain):
    """The same for this chain alone, whose matrix is tridiagonal."""
    d, w, free = rods(q), rods(v), weight(q)
    needed = jnp.sum(d * (rods(free) + 2 * gain * w) + w * w, axis=1) + gain**2 * lengths(q)
    middle, side = jnp.sum(d * d, axis=1) * np.minimum(np.arange(len(d)) + 1, 2), d[1:] * d[:-1]
    lower, upper = (jnp.pad(-side.sum(1), ends) for ends in ((1, 0), (0, 1)))
    pulls = jax.lax.linalg.tridiagonal_solve(lower, middle, upper, needed[:, None]) * d
    return free + jnp.diff(pulls, axis=0, append=jnp.zeros((1, 2))).ravel()


@partial(jax.jit, static_argnums=0)
def stabilised(acceleration, y0, gain, tolerance):
    def slope(t, y, _):
        q, v = jnp.split(y, 2)
        return jnp.append(v, acceleration(q, v, gain))

    control = diffrax.PIDController(rtol=tolerance, atol=tolerance)
    term, options = diffrax.ODETerm(slope), {"stepsize_controller": control, "max_steps": None}
    return diffrax.diffeqsolve(term, diffrax.Dopri8(), 0, END, None, y0, **options).ys[-1]


@jax.jit
def rattle(y0, count):
    """Each step starts Newton's method from the last multipliers, so one iteration is enough."""
    h = END / count

    def step(_, carry):
        q, v, A, pull = carry
        free = v + h / 2 * weight(q)
        guess = q + h * (free - A.T @ pull)
        pull = pull + jnp.linalg.solve(h * jax.jacrev(lengths)(guess) @ A.T, lengths(guess))
        v = free - A.T @ pull
        q, v = q + h * v, v + h / 2 * weight(q)
        A = jax.jacrev(lengths)(q)
        return q, v - A.T @ jnp.linalg.solve(A @ A.T, A @ v), A, pull

    q, v = jnp.split(y0, 2)
    start = q, v, jax.jacrev(lengths)(q), jnp.zeros(len(q) // 2)
    return jnp.append(*jax.lax.fori_loop(0, count, step, start)[:2])


def race():
    y0, tolerances = released(10), tolerances_from(1e-5)
    error = relative_error(np.asarray(stabilised(by_hand, y0, 1.0, 1e-14)))
    rows = [measure("jaxgauss", lambda rtol: ours(y0, rtol)[0], error, tolerances, TARGET)]
    for name, form in ("any constraints", by_matrices), ("tridiagonal, by hand", by_hand):
        for gain in 0.0, 5.0:
            peer = partial(stabilised, form, y0, gain)
            rows.append(measure(f"Dopri8, {name}, gain {gain:g}", peer, error, tolerances, TARGET))
    needed = 10_000 * np.sqrt(error(once(rattle, y0, 10_000)[0]) / TARGET)
    counts = np.ceil(needed * np.array([1.02, 1.2, 1.5]))
    rows.append(measure("RATTLE", lambda count: rattle(y0, int(count)), error, counts, TARGET))
    return show(f"A chain of 10 rods, t = {END:g}, error <= {TARGET:g}", rows)


def growth():
    rows = {}
    for count in 10, 20, 50, 100:
        (_, steps), _ = once(ours, released(count), TARGET)
        seconds = warm_time(ours, released(count), TARGET)
        rows[count] = {"steps": int(steps), "seconds": seconds}
        print(f"{count:4} rods: {seconds * 1e3:8.1f} ms for {steps} steps")
    return rows


def run():
    return {"race": race(), "growth": growth()}
