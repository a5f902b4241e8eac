"""The planar double pendulum, from its mass matrix and its potential."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import on_host, one_minus_cos
from ..system import SecondOrderSystem
from ..tracing.capture import Pure
from .parameters import not_negative, per_element, positive
from .scalars import finite, single


class _Inertia(Pure):
    masses: Float[Array, "2"]
    lengths: Float[Array, "2"]

    def __call__(self, q: Float[Array, "2"]) -> Float[Array, "2 2"]:
        (m1, m2), (l1, l2) = self.masses, self.lengths
        coupling = m2 * l1 * l2 * jnp.cos(q[0] - q[1])
        return jnp.array([[(m1 + m2) * l1**2, coupling], [coupling, m2 * l2**2]])


class _Weight(Pure):
    masses: Float[Array, "2"]
    lengths: Float[Array, "2"]
    gravity: Float[Array, ""]

    def __call__(self, q: Float[Array, "2"]) -> Float[Array, ""]:
        (m1, m2), rises = self.masses, self.lengths * one_minus_cos(q)
        return self.gravity * ((m1 + m2) * rises[0] + m2 * rises[1])


def double_pendulum(
    masses: Any = 1.0, lengths: Any = 1.0, gravity: Any = 9.81, damping: Any = None
) -> SecondOrderSystem:
    """Two point masses on light rods. The positions are the rods' angles from straight down.

    Args:
        masses: The upper and the lower mass, or one number for both.
        lengths: The rods' lengths, likewise.
        gravity: The acceleration of gravity.
        damping: Viscous friction in the upper and the lower joint, likewise.

    The inputs, if any, are the torques in the two joints. The energy is zero at rest.
    """
    given = {"masses": masses, "lengths": lengths}
    given |= {} if damping is None else {"damping": damping}
    (masses, lengths, *friction), gravity = per_element(given, 2), single(gravity, "gravity")
    requirements = (
        positive(masses, "masses"),
        positive(lengths, "lengths"),
        finite(gravity, "gravity"),
        *(not_negative(x, "damping") for x in friction),
    )
    # The lower joint turns by the difference of the angles.
    joints = np.array([[1, -1], [0, 1]], np.result_type(masses.dtype, lengths.dtype))
    C = (on_host(friction[0])[0] * joints) @ joints.T if friction else None
    M, V = _Inertia(masses, lengths), _Weight(masses, lengths, gravity)
    return SecondOrderSystem(M, None, C, joints, V=V, requirements=requirements)
