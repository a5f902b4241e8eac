"""Coordinates in which a small system can be written out as matrices without losing digits."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..dynamics import energy_weights
from ..operators.base import AnyOperator, Vector, apply, dot, materialise
from ..operators.properties import forgiven_defect
from ..system import PoissonSystem

Matrix = Float[Array, "n n"]


def in_energy_coordinates(
    system: PoissonSystem, y: Vector, inputs: int = 0
) -> tuple[PoissonSystem, Matrix, Matrix]:
    """The linear system for z = `into` @ y, whose Q is nearly diagonal; `into`; and its inverse.

    A stiffness matrix holds k₁ + k₂, which rounds a soft spring away beside a stiff one. Here each
    has a coordinate of its own. The coordinates themselves have no derivative.
    """
    size, weights = len(y), energy_weights(system, y)
    fixed = jax.lax.stop_gradient(system.Q)
    Q = materialise(lambda v: apply(fixed, v / weights) / weights, size, y.dtype)
    largest, identity = jnp.max(jnp.diagonal(Q)), jnp.eye(size, dtype=y.dtype)
    Q = jnp.where(largest > 0, Q / largest, 0) + 2 * forgiven_defect(Q) * identity
    upper = jnp.linalg.cholesky(Q).T
    into, back = upper * weights, solve_triangular(upper, identity) / weights[:, None]

    def between(left: Array, operator: AnyOperator | None, right: Array) -> Array | None:
        if operator is None:
            return None
        return dot(left, jax.vmap(lambda v: apply(operator, v), 1, 1)(right))

    terms = {
        "J": between(into, system.J, into.T),
        "Q": between(back.T, system.Q, back),
        "R": between(into, system.R, into.T),
        "G": between(into, system.G, jnp.eye(inputs, dtype=y.dtype)),
    }
    return system._with(**terms), into, back
