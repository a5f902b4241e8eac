"""`linearize` and `state_space`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse

import jaxgauss as jg
from tests.references import error

slow = pytest.mark.slow
second_order = jg.PoissonSystem.from_second_order


def pendulum(gravity=8.0, **more):
    return second_order([2.0], C=[0.3], B=[1.0], V=lambda q: -gravity * jnp.cos(q[0]), **more)


def matrix(stiffness, damping=0.3):
    return np.array([[0, 0.5], [-stiffness, -damping / 2]])


def test_a_pendulum_at_rest():
    linear = pendulum().linearize([0, 0])
    A, B, C, D = linear.state_space()
    assert linear.is_linear and error(A, matrix(8)) < 1e-15 and error(linear.M, [[2.0]]) < 1e-15
    assert (B.tolist(), C.tolist(), D.tolist()) == ([[0], [1]], [[0, 0.5]], [[0]])
    for y in [0.1, 0], [0, 1e-3], [np.pi + 1e-4, 0]:
        with pytest.raises(ValueError, match="`y` is not an equilibrium: entry"):
            pendulum().linearize(y)
    with pytest.raises(ValueError, match="not linear.*linearize"):
        pendulum().state_space()


@slow
@pytest.mark.parametrize(
    ("system", "y", "u", "A"),
    [
        (pendulum(), [np.pi, 0], None, matrix(-8)),
        (pendulum(), [np.pi / 6, 0], 4.0, matrix(8 * np.cos(np.pi / 6))),
        (pendulum(force=lambda t, q, v: 20 * (np.pi - q) - v), [np.pi, 0], None, matrix(12, 1.3)),
        (jg.models.rigid_body([1, 2, 4]), [0, 2, 0], None, [[0, 0, -0.5], [0, 0, 0], [-1, 0, 0]]),
        (
            jg.PoissonSystem.from_hamiltonian(lambda q, p: p @ p + jnp.sin(q @ p) + q @ q),
            [0, 0],
            None,
            [[1, 2], [-2, -1]],
        ),
    ],
    ids=["upright", "held", "feedback", "spinning", "coupled"],
)
def test_the_motion_is_that_of_the_jacobian(system, y, u, A):
    linear, A, change = system.linearize(y, u), np.array(A, float), np.linspace(1, 2, len(y))
    assert error(linear.state_space()[0], A) < 1e-14
    solution = jg.solve(linear, change, [0, 1])
    assert error(solution.ys[-1], scipy.linalg.expm(A) @ change) < 1e-8
    gain = solution.energy - solution.energy[0]
    assert np.abs(gain - solution.supplied + solution.dissipated).max() < 1e-12


@slow
def test_shapes_a_varying_mass_and_derivatives():
    q = np.ones((2, 3))
    system = second_order(lambda q: 1 + q**2, V=lambda q: jnp.sum((q**2 - 1) ** 2))
    linear = system.linearize((q, 0 * q))
    assert error(jg.solve(linear, (q, 0 * q), [0, 1]).ys[0][-1], np.cos(2) * q) < 1e-8

    def entry(gravity, angle):
        return pendulum(gravity).linearize(jnp.array([angle, 0])).state_space()[0][1, 0]

    assert jax.jit(jax.grad(entry))(8.0, 0.0) == jax.grad(entry)(8.0, 0.0) == -1
    with pytest.raises(Exception, match="not an equilibrium"):
        jax.jit(entry)(8.0, 1.0).block_until_ready()


@slow
def test_scipy_takes_the_matrices():
    K = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (3, 3))
    system, ts = second_order([1, 2, 3], K, 0.1 * K, np.eye(3)[:, :2]), np.linspace(0, 5, 11)
    u = np.stack([np.sin(ts), ts], 1)
    _, outputs, ys = scipy.signal.lsim(scipy.signal.StateSpace(*system.state_space()), u, ts)
    solution = jg.solve(system, np.zeros(6), ts, inputs=jg.sampled(ts, u))
    assert error(solution.ys, ys) < 1e-8 and error(system.output(solution.ys), outputs) < 1e-8
    A, B, C, _ = jg.PoissonSystem([-1j], [2], G=[[1j]]).state_space()
    assert (A.item(), B.item(), C.item()) == (-2j, 1j, -2j)
