"""A nonlinear model whose midpoint steps are known in closed form, through each entry point.

Two entries of the state turn at the rate softplus(k · mix(z)), where z is a third that never moves.
`softplus` has a custom derivative, so the traced model holds nested code.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgauss as jg
from tests.references import error

K, DT, STEPS = np.float64(0.7), 0.25, 4
Y0S = np.array([[1, 0, 0.2], [0.5, -1, 0.9], [-0.3, 0.4, 0.5], [0.8, 0.6, 1.3]])
TURN = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 0]])
OPTIONS = {"dt": DT, "order": 2, "solver": jg.Picard()}


def same(z):
    return z


def system(k, mix=same):
    return jg.PoissonSystem(lambda y: jax.nn.softplus(k * mix(y[2])) * TURN, np.ones(3))


def by_vmap(k, y0s, mix=same, options=OPTIONS):
    def one(y0):
        return jg.solve(system(k, mix), y0, [0, 1], **options).ys[-1]

    return jax.vmap(one, axis_name="members")(y0s)


def by_batch(k, y0s, mix=same):
    return jg.solve_batch(system(k, mix), y0s, [0, 1], **OPTIONS).ys[:, -1]


def by_step(k, y0s, mix=same):
    def advance(y, _):
        return jg.step(system(k, mix), y, DT, order=2, solver=jg.Picard())[0], None

    return jax.vmap(lambda y: jax.lax.scan(advance, y, length=STEPS)[0], axis_name="members")(y0s)


def exact(k, y0s, mix=same, flow=False):
    """The final states of the midpoint rule, or of the flow. It is analytic in `k` and `y0s`."""
    q, p, z = y0s.T
    rate = np.log(1 + np.exp(k * mix(z)))
    angle = rate if flow else 2 * STEPS * np.arctan(DT * rate / 2)
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([cos * q + sin * p, cos * p - sin * q, z], 1)


def agrees(function, k, y0s, transform=jax.jit, tolerance=1e-12, **model):
    """Checks the states and the gradient of the sum of their cubes, and returns the states."""

    def loss(k, y0s):
        ys = function(k, y0s)
        return jnp.sum(ys**3), ys

    def slope(dk, dy):
        return np.sum(exact(K + 1e-30j * dk, Y0S + 1e-30j * dy, **model) ** 3).imag * 1e30

    (by_k, by_y0s), ys = transform(jax.grad(loss, (0, 1), has_aux=True))(k, y0s)
    units = np.eye(Y0S.size).reshape(-1, *Y0S.shape)
    assert error(np.asarray(ys), exact(K, Y0S, **model)) < tolerance
    assert error(np.asarray(by_k), slope(1, 0)) < tolerance
    assert error(np.ravel(by_y0s), np.array([slope(0, unit) for unit in units])) < tolerance
    return ys
