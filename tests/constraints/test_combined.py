"""Constraints, invariants and Lagrangians together with other features, and in hard cases."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import jaxgauss as jg

pytestmark = pytest.mark.slow
TS = np.linspace(0, 3, 7)
STEPS = pytest.mark.parametrize("options", [{}, {"dt": 0.02, "order": 8}], ids=str)
COARSE = pytest.mark.parametrize("options", [{"rtol": 1e-6}, {"dt": 0.1}], ids=str)
KEPLER = jg.PoissonSystem.from_hamiltonian(lambda q, p: p @ p / 2 - 1 / jnp.sqrt(q @ q))


def reference(slope, y0, ts=TS, **more):
    return solve_ivp(slope, ts[[0, -1]], y0, "DOP853", ts, rtol=1e-13, atol=1e-16, **more)


def spin(y):
    return y[0] * y[3] - y[1] * y[2]


@STEPS
def test_a_rigid_water_molecule_in_si_units(options):
    """Against Euler's equations. The units are 1e-10 m, 1.66e-27 kg and 1e-13 s."""
    masses, omega = np.array([16.0, 1, 1]), np.array([1, 2, -1.5])
    body = np.array([[0, 0, 0], [0.757, 0.586, 0], [-0.757, 0.586, 0]])
    body -= masses @ body / 18
    inertia = masses @ (np.sum(body**2, axis=1, keepdims=True) - body**2)

    def slope(t, y):
        turn = y[3:].reshape(3, 3) @ np.cross(np.eye(3), y[:3])
        return [*np.cross(inertia * y[:3], y[:3]) / inertia, *turn.ravel()]

    start = Rotation.from_rotvec([0.3, 0.2, 1]).as_matrix()
    turns = reference(slope, [*omega, *start.ravel()]).y[3:].T.reshape(-1, 3, 3)

    def sides(q):
        return jnp.sum((q - jnp.roll(q, 1, 0)) ** 2, axis=1)

    def momenta(y):
        return y[1].sum(0), jnp.cross(*y).sum(0)

    system = jg.PoissonSystem.from_second_order(
        1.66e-27 * masses[:, None], constraints=lambda q: sides(q) - sides(1e-10 * body)
    )
    y0 = system.state(1e-10 * body @ start.T, 1e3 * np.cross(omega, body) @ start.T)
    options = options | {"dt": 1e-13 * options["dt"]} if options else {}
    found = jg.solve(system, y0, 1e-13 * TS, invariants=momenta, **options)
    np.testing.assert_allclose(1e10 * found.ys[0], body @ turns.swapaxes(1, 2), atol=1e-8)
    assert np.abs(jax.vmap(sides)(1e10 * found.ys[0]) - sides(body)).max() < 1e-14
    linear, angular = jax.vmap(momenta)(found.ys)
    assert np.abs(linear).max() < 1e-14 * 1.66e-24
    assert np.ptp(angular, axis=0).max() < 1e-14 * np.abs(angular).max()
    assert np.ptp(found.energy) < 1e-14 * found.energy[0]


@STEPS
def test_a_driven_slider_crank_strikes_a_stop(options):
    """The crank has length 1 and the rod 2. The reference has the crank's angle alone."""
    masses = np.array([1.0, 1, 3])

    def places(angle):
        slider = jnp.cos(angle) + jnp.sqrt(4 - jnp.sin(angle) ** 2)
        return jnp.array([jnp.cos(angle), jnp.sin(angle), slider])

    def force(t, q, v):
        return jnp.array([0, 0, 4 + jnp.cos(2 * t)])

    @jax.jit
    def slope(t, y):
        lever, bend = jax.jacfwd(places)(y[0]), jax.jacfwd(jax.jacfwd(places))(y[0])
        load = force(t, 0, 0) - 0.2 * lever * y[1] - masses * bend * y[1] ** 2
        return jnp.array([y[1], (load @ lever - lever[1]) / (masses @ lever**2)])

    def exact(restitution, end):
        def stop(t, y):
            return places(y[0])[2] - 2.4

        stop.terminal, stop.direction, t, y = True, 1, 0.0, [1.5, 0]
        while (run := reference(slope, y, np.array([t, end]), events=stop)).status:
            t, y = run.t_events[0][0], run.y_events[0][0] * [1, -restitution]
        return places(run.y[0, -1])

    system = jg.PoissonSystem.from_second_order(
        masses,
        C=np.full(3, 0.2),
        V=lambda q: q[1],
        force=force,
        constraints=lambda q: (q[:2] @ q[:2] - 1, (q[2] - q[0]) ** 2 + q[1] ** 2 - 4),
    )

    def run(restitution, **more):
        stop = jg.Event(
            lambda t, y: y[2] - 2.4, direction=1, reset=lambda t, y: y.at[3:].multiply(-restitution)
        )
        return jg.solve(system, system.state(places(1.5)), TS, events=stop, **options, **more)

    found = run(0.7, dense=True)
    assert found.events[0].count == 2
    np.testing.assert_allclose(found.ys[-1, :3], exact(0.7, 3), atol=1e-8)
    np.testing.assert_allclose(found.evaluate(1.7)[:3], exact(0.7, 1.7), atol=1e-8)
    states = jnp.vstack([found.ys, found.events[0].ys[:2], found.evaluate(1.7)])
    assert np.abs(jax.vmap(system.constraints)(states[:, :3])).max() < 1e-14
    assert np.ptp(found.energy - found.supplied + found.dissipated) < 1e-14
    expected = float((exact(0.7 + 1e-5, 3) - exact(0.7 - 1e-5, 3))[2]) / 2e-5
    assert float(jax.grad(lambda x: run(x).ys[-1, 2])(0.7)) == pytest.approx(expected, rel=1e-6)


def test_a_bead_on_a_turning_parabola_in_a_batch_and_a_fit():
    def wire(bend):
        def L(q, v):
            return (v @ v + 4 * q[0] ** 2) / 2 + q[0] * v[1] - 9.81 * q[1]

        return jg.PoissonSystem.from_lagrangian(L, constraints=lambda q: q[1] - bend * q[0] ** 2)

    def exact(x):
        """On a wire, the term that is linear in v is a total derivative."""

        def slope(t, y):
            return [y[1], y[0] * (4 - 9.81 - y[1] ** 2) / (1 + y[0] ** 2)]

        return reference(slope, [x, 0], ts).y[0]

    ts, system, starts = np.linspace(0, 3, 31), wire(0.5), np.array([0, 1e-3, 1.5])
    found = jg.solve_batch(system, system.state(np.stack([starts, starts**2 / 2], axis=1)), ts)
    np.testing.assert_allclose(found.ys[..., 0], [exact(x) for x in starts], atol=1e-8)
    fitted = jg.fit(
        wire,
        0.6,
        ts,
        exact(1.5),
        y0=lambda bend: wire(bend).state(jnp.array([1.5, bend * 1.5**2])),
        observe=lambda bend, y: y[0],
        bounds=(0.3, 1),
    )
    assert fitted.params == pytest.approx(0.5, rel=1e-6)


def orbits(eccentricity, invariants, options):
    """Ten periods."""
    y0 = np.array([1 - eccentricity, 0, 0, np.sqrt((1 + eccentricity) / (1 - eccentricity))])
    found = jg.solve(KEPLER, y0, np.linspace(0, 20 * np.pi, 11), invariants=invariants, **options)
    np.testing.assert_allclose(found.ys, np.tile(y0, (11, 1)), atol=2e-4)
    assert np.ptp(jax.vmap(invariants)(found.ys), axis=0).max() < 1e-14
    assert np.ptp(found.energy) < 1e-14


@COARSE
def test_all_four_invariants_of_an_orbit(options):
    def invariants(y):
        runge_lenz = jnp.array([y[3], -y[2]]) * spin(y) - y[:2] / jnp.linalg.norm(y[:2])
        return jnp.append(spin(y), runge_lenz)

    for eccentricity in 0, 1e-7, 1e-3, 0.3:
        orbits(eccentricity, invariants, options)


def test_a_circular_orbit_in_many_fixed_steps():
    orbits(0, spin, {"dt": 0.1})


def test_a_reset_below_the_tolerance_changes_an_invariant():
    system = jg.PoissonSystem.from_second_order([1.0, 1], V=lambda q: q @ q / 2)
    brake = jg.Event(lambda t, y: t - 1, reset=lambda t, y: y.at[2:].multiply(0.99))
    found = jg.solve(system, [1, 0, 0, 0.5], [0, 2, 20], rtol=1e-3, invariants=spin, events=brake)
    after = spin(found.ys[1:].T)
    assert float(after[0]) == pytest.approx(0.495, rel=1e-10) and np.ptp(after) < 1e-15


def test_short_steps_in_single_precision_see_an_invariant_decay():
    with jax.enable_x64(False):
        system = jg.PoissonSystem.from_second_order([1, 1], C=[0.05, 0.05], V=lambda q: q @ q / 2)
        found = jg.solve(system, [1, 0, 0, 0.5], [0, 1], dt=1e-3, invariants=spin, throw=False)
    assert found.status == jg.Status.NOT_INVARIANT


@STEPS
def test_a_pendulum_whose_lowest_point_is_the_origin(options):
    system = jg.PoissonSystem.from_second_order(
        [1.0, 1],
        V=lambda q: 9.81 * q[1],
        constraints=lambda q: q[0] ** 2 + (q[1] - 1.3) ** 2 - 1.69,
    )
    for start in 0, 1e-4, 1e-2:
        y0 = system.project(1.3 * np.array([np.sin(start), 2 * np.sin(start / 2) ** 2, 0, 0]))
        angle = reference(lambda t, y: [y[1], -9.81 / 1.3 * np.sin(y[0])], [start, 0]).y[0]
        found = jg.solve(system, y0, TS, max_steps=1000, **options)
        np.testing.assert_allclose(found.ys[:, 0], 1.3 * np.sin(angle), atol=1e-9)


@pytest.mark.parametrize("angle", [0, 0.6])
def test_a_light_joint_carries_a_mass_a_million_times_its_own(angle):
    """The two rods stay in line, as one pendulum, to about the ratio of the masses."""
    masses = np.array([1, 1e6])
    system = jg.PoissonSystem.from_second_order(
        masses,
        V=lambda q: masses @ q[:, 1],
        constraints=lambda q: (q[0] @ q[0] - 1, jnp.sum((q[1] - q[0]) ** 2) - 1),
    )
    q0, ts = np.outer([1, 2], [np.sin(angle), -np.cos(angle)]), np.array([0.0, 1])
    exact = reference(lambda t, y: [y[1], -np.sin(y[0]) / 2], [angle, 0], ts).y[0]
    found = jg.solve(system, (q0, 0 * q0), ts)
    np.testing.assert_allclose(found.ys[0][:, 1, 0], 2 * np.sin(exact), atol=1e-6)


@COARSE
@pytest.mark.parametrize("end", [0.1, 3])
def test_a_linkage_that_starts_flat_is_named(end, options):
    def constraints(q):
        return (
            q[0] @ q[0] - 1,
            (q[1, 0] - 1) ** 2 + q[1, 1] ** 2 - 1,
            jnp.sum((q[1] - q[0]) ** 2) - 1,
        )

    system = jg.PoissonSystem.from_second_order(
        np.ones(2), V=lambda q: q[0, 1] + 2 * q[1, 1], constraints=constraints
    )
    y0 = np.array([[1.0, 0], [2, 0]]), np.zeros((2, 2))
    assert jg.solve(system, y0, [0, end], throw=False, **options).status == jg.Status.RANK_LOST


@pytest.mark.parametrize("light, potential", [(1, 1.3), (1e5, 0)])
def test_slow_charges_have_velocities(light, potential):
    """A vector potential hides the momentum in rounding, and a rest energy the kinetic one."""
    system = jg.PoissonSystem.from_lagrangian(
        lambda q, v: potential * (q @ v) - light**2 * jnp.sqrt(1 - v @ v / light**2)
    )
    speeds, angles = light * np.logspace(-14, -0.01, 1000), np.arange(1000)
    v = speeds[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    p = v / np.sqrt(1 - (speeds / light) ** 2)[:, None] + potential
    found = system.velocities(np.hstack([np.ones_like(p), p]))
    np.testing.assert_allclose(found, v, rtol=1e-12, atol=1e-14)


def test_a_check_inside_a_scan_is_not_raised_in_vain():
    def V(q):
        def one(total, point):
            return total + eqx.error_if(point, point @ point > 100, "Too far.") ** 2 / 2, None

        return lax.scan(one, 0 * q[0], q)[0].sum()

    q0 = np.linspace(0, 1, 12).reshape(4, 3)
    found = jg.solve(jg.PoissonSystem.from_second_order(np.ones((4, 1)), V=V), (q0, 0 * q0), TS)
    np.testing.assert_allclose(found.ys[0], np.cos(TS)[:, None, None] * q0, atol=1e-8)
