"""The models with a general energy, against their equations of motion written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ellipj

import jaxgauss as jg
from jaxgauss import models
from tests.energies.family import TS, error, imbalance, reference

FIXED = {"dt": 0.02, "order": 8, "solver": jg.Picard()}
RANDOM = np.random.default_rng(0)


def test_duffing_follows_the_elliptic_cosine():
    linear, cubic, amplitude = -1.0, 2.0, 1.4
    rate = np.sqrt(linear + cubic * amplitude**2)
    cn = ellipj(rate * TS, cubic * amplitude**2 / (2 * rate**2))[1]
    solution = jg.solve(models.duffing(linear, cubic), [amplitude, 0], TS, **FIXED)
    assert error(solution.ys[:, 0], amplitude * cn) < 1e-11
    assert_allclose(solution.energy, linear * amplitude**2 / 2 + cubic * amplitude**4 / 4, 1e-14)


def test_duffing_with_friction_and_a_force():
    found = models.duffing(0.5, -0.2, 0.3).vector_field([2.0, 3.0], 0.7)
    assert_allclose(found, [3, 0.7 - 0.3 * 3 - 0.5 * 2 + 0.2 * 8], 1e-14)


@pytest.mark.slow
def test_double_pendulum_follows_newtons_laws():
    (m1, m2), (l1, l2), g, (d1, d2) = (1.3, 0.6), (0.8, 1.1), 9.0, (0.05, 0.02)

    def field(t, y):
        a, b, u, w = y
        upper, lower = 0.4 * np.cos(t) - d1 * u, -0.3 - d2 * (w - u)
        c, s = m2 * l1 * l2 * np.cos(a - b), m2 * l1 * l2 * np.sin(a - b)
        torques = [
            upper - lower - s * w**2 - (m1 + m2) * g * l1 * np.sin(a),
            lower + s * u**2 - m2 * g * l2 * np.sin(b),
        ]
        return [u, w, *np.linalg.solve([[(m1 + m2) * l1**2, c], [c, m2 * l2**2]], torques)]

    system, ts = models.double_pendulum([m1, m2], [l1, l2], g, [d1, d2]), TS / 4
    y0 = system.state([2.0, -1.0], [0.5, 0.2])
    solution = jg.solve(system, y0, ts, inputs=lambda t: [0.4 * jnp.cos(t), -0.3], **FIXED)
    found = np.hstack([system.positions(solution.ys), system.velocities(solution.ys)])
    assert error(found, reference(field, [2, -1, 0.5, 0.2], ts)) < 1e-8
    assert imbalance(solution) < 1e-14
    first = l1 * 0.5 * np.exp(2j)
    kinetic = m1 * abs(first) ** 2 + m2 * abs(first + l2 * 0.2 * np.exp(-1j)) ** 2
    heights = np.cumsum([l1 * (1 - np.cos(2)), l2 * (1 - np.cos(1))])
    assert_allclose(solution.energy[0], kinetic / 2 + g * heights @ [m1, m2], 1e-14)


@pytest.mark.slow
def test_three_bodies_close_the_figure_eight():
    """The orbit of Moore, Chenciner and Montgomery, from Simó's eight digits."""
    place, speed = np.array([0.97000436, -0.24308753]), np.array([-0.93240737, -0.86473146])
    system = models.n_body(np.ones(3), dimensions=2)
    y0 = np.ravel([place, -place, 0 * place, -speed / 2, -speed / 2, speed])
    solution = jg.solve(system, y0, [0, 6.32591398], **FIXED)
    assert error(solution.ys[-1], y0) < 2e-7
    assert imbalance(solution) < 1e-14


@pytest.mark.parametrize("softening", [0, 0.3])
def test_n_body_forces(softening):
    masses, x, p = RANDOM.uniform(1, 2, 4), *RANDOM.normal(size=(2, 4, 3))
    forces = np.zeros((4, 3))
    for i, j in zip(*np.nonzero(1 - np.eye(4)), strict=True):
        distance = np.hypot(np.linalg.norm(x[j] - x[i]), softening)
        forces[i] += 0.7 * masses[i] * masses[j] * (x[j] - x[i]) / distance**3
    system = models.n_body(masses, 0.7, softening=softening)
    found = jax.jit(jg.PoissonSystem.vector_field)(system, np.ravel([x, p]))
    assert_allclose(found, np.ravel([p / masses[:, None], forces]), 1e-12)


def test_n_body_derivatives_of_forces():
    def potential(x):
        places, (i, j) = x[5:].reshape(3, 2), np.triu_indices(3, 1)
        distances = jnp.hypot(jnp.linalg.norm(places[i] - places[j], axis=1), x[4])
        return -x[3] * jnp.sum(x[i] * x[j] / distances)

    def energy(x):
        system = models.n_body(x[:3], x[3], dimensions=2, softening=x[4])
        return system.energy(jnp.append(x[5:], jnp.zeros(6)))

    x = np.random.default_rng(0).uniform(0.5, 2, 11)
    found, expected = (jax.jit(jax.hessian(f))(x) for f in (energy, potential))
    assert_allclose(found, expected, 1e-11, 1e-13)


@pytest.mark.parametrize("size", [6, pytest.param(10_000, marks=pytest.mark.slow)])
def test_fput_chain(size):
    masses, (k, beta) = RANDOM.uniform(1, 2, size), RANDOM.uniform(0.5, 1, (2, size + 1))

    def field(t, y):
        r, v = np.diff(y[:size], prepend=0, append=0), y[size:] / masses
        return np.concatenate([v, np.diff(k * r + 0.25 * r**2 + beta * r**3) - 0.1 * v])

    y0, ts = RANDOM.normal(size=2 * size) / 2, TS / 10
    solution = jg.solve(models.fput_chain(masses, k, 0.25, beta, 0.1), y0, ts, **FIXED)
    assert error(solution.ys, reference(field, y0, ts)) < 1e-10
    assert imbalance(solution) < 1e-14


def test_parameters_are_differentiable():
    def energy(x):
        return (
            models.duffing(x[0], x[1], x[2]).energy([2.0, 0])
            + models.double_pendulum(x[3], 1, x[4], x[2]).energy([np.pi, np.pi, 0, 0])
            + models.n_body(x[5] * jnp.ones(2), x[6], dimensions=1).energy([0, 2.0, 0, 0])
            + models.fput_chain([1.0], 0, 0, x[7]).energy([1.0, 0])
        )

    assert_allclose(jax.jit(jax.grad(energy))(np.ones(8)), [2, 4, 0, 6, 6, -1, -0.5, 0.5], 1e-14)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.duffing([1, 2], 1), "`linear` must be one number"),
        (lambda: models.duffing(1, np.nan), "`cubic` must be finite"),
        (lambda: models.duffing(1, 1, -1), "`damping`.*not negative"),
        (lambda: models.double_pendulum(lengths=[1, 0]), "`lengths` must be positive"),
        (lambda: models.double_pendulum([1, 1, 1]), "length 2"),
        (lambda: models.n_body(1.0), "at least two"),
        (lambda: models.n_body([1, -1]), "`masses` must be finite and not negative"),
        (lambda: models.n_body([0, 0]), "`masses` must be positive"),
        (lambda: models.n_body([1, 1], dimensions=0), "`dimensions`"),
        (lambda: models.fput_chain(np.ones(4), np.ones(4)), "length 5.*`springs`"),
        (lambda: models.fput_chain(np.ones(4), beta=np.inf), "`beta` must be finite"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
