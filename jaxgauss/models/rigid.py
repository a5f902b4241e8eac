"""The paper's rigid body."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import on_host
from ..system import PoissonSystem
from ..tracing.capture import Pure
from .parameters import not_negative, per_element, positive


def _cross_matrix(y: Float[Array, "3"]) -> Float[Array, "3 3"]:
    return jnp.array([[0, -y[2], y[1]], [y[2], 0, -y[0]], [-y[1], y[0], 0]])


class _Cross(Pure):
    def __call__(self, y: Float[Array, "3"]) -> Float[Array, "3 3"]:
        return _cross_matrix(y)


def rigid_body(inertia: Any, damping: Any = None) -> PoissonSystem:
    """Euler's equations y' = y × ω - damping · ω + u, with the angular momentum y = inertia · ω.

    Args:
        inertia: The three principal moments.
        damping: Viscous friction about each axis, or one number for all.

    The inputs, if any, are the three torques in the body's frame. A single number acts on all.
    """
    given = {"inertia": inertia} | ({} if damping is None else {"damping": damping})
    inertia, *friction = per_element(given, 3)
    requirements = (positive(inertia, "inertia"), *(not_negative(x, "damping") for x in friction))
    R = friction[0] if friction else None
    Q, G = 1 / on_host(inertia)[0], np.ones(3, inertia.dtype)
    return PoissonSystem(_Cross(), Q, R, G, requirements=requirements)
