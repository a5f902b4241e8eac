"""Constrained systems, against the same systems in minimal coordinates."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ellipk

import jaxgauss as jg
from benchmarks import constraints as rods

slow = pytest.mark.slow
TS = np.linspace(0, 3, 13)
STEPS = pytest.mark.parametrize("options", [{}, {"dt": 0.02, "order": 8}], ids=str)


def reference(slope, y0, ts=TS):
    return solve_ivp(slope, ts[[0, -1]], y0, "DOP853", ts, rtol=1e-13, atol=1e-13).y.T


def pendulum(length=1.0, mass=2.0, dimensions=2, **more):
    more = {"constraints": lambda q: (q @ q - length**2) / 2} | more
    return jg.PoissonSystem.from_second_order(
        jnp.full(dimensions, mass), V=lambda q: 9.81 * mass * q[-1], **more
    )


def released(angle, length=1.0):
    return length * jnp.array([jnp.sin(angle), -jnp.cos(angle), 0, 0])


def assert_kept(system, found, tolerance=2e-14):
    q, v = system.positions(found.ys), system.velocities(found.ys, found.ts)
    misses = jax.vmap(lambda q, v: jax.jvp(system.constraints, (q,), (v,)))(q, v)
    defect = found.energy - found.energy[0] - found.supplied + found.dissipated
    assert np.abs(misses).max() < tolerance
    assert np.abs(defect).max() < tolerance * max(np.abs(found.energy).max(), 10)


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"dt": 0.02, "order": 8}, marks=slow)], ids=str
)
def test_a_pendulums_period_and_rod_force(options):
    period = 4 * ellipk(np.sin(1.0) ** 2) / np.sqrt(9.81)
    found = jg.solve(pendulum(), released(2.0), np.linspace(0, period, 13), **options)
    np.testing.assert_allclose(found.ys[-1], released(2.0), atol=2e-8)
    tension = 2 * 9.81 * (-3 * found.ys[:, 1] - 2 * np.cos(2))
    np.testing.assert_allclose(found.multipliers[:, 0], tension, atol=1e-11)
    assert_kept(pendulum(), found)


@slow
@pytest.mark.parametrize("order", [2, 4, 6])
def test_the_order(order):
    angle = reference(lambda t, y: [y[1], -9.81 * np.sin(y[0])], [2, 0], np.array([0.0, 1]))[1, 0]
    runs = [jg.solve(pendulum(), released(2.0), [0, 1], dt=dt, order=order) for dt in (0.05, 0.025)]
    coarse, fine = (np.abs(x.ys[1, :2] - released(angle)[:2]).max() for x in runs)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)
    assert_kept(pendulum(), runs[0])


@slow
@pytest.mark.parametrize("seed", range(4))
def test_spherical_pendulums_in_random_units(seed):
    rng = np.random.default_rng(seed)
    (length, mass), (tilt, spin) = 10.0 ** rng.uniform(-6, 6, 2), rng.uniform([0.5, 1], [2, 3])

    def slope(t, y):
        sine, cosine = np.sin(y[0]), np.cos(y[0])
        return [*y[2:], sine * (cosine * y[3] ** 2 - 9.81), -2 * y[2] * y[3] * cosine / sine]

    a, b, _, _ = reference(slope, [tilt, 0, 0, spin]).T
    exact = np.stack([np.sin(a) * np.cos(b), np.sin(a) * np.sin(b), -np.cos(a)], axis=1)
    system = pendulum(length, mass, 3)
    y0 = system.state(length * exact[0], [0, length**0.5 * spin * np.sin(tilt), 0])
    options = {"dt": 0.01 * length**0.5, "order": 8} if seed % 2 else {}
    found = jg.solve(system, y0, TS * length**0.5, **options)
    np.testing.assert_allclose(found.ys[:, :3] / length, exact, atol=3e-8)
    assert np.ptp(found.energy) < 1e-13 * mass * length


@slow
@STEPS
def test_a_driven_damped_slider_crank_with_shaped_states(options):
    """A mass on a crank of length 1, and one on a slider at the end of a rod of length 2."""

    def places(angle):
        slider = jnp.cos(angle) + jnp.sqrt(4 - jnp.sin(angle) ** 2)
        return jnp.array([[jnp.cos(angle), jnp.sin(angle)], [slider, 0]])

    def force(t, q, v):
        return jnp.array([[0, 0], [jnp.cos(2 * t), 0]])

    masses = np.array([1.0, 3])

    @jax.jit
    def slope(t, y):
        lever, bend = jax.jacfwd(places)(y[0]), jax.jacfwd(jax.jacfwd(places))(y[0])
        load = force(t, 0, 0) - 0.2 * lever * y[1] - masses[:, None] * bend * y[1] ** 2
        inertia = jnp.sum(masses[:, None] * lever**2)
        return jnp.array([y[1], (jnp.sum(load * lever) - 9.81 * lever[0, 1]) / inertia])

    def constraints(q):
        return jnp.array([q[0] @ q[0] - 1, jnp.sum((q[1] - q[0]) ** 2) - 4, q[1, 1]])

    system = jg.PoissonSystem.from_second_order(
        masses, C=lambda q, v: 0.2, V=lambda q: 9.81 * q[0, 1], force=force, constraints=constraints
    )
    found = jg.solve(system, (places(1.0), np.zeros((2, 2))), TS, **options)
    exact = jax.vmap(places)(reference(slope, [1, 0])[:, 0])
    np.testing.assert_allclose(found.ys[0], exact, atol=3e-8)
    assert np.abs(jax.vmap(constraints)(found.ys[0])).max() < 1e-14
    defect = found.energy - found.energy[0] - found.supplied + found.dissipated
    assert np.abs(defect).max() < 1e-13 and found.multipliers.shape == (13, 3)


@slow
@STEPS
def test_a_mass_matrix_and_a_timed_potential(options):
    """Polar coordinates, held on the line x = 1."""
    system = jg.PoissonSystem.from_second_order(
        lambda q: jnp.array([1, q[0] ** 2]),
        V=jg.Timed(lambda t, q: (2 + jnp.sin(t)) * q[0] ** 2 / 2),
        constraints=lambda q: q[0] * jnp.cos(q[1]) - 1,
    )
    found = jg.solve(system, [np.sqrt(2), np.pi / 4, 0, 0], TS, **options)
    exact = reference(lambda t, y: [y[1], -(2 + np.sin(t)) * y[0]], [1, 0])[:, 0]
    np.testing.assert_allclose(np.tan(found.ys[:, 1]), exact, atol=2e-8)
    assert_kept(system, found)


def linkage(cranks):
    """Parallel cranks of length 1, whose tips a straight bar joins."""
    pivots = np.stack([np.arange(cranks), np.zeros(cranks)], axis=1)

    def constraints(q):
        tips = q.reshape(-1, 2)
        lengths = jnp.sum((tips - pivots) ** 2, axis=1) - 1
        bar = jnp.sum((tips[1] - tips[0]) ** 2) - 1
        return lengths, bar, jnp.diff(tips, 2, axis=0)

    system = jg.PoissonSystem.from_second_order(
        np.ones(2 * cranks), V=lambda q: 9.81 * jnp.sum(q[1::2]), constraints=constraints
    )
    return system, np.append(pivots + [0, -1], np.tile([7.0, 0], cranks))


@slow
@STEPS
def test_a_redundant_crank_carries_a_linkage_through_its_flat_positions(options):
    """The third crank lies off the line of the others."""
    pivots = np.array([[0, 0], [1, 0], [0, 1.0]])

    def constraints(q):
        a, b, c = tips = q.reshape(3, 2)
        plate = c - a - jnp.array([-1, 1]) * (b - a)[::-1]
        return jnp.sum((tips - pivots) ** 2, axis=1) - 1, jnp.sum((b - a) ** 2) - 1, plate

    system = jg.PoissonSystem.from_second_order(
        np.ones(6), V=lambda q: 9.81 * jnp.sum(q[1::2]), constraints=constraints
    )
    found = jg.solve(system, np.append(pivots + [0, -1], np.tile([7.0, 0], 3)), TS, **options)
    angle = reference(lambda t, y: [y[1], -9.81 * np.sin(y[0])], [0, 7])[:, 0]
    assert angle[-1] > 4 * np.pi
    np.testing.assert_allclose(found.ys[:, 0], np.sin(angle), atol=1e-7)
    assert_kept(system, found, 1e-13)


@slow
@STEPS
@pytest.mark.parametrize("cranks", [2, 3])
def test_a_flat_position_that_loses_rank_is_named(cranks, options):
    found = jg.solve(*linkage(cranks), TS, throw=False, **options)
    assert found.status == jg.Status.RANK_LOST and np.isnan(found.ys[2:]).all()


@slow
def test_a_repeated_constraint_shares_its_load():
    twice = pendulum(constraints=lambda q: jnp.full(2, (q @ q - 1) / 2))
    found, once = (jg.solve(x, released(1.0), TS) for x in (twice, pendulum()))
    np.testing.assert_allclose(found.ys, once.ys, atol=1e-8)
    np.testing.assert_allclose(found.multipliers, np.tile(once.multipliers / 2, 2), atol=1e-7)


@slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd], ids=["reverse", "forward"])
@pytest.mark.parametrize("options", [{"rtol": 1e-11}, {"dt": 0.125, "order": 2}], ids=str)
def test_derivatives_in_a_length(options, mode):
    def loss(length):
        system = pendulum(length, C=jnp.full(2, 0.3))
        found = jg.solve(system, system.project(jnp.array([1, -0.5, 0.3, 0])), [0, 1], **options)
        return found.ys[1, 0] + found.multipliers[1, 0] / 10 + found.dissipated[1]

    value = jax.jit(loss)
    expected = float(value(1.2 + 1e-5) - value(1.2 - 1e-5)) / 2e-5
    assert float(jax.jit(mode(loss))(1.2)) == pytest.approx(expected, rel=2e-6)


@slow
def test_second_derivatives():
    def end(length):
        return jg.solve(pendulum(length), released(1.0, length), [0, 1], dt=0.125).ys[1, 0]

    value = jax.jit(end)
    expected = float(value(1.2 + 1e-4) - 2 * value(1.2) + value(1.2 - 1e-4)) / 1e-8
    assert float(jax.hessian(end)(1.2)) == pytest.approx(expected, rel=1e-5)


@slow
def test_fit_finds_a_length():
    angle = reference(lambda t, y: [y[1], -9.81 / 1.3 * np.sin(y[0])], [1, 0])[:, 0]
    found = jg.fit(
        pendulum,
        1.0,
        TS,
        1.3 * np.sin(angle),
        y0=lambda length: released(1.0, length),
        observe=lambda length, y: y[0],
    )
    assert found.params == pytest.approx(1.3, rel=1e-6)


@slow
def test_a_million_steps_do_not_drift():
    found = jg.solve(pendulum(), released(2.0), np.linspace(0, 5e4, 11), dt=0.05)
    assert found.stats.steps == 10**6
    assert_kept(pendulum(), found)


@slow
@STEPS
@pytest.mark.parametrize("angle", [0, 1e-7, 1e-4])
def test_hanging_at_or_near_rest(angle, options):
    found = jg.solve(pendulum(), released(angle), TS, **options)
    exact = angle * np.cos(np.sqrt(9.81) * (1 - angle**2 / 16) * TS)
    np.testing.assert_allclose(found.ys[:, 0], exact, atol=1e-6 * angle + 1e-14)


@slow
def test_a_batch_in_single_precision():
    with jax.enable_x64(False):
        y0s = jax.vmap(released)(jnp.array([0.5, 2.0]))
        found = jg.solve_batch(pendulum(), y0s, TS)
    angle = reference(lambda t, y: [y[1], -9.81 * np.sin(y[0])], [2, 0])[:, 0]
    np.testing.assert_allclose(found.ys[1, :, 0], np.sin(angle), atol=1e-3)
    assert found.multipliers.shape == (2, 13, 1) and np.ptp(found.energy[1]) < 3e-5


@slow
@STEPS
def test_a_pendulum_bounces_off_a_wall(options):
    def run(reset):
        wall = jg.Event(lambda t, y: y[0], direction=-1, reset=reset, max_count=9)
        return jg.solve(pendulum(), released(1.0), TS, events=wall, throw=False, **options)

    found = run(lambda t, y: y * jnp.array([1, 1, -1, -1]))
    angle = reference(lambda t, y: [y[1], -9.81 * np.sin(y[0])], [1, 0])[:, 0]
    np.testing.assert_allclose(found.ys[:, 0], np.abs(np.sin(angle)), atol=3e-8)
    assert_kept(pendulum(), found)
    soft = run(lambda t, y: y * jnp.array([1, 1, -0.5, -0.5]))
    assert soft.dissipated[2] == 0 and soft.dissipated[3] == pytest.approx(
        0.75 * 19.62 * (1 - np.cos(1))
    )
    assert_kept(pendulum(), soft)
    assert run(lambda t, y: y.at[2:].set(1.0)).status == jg.Status.CONSTRAINTS_BROKEN


@slow
@pytest.mark.parametrize(
    "y0, message",
    [([1.001, 0, 0, 0], "positions.*1e-03.*project"), ([1, 0, 2e-6, 0], "velocities.*1e-06")],
)
def test_a_start_that_misses_is_refused(y0, message):
    with pytest.raises(ValueError, match=message):
        jg.solve(pendulum(), y0, TS)


@slow
def test_project_finds_the_nearest_state():
    np.testing.assert_allclose(pendulum().project([3, -4, 5, 0]), [0.6, -0.8, 3.2, 2.4], atol=1e-14)
    masses, start = np.array([1.0, 4]), np.array([2.5, 1.5])
    ellipse = jg.PoissonSystem.from_second_order(
        masses, constraints=lambda q: q[0] ** 2 / 9 + q[1] ** 2 - 1
    )
    angles = np.linspace(0, np.pi, 2_000_001)
    points = np.stack([3 * np.cos(angles), np.sin(angles)], axis=1)
    nearest = points[np.argmin((points - start) ** 2 @ masses)]
    np.testing.assert_allclose(ellipse.project([*start, 0, 0])[:2], nearest, atol=1e-5)
    with pytest.raises(ValueError, match="No state near"):
        pendulum(constraints=lambda q: q @ q + 1).project([1, 0, 0, 0])


def circle(q):
    return q @ q - 1


def test_what_cannot_keep_constraints_says_so():
    system = pickle.loads(
        pickle.dumps(jg.PoissonSystem.from_second_order([1, 1], constraints=circle))
    )
    for options, message in ({"solver": jg.BFGS()}, "BFGS"), ({"preserve": "symplectic"}, "Leave"):
        with pytest.raises(ValueError, match=message):
            jg.solve(system, [1, 0, 0, 1], TS, **options)
    with pytest.raises(ValueError, match="takes no `constraints`"):
        system.linearize([1, 0, 0, 0])
    with pytest.raises(TypeError, match="function of q alone"):
        pendulum(constraints=jg.Timed(lambda t, q: q[0] - t))
    np.testing.assert_allclose(system.vector_field([1, 0, 0, 2]), [0, 2, -4, 0], atol=1e-14)


@slow
@pytest.mark.parametrize("count", [10, 100])
def test_a_chain_of_rods(count):
    y0 = rods.released(count)
    found, steps = rods.ours(y0, 1e-9)
    exact = rods.stabilised(rods.by_hand, y0, 1.0, 1e-13)
    np.testing.assert_allclose(found, exact, atol=1e-7)
    assert np.abs(rods.lengths(found[: 2 * count])).max() < 1e-15 * count and steps < 200
