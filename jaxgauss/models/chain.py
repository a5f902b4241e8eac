"""The paper's chain of masses and springs."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from ..operators.base import Operator, Vector
from ..operators.sparse import from_entries
from ..system import SecondOrderSystem
from ..tracing.modes import usual_modes
from .parameters import not_negative, per_element, positive


class Springs(Operator):
    """The chain's stiffness matrix. Extensions come first, so a rigid shift costs no digits."""

    semidefinite_by_construction: ClassVar[bool] = True
    constants: Vector

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.constants), len(self.constants)

    def mv(self, v: Vector) -> Vector:
        # With its ends attached once, the rest is one kernel.
        line = lax.optimization_barrier(jnp.concatenate([v[:1], v, jnp.zeros_like(v[:1])]))
        before = lax.optimization_barrier(jnp.roll(self.constants, 1))
        return self.constants * (line[1:-1] - line[2:]) - before * (line[:-2] - line[1:-1])

    def pattern(self) -> Any:
        above = scipy.sparse.eye(len(self.constants), k=1, format="csr")
        return above + above.T + scipy.sparse.identity(len(self.constants))

    def diagonal(self, dtype: Any) -> Vector:
        return self.constants + jnp.pad(self.constants[:-1], (1, 0))


@usual_modes()
def mass_spring_chain(
    masses: Any, springs: Any, dampers: Any = None, forced: Sequence[int] = ()
) -> SecondOrderSystem:
    """A chain with the state (q₁ … q_N, p₁ … p_N). A single number stands for all N.

    Args:
        masses: The N masses.
        springs: Spring i joins masses i and i + 1; the last joins the last mass to a wall.
        dampers: Viscous dampers between each mass and the ground.
        forced: The indices of the masses that the inputs push, one for each input.
    """
    given = {"masses": masses, "springs": springs} | (
        {} if dampers is None else {"dampers": dampers}
    )
    masses, springs, *damping = per_element(given)
    losses = [not_negative(x, "dampers") for x in damping]
    requirements = positive(masses, "masses"), not_negative(springs, "springs"), *losses
    indices, size, loads = np.atleast_1d(forced), len(masses), None
    if indices.size:
        if (
            indices.ndim > 1
            or indices.dtype.kind not in "iu"
            or not np.all((-size <= indices) & (indices < size))
        ):
            raise ValueError(f"`forced` must list indices of masses, below {size}; got {forced!r}.")
        count = len(indices)
        loads = from_entries(
            indices % size, np.arange(count), np.ones(count, masses.dtype), (size, count)
        )
    C = damping[0] if damping else None
    return SecondOrderSystem(masses, Springs(springs), C, loads, requirements=requirements)
