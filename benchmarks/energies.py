"""General energies beside Dopri8 and heyoka: Kepler, Hénon–Heiles, the outer planets and FPUT."""

import functools
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxgauss as jg

from .measuring import measure, relative_error, show, tolerances_from
from .problems import scipy_reference, with_diffrax

try:
    import heyoka
except ImportError:
    heyoka = None

# The Sun and the five outer planets on 5 September 1994, in solar masses, AU and days, from
# Hairer, Lubich and Wanner, "Geometric Numerical Integration", table I.2.2.
MASSES = np.array(
    [
        1.00000597682,
        9.54786104043e-4,
        2.85583733151e-4,
        4.37273164546e-5,
        5.17759138449e-5,
        1 / 1.3e8,
    ]
)
PLACES = [
    [0, 0, 0],
    [-3.5023653, -3.8169847, -1.5507963],
    [9.0755314, -3.0458353, -1.6483708],
    [8.3101420, -16.2901086, -7.2521278],
    [11.4707666, -25.7294829, -10.8169456],
    [-15.5387357, -25.2225594, -3.1902382],
]
SPEEDS = [
    [0, 0, 0],
    [0.00565429, -0.00412490, -0.00190589],
    [0.00168318, 0.00483525, 0.00192462],
    [0.00354178, 0.00137102, 0.00055029],
    [0.00288930, 0.00114527, 0.00039677],
    [0.00276725, -0.00170702, -0.00136504],
]
YEAR = 365.25
GRAVITY = 2.95912208286e-4 * YEAR**2
# Low enough that nearly all orbits are regular, so that their errors can be compared.
HENON_ENERGY = 1 / 12


def ours(system, y0, end, setting, **options):
    """The last state, as a function of `setting`, which is "dt" or "rtol"."""

    def solve(y0, value):
        return jg.solve(system, y0, [0, end], **{setting: value}, **options).ys[-1]

    return partial(jax.jit(solve), jnp.asarray(y0))


def dopri8(field, y0, end):
    solve = jax.jit(lambda y0, tolerance: with_diffrax(field, y0, None, [end], tolerance)[0])
    return partial(solve, jnp.asarray(y0))


def taylor(equations, y0, end, dtype=float, **options):
    """heyoka's last state as a function of the tolerance. Each is compiled once."""

    @functools.cache
    def integrator(tolerance):
        start = y0.astype(dtype)
        return heyoka.taylor_adaptive(
            equations, start, tol=dtype(tolerance), fp_type=dtype, **options
        )

    def solve(tolerance):
        one = integrator(tolerance)
        one.time, one.state[:] = dtype(0), y0
        one.propagate_until(dtype(end))
        return one.state.astype(float)

    return solve


def taylor_row(solve, error, loosest, target):
    """Its first call at each tolerance compiles; `show` times the kept one again."""
    return measure("heyoka, one thread", solve, error, tolerances_from(loosest)[::2], target)


def kepler(periods=1_000, target=1e-6):
    system = jg.PoissonSystem.from_hamiltonian(lambda q, p: p @ p / 2 - 1 / jnp.sqrt(q @ q))
    y0, end = np.array([0.4, 0, 0, 2]), 2 * np.pi * periods

    def field(t, y, _):
        square = y[0] ** 2 + y[1] ** 2
        return jnp.concatenate([y[2:], -y[:2] / (square * jnp.sqrt(square))])

    def row(name, solve, loosest):
        return measure(name, solve, relative_error(y0), tolerances_from(loosest), target)

    # A looser `rtol` would meet the target too, but is slower: more steps need a pass to keep H.
    rows = [
        row("jaxgauss, adaptive, Picard", ours(system, y0, end, "rtol", solver=jg.Picard()), 1e-8),
        row("jaxgauss, adaptive, default solver", ours(system, y0, end, "rtol"), 1e-8),
        row("Diffrax Dopri8", dopri8(field, y0, end), 1e-10),
    ]
    if heyoka:
        x, y, u, v = heyoka.make_vars("x", "y", "u", "v")
        pull = -((x**2 + y**2) ** -1.5)
        solve = taylor([(x, u), (y, v), (u, pull * x), (v, pull * y)], y0, end)
        rows.append(taylor_row(solve, relative_error(y0), 1e-10, target))
    return show(f"Kepler, eccentricity 0.6, {periods:,} periods, error <= {target:g}", rows)


def henon_rates(x, y, u, v, coupling=1.0):
    return [u, v, -x - 2 * coupling * x * y, -y - coupling * (x * x - y * y)]


def henon_states(count):
    random = np.random.default_rng(0)
    (x, y), angle = random.uniform(-0.2, 0.2, (2, count)), random.uniform(0, 2 * np.pi, count)
    speed = np.sqrt(2 * HENON_ENERGY - x**2 - y**2 - 2 * (x**2 * y - y**3 / 3))
    return np.stack([x, y, speed * np.cos(angle), speed * np.sin(angle)], axis=1)


def henon_ours(end, setting, **options):
    def solve(coupling, states, value):
        def energy(q, p):
            cubic = q[0] ** 2 * q[1] - q[1] ** 3 / 3
            return (p[0] ** 2 + p[1] ** 2 + q[0] ** 2 + q[1] ** 2) / 2 + coupling * cubic

        system = jg.PoissonSystem.from_hamiltonian(energy)
        return jg.solve_batch(system, states, [0, end], **{setting: value}, **options).ys[:, -1]

    return solve


def henon_dopri8(end, chunk, **options):
    def field(t, y, coupling):
        return jnp.stack(henon_rates(*y, coupling))

    def solve(coupling, states, tolerance):
        def one(y):
            return with_diffrax(field, y, coupling, [end], tolerance, **options)[0]

        return jax.lax.map(one, states, batch_size=chunk) if chunk else jax.vmap(one)(states)

    return solve


def henon_taylor(states, end):
    variables, width = heyoka.make_vars("x", "y", "u", "v"), 2 * heyoka.recommended_simd_size()
    equations = list(zip(variables, henon_rates(*variables), strict=True))

    @functools.cache
    def integrator(tolerance):
        return heyoka.taylor_adaptive_batch(equations, np.zeros((4, width)), tol=tolerance)

    def solve(tolerance):
        batch, ends = integrator(tolerance), np.empty_like(states)
        for i in range(0, len(states), width):
            batch.set_time(0.0)
            batch.state[:] = states[i : i + width].T
            batch.propagate_until(end)
            ends[i : i + width] = batch.state.T
        return ends

    return solve


def henon_heiles(count=4_096, end=100.0, target=1e-8):
    states = henon_states(count)
    exact = scipy_reference(lambda t, y: henon_rates(*y), states.T, [end])[0].T
    error, arguments = relative_error(exact), (jnp.asarray(1.0), jnp.asarray(states))

    def row(name, solve, settings):
        return measure(name, partial(jax.jit(solve), *arguments), error, settings, target)

    fixed, steps = partial(henon_ours, end, "dt", order=16), end / np.array([72, 80, 90, 100, 128])
    chosen, name = fixed(solver=jg.Picard()), "jaxgauss, order 16, Picard"
    rows = [
        row(name, chosen, steps),
        row("Diffrax Dopri8, vmap", henon_dopri8(end, None), tolerances_from(1e-10)),
    ]
    dt, tolerance = (x["setting"] for x in rows)
    rows.append(row("Diffrax Dopri8, vmap in chunks of 64", henon_dopri8(end, 64), [tolerance]))
    rows.append(row("jaxgauss, adaptive", henon_ours(end, "rtol"), tolerances_from(1e-7)))
    symplectic = fixed(solver=jg.Picard(), preserve="symplectic")
    rows.append(row("jaxgauss, order 16, Picard, symplectic", symplectic, steps))
    if heyoka:
        rows.append(taylor_row(henon_taylor(states, end), error, 1e-9, target))
    values = show(f"{count:,} Hénon–Heiles orbits, t = {end:g}, error <= {target:g}", rows)

    def gradient(solve, setting):
        function = jax.grad(lambda *given: jnp.sum(solve(*given, setting)[:, 0]))
        return partial(jax.jit(function), *arguments)

    # A complex step gives the derivative with no difference to lose digits in.
    nudged = scipy_reference(lambda t, y: henon_rates(*y, 1 + 1e-20j), states.T + 0j, [end])
    slope = 1e20 * nudged[0, 0].imag.sum()
    stored = {"max_steps": 1024, "adjoint": diffrax.RecursiveCheckpointAdjoint(1024)}
    backsolve = {"adjoint": diffrax.BacksolveAdjoint()}
    candidates = {
        name: gradient(chosen, dt),
        "Diffrax Dopri8, vmap, every step stored": gradient(
            henon_dopri8(end, None, **stored), tolerance
        ),
        "Diffrax Dopri8, chunks, backsolve": gradient(
            henon_dopri8(end, 64, **backsolve), tolerance
        ),
    }
    rows = [measure(k, f, lambda x: abs(float(x) / slope - 1)) for k, f in candidates.items()]
    return {"values": values, "gradients": show("Their gradient in the coupling", rows)}


def planets(years=100_000, target=1e-5):
    q, v = (x - MASSES @ x / MASSES.sum() for x in (np.array(PLACES), YEAR * np.array(SPEEDS)))
    system = jg.models.n_body(MASSES, GRAVITY)
    y0 = system.state(q.ravel(), v.ravel())

    def field(t, y, _):
        gaps = y[0] - y[0, :, None]
        squares = gaps[..., 0] ** 2 + gaps[..., 1] ** 2 + gaps[..., 2] ** 2 + np.eye(len(MASSES))
        pulls = GRAVITY * MASSES / (squares * jnp.sqrt(squares))
        return jnp.stack([y[1], jnp.sum(pulls[..., None] * gaps, axis=1)])

    fixed = ours(system, y0, years, "dt", order=16, solver=jg.Picard(), throw=False)
    if heyoka:
        model, start = partial(heyoka.model.nbody, len(MASSES)), np.hstack([q, v]).ravel()
        wide = model(masses=list(MASSES.astype(np.longdouble)), Gconst=np.longdouble(GRAVITY))
        exact = taylor(wide, start, years, np.longdouble, compact_mode=True)(1e-18)
        exact = exact.reshape(-1, 6)[:, :3]
    else:
        print("\nWithout heyoka, the planets' reference is jaxgauss with far shorter steps.")
        exact = fixed(1.0)[: q.size]

    def error(result):
        return relative_error(np.ravel(exact))(np.ravel(result)[: q.size])

    peer = dopri8(field, np.stack([q, v]), years)
    rows = [
        measure("jaxgauss, order 16, Picard", fixed, error, [3.2, 2.8, 2.5, 2.0], target),
        measure("Diffrax Dopri8", peer, error, tolerances_from(1e-12), target),
    ]
    if heyoka:
        solve = taylor(model(masses=list(MASSES), Gconst=GRAVITY), start, years)
        rows.append(taylor_row(lambda x: solve(x).reshape(-1, 6)[:, :3], error, 1e-11, target))
    return show(f"The outer planets, {years:,} years, error of positions <= {target:g}", rows)


def fput(count=10_000, end=10.0, target=1e-9):
    """heyoka is left out: it would have to compile an expression for every mass."""
    system = jg.models.fput_chain(np.ones(count), beta=1.0)
    y0 = np.random.default_rng(0).normal(size=2 * count) / 4

    def field(t, y, _=None):
        r = jnp.diff(jnp.pad(y[:count], 1))
        return jnp.concatenate([y[count:], jnp.diff(r + r**3)])

    error = relative_error(scipy_reference(jax.jit(field), y0, [end])[0])
    fixed = ours(system, y0, end, "dt", order=10, solver=jg.Picard())
    adaptive = ours(system, y0, end, "rtol")
    rows = [
        measure("jaxgauss, order 10, Picard", fixed, error, 10 / np.arange(28, 120, 4), target),
        measure(
            "jaxgauss, adaptive, default solver", adaptive, error, tolerances_from(1e-6), target
        ),
        measure("Diffrax Dopri8", dopri8(field, y0, end), error, tolerances_from(1e-8), target),
    ]
    return show(f"{count:,} FPUT masses, t = {end:g}, error <= {target:g}", rows)


def run():
    return {
        "kepler": kepler(),
        "henon_heiles": henon_heiles(),
        "planets": planets(),
        "fput": fput(),
    }
