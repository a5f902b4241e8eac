"""Point masses that attract each other."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import on_host
from ..operators.base import Vector
from ..system import SecondOrderSystem
from ..tracing.capture import Pure
from .parameters import not_negative, per_element, positive
from .scalars import single


class _Attraction(Pure):
    masses: Float[Array, " bodies"]
    gravity: Float[Array, ""]
    softening: Float[Array, ""]

    def __call__(self, q: Vector) -> Float[Array, ""]:
        # All ordered pairs: twice the arithmetic of a list of pairs, but nothing to scatter.
        itself = jnp.eye(len(self.masses), dtype=bool)
        coordinates = jnp.unstack(q.reshape(len(self.masses), -1), axis=1)
        squares = sum(((x[:, None] - x) ** 2 for x in coordinates), self.softening**2)
        # G m comes first, as the product of two masses in kilograms can overflow float32.
        pulls = jnp.where(itself, 0, self.gravity * self.masses)
        return -jnp.sum(pulls / jnp.sqrt(jnp.where(itself, 1, squares)) * self.masses[:, None]) / 2


def n_body(
    masses: Any, gravity: Any = 1.0, *, dimensions: int = 3, softening: Any = 0.0
) -> SecondOrderSystem:
    """N bodies under Newton's gravity. The positions are an [N, `dimensions`] array, flattened.

    Args:
        masses: The N masses.
        gravity: The gravitational constant, in your units.
        dimensions: The number of coordinates of each body.
        softening: A length ε that turns each distance r into √(r² + ε²), so that bodies can
            pass through each other.
    """
    (masses,), gravity = per_element({"masses": masses}), single(gravity, "gravity")
    if len(masses) < 2:
        raise ValueError("`masses` must have one entry for each body, and at least two.")
    if not isinstance(dimensions, int | np.integer) or dimensions < 1:
        raise ValueError(f"`dimensions` must be a positive integer; got {dimensions!r}.")
    softening = single(softening, "softening")
    requirements = (
        positive(masses, "masses"),
        positive(gravity, "gravity"),
        not_negative(softening, "softening"),
    )
    M, V = on_host(masses)[0].repeat(dimensions), _Attraction(masses, gravity, softening)
    return SecondOrderSystem(M, V=V, requirements=requirements)
