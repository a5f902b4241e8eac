"""The Fermi–Pasta–Ulam–Tsingou chain."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..operators.base import Vector
from ..system import SecondOrderSystem
from ..tracing.capture import Pure
from .parameters import not_negative, per_element, positive
from .scalars import finite


class _Springs(Pure):
    springs: Vector
    alpha: Vector
    beta: Vector

    def __call__(self, q: Vector) -> Float[Array, ""]:
        # Or XLA would compute each spring's force again for the mass at its other end.
        r = lax.optimization_barrier(jnp.pad(q, (0, 1)) - jnp.pad(q, (1, 0)))
        return jnp.sum(r * r * (self.springs / 2 + r * (self.alpha / 3 + r * (self.beta / 4))))


def fput_chain(
    masses: Any, springs: Any = 1.0, alpha: Any = 0.0, beta: Any = 0.0, dampers: Any = None
) -> SecondOrderSystem:
    """N masses between two walls. A spring extended by r pulls with k r + α r² + β r³.

    Args:
        masses: The N masses, which set the length of the chain.
        springs: k for each of the N + 1 springs, or one number for all.
        alpha: α, likewise.
        beta: β, likewise.
        dampers: Viscous dampers between each mass and the ground, or one number for all.
    """
    given = {"masses": masses} | ({} if dampers is None else {"dampers": dampers})
    masses, *damping = per_element(given)
    laws = {"springs": springs, "alpha": alpha, "beta": beta}
    coefficients = per_element(laws, len(masses) + 1)
    requirements = (
        positive(masses, "masses"),
        *map(finite, coefficients, laws),
        *(not_negative(x, "dampers") for x in damping),
    )
    C = damping[0] if damping else None
    return SecondOrderSystem(masses, None, C, V=_Springs(*coefficients), requirements=requirements)
