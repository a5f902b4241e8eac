"""`invariants`, and systems from a Lagrangian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgauss as jg

pytestmark = pytest.mark.slow
KEPLER = jg.PoissonSystem.from_hamiltonian(lambda q, p: p @ p / 2 - 1 / jnp.sqrt(q @ q))
COARSE = pytest.mark.parametrize("options", [{"rtol": 1e-5}, {"dt": 0.05}], ids=str)
TS = np.linspace(0, 4 * np.pi, 41)


def spin(y):
    return y[0] * y[3] - y[1] * y[2]


def dependent(y):
    """Three forms of one invariant, and one that has no gradient on this orbit."""
    return spin(y), 2 * spin(y), spin(y) ** 2, jnp.sqrt(0 * y[0] ** 2)


@COARSE
@pytest.mark.parametrize("y0", [[0.4, 0, 0, 2], [1, 0, 0, 1]], ids=["eccentric", "circular"])
def test_energy_and_angular_momentum_together(y0, options):
    found = jg.solve(KEPLER, y0, TS, invariants=dependent, **options)
    assert np.ptp(found.energy) < 1e-14 and np.ptp(spin(found.ys.T)) < 1e-14
    np.testing.assert_allclose(found.ys[-1], y0, atol=1e-3)


@COARSE
def test_momenta_of_three_bodies(options):
    def momenta(y):
        return y[1].sum(0), jnp.cross(*y).sum(0)

    def V(q):
        return jnp.sum((jnp.sum((q - jnp.roll(q, 1, 0)) ** 2, axis=1) - 1) ** 2) / 8

    system = jg.PoissonSystem.from_second_order(np.array([[1.0], [2], [3]]), V=V)
    y0 = tuple(np.random.default_rng(0).normal(size=(2, 3, 3)) / 2)
    found = jg.solve(system, y0, TS, invariants=momenta, **options)
    assert np.ptp(np.array(jax.vmap(momenta)(found.ys)), axis=1).max() < 3e-14
    assert np.ptp(found.energy) < 1e-14
    np.testing.assert_allclose(found.ys[0], jg.solve(system, y0, TS).ys[0], atol=1e-3)


@COARSE
def test_what_the_flow_does_not_keep_is_reported(options):
    with pytest.raises(jg.SolveError, match="does not keep one of the `invariants`"):
        jg.solve(KEPLER, [1, 0, 0, 1.2], TS, invariants=lambda y: spin(y) + 1e-6 * y[0], **options)


def test_a_single_step_from_a_turning_point_enforces_nothing():
    found = jg.solve(KEPLER, [1, 0, 0, 1], [0, 0.1], dt=0.1, invariants=lambda y: y[0], throw=False)
    assert found.status == jg.Status.NOT_INVARIANT


def test_a_quadratic_energy_with_a_quartic_invariant():
    body = jg.models.rigid_body([2, 1, 2 / 3])
    found = jg.solve(body, [3, 3, 2], TS, rtol=1e-6, invariants=lambda y: (y @ y) ** 2)
    assert np.ptp(np.sum(found.ys**2, axis=1)) < 1e-13 and np.ptp(found.energy) < 1e-13
    np.testing.assert_allclose(found.ys, jg.solve(body, [3, 3, 2], TS).ys, atol=1e-4)


def test_a_wave_keeps_its_norm_and_its_energy():
    u0 = 1 / np.cosh(np.linspace(-20, 20, 256, endpoint=False))
    system = jg.models.nonlinear_schroedinger(256, 40)
    found = jg.solve(system, u0, TS, rtol=1e-5, invariants=lambda u: jnp.vdot(u, u).real)
    assert np.ptp(np.sum(np.abs(found.ys) ** 2, axis=1)) < 1e-12 and np.ptp(found.energy) < 1e-14
    np.testing.assert_allclose(found.ys, np.exp(0.5j * TS)[:, None] * u0, atol=1e-4)


def test_a_charge_circles_in_a_magnetic_field():
    def run(field):
        def L(q, v):
            return v @ v + field * (q[0] * v[1] - q[1] * v[0]) / 2

        system = jg.PoissonSystem.from_lagrangian(L)
        found = jg.solve(system, system.state([1, 0], [0, -1]), TS)
        return found.ys[:, 1], system.velocities(found.ys)

    height, velocities = run(2.0)
    np.testing.assert_allclose(height, -np.sin(TS), atol=1e-8)
    np.testing.assert_allclose(velocities[:, 1], -np.cos(TS), atol=1e-8)
    assert jax.grad(lambda x: run(x)[0][-1])(2.0) == pytest.approx(-2 * np.pi, rel=1e-7)


def test_a_relativistic_particle_under_a_constant_force():
    def end(force):
        system = jg.PoissonSystem.from_lagrangian(lambda q, v: force * q[0] - jnp.sqrt(1 - v @ v))
        return jg.solve(system, system.state([0.0]), [0, 5]).ys[1, 0]

    def exact(force):
        return (jnp.sqrt(1 + (5 * force) ** 2) - 1) / force

    np.testing.assert_allclose(
        jax.value_and_grad(end)(3.0), jax.value_and_grad(exact)(3.0), rtol=1e-7
    )


def test_a_timed_lagrangian_of_a_tree_with_a_constraint():
    def L(t, q, v):
        return (v["x"] ** 2 + v["y"] ** 2) / 2 + t * q["x"]

    system = jg.PoissonSystem.from_lagrangian(jg.Timed(L), constraints=lambda q: q["x"] - q["y"])
    found = jg.solve(system, system.state({"x": 0.0, "y": 0.0}, t=0), [0, 2])
    assert found.ys[0]["y"][1] == pytest.approx(8 / 12) and found.multipliers[1] == pytest.approx(1)


@pytest.mark.parametrize("power", [2, 4])
def test_a_singular_lagrangian_is_named(power):
    system = jg.PoissonSystem.from_lagrangian(
        lambda q, v: (0.1 * v[0] + 0.3 * v[1]) ** power - q @ q
    )
    with pytest.raises(ValueError, match="singular Lagrangian"):
        jg.solve(system, system.state([1, 0], [1, 1]), TS)


def test_fit_takes_invariants():
    def orbit(pull):
        return jg.PoissonSystem.from_hamiltonian(lambda q, p: p @ p / 2 - pull / jnp.sqrt(q @ q))

    ts, options = TS[:10], {"y0": [1, 0, 0, 1], "observe": lambda pull, y: y[0]}
    found = jg.fit(orbit, 1.1, ts, np.cos(ts), invariants=spin, **options)
    assert found.params == pytest.approx(1, rel=1e-6)
