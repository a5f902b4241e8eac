"""The solver for large, stiff mechanical systems."""

from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..operators.base import AnyOperator, Operator, Vector, apply, diagonal_of, pattern_of, shape_of
from ..operators.entries import is_stored
from ..operators.inverse import Inverse, reciprocal
from ..operators.sparse import Diagonals, Sparse
from ..stacked import Stacked
from ..status import Requirement
from ..system import PoissonSystem
from ..system.masses import NEEDS_MASS
from . import superlu
from .base import IterativeSolver, Stages, Step

# An operator that knows only its pattern is read by one product for each diagonal of its band.
_MAX_PROBES = 64


class Matrices(NamedTuple):
    M: AnyOperator
    K: AnyOperator
    C: AnyOperator | None

    @classmethod
    def of(cls, system: PoissonSystem) -> "Matrices | None":
        """Those of a linear mechanical system, as it holds them; None for any other system.

        A mass matrix that is an array stands here as its inverse.
        """
        parts = system.mechanics() if system.is_linear else None
        if parts is None or parts.stiffness is None or parts.inverse_mass is None:
            return None
        M = parts.inverse_mass
        return cls(M.matrix if isinstance(M, Inverse) else M, parts.stiffness, parts.damping)

    @property
    def are_stored(self) -> bool:
        return all(x is None or is_stored(x) for x in self)

    def stored(self, dtype: DTypeLike) -> "Matrices":
        """M, K and C themselves, each with entries that can be read."""
        M, K = (x if is_stored(x) else _probed(x, dtype) for x in self[:2])
        C = self.C if self.C is None or is_stored(self.C) else _probed(self.C, dtype)
        if not isinstance(M, Operator):
            M = reciprocal(M) if M.ndim == 1 else jnp.linalg.inv(M)
        return Matrices(M, K, C)


def has_mass(system: PoissonSystem) -> Array | None:
    """Where each coordinate has; or None for a system that cannot have been built without."""
    matrices = Matrices.of(system)
    if matrices is None or not isinstance(matrices.K, Sparse) or not is_stored(matrices.M):
        return None
    return diagonal_of(matrices.M, matrices.K.shape[0], float) != 0


def mass_requirements(
    system: PoissonSystem, y0: Vector, uses_basis: bool, checked: Collection[str]
) -> list[Requirement]:
    """Only a basis takes coordinates with no mass, and they can have no momentum."""
    each = has_mass(lax.stop_gradient(system))
    if each is None or (not uses_basis and "M" in checked):
        return []
    if not uses_basis:
        return [Requirement(each, NEEDS_MASS)]
    message = (
        "`y0` gives momentum to a coordinate that has no mass. Build it with "
        "`system.state(positions, velocities)`."
    )
    return [Requirement(each | (y0[len(each) :] == 0), message)]


def _reach(operator: AnyOperator) -> float:
    """How far from the diagonal the entries lie."""
    pattern = pattern_of(operator)
    return np.inf if pattern is None else np.max(np.abs(np.subtract(*pattern.nonzero())), initial=0)


def _probed(operator: AnyOperator, dtype: DTypeLike) -> Diagonals:
    size = (shape_of(operator) or (0,))[0]
    reach, rows = int(_reach(operator)), np.arange(size)
    width, offsets = 2 * reach + 1, tuple(range(-reach, reach + 1))
    images = jnp.stack(
        [apply(operator, jnp.asarray(rows % width == k, dtype)) for k in range(width)]
    )
    return Diagonals(
        (size, size), offsets, tuple(images[(rows + k) % width, rows] for k in offsets)
    )


class RationalKrylov(IterativeSolver):
    """One sparse factorisation and one basis for a whole run of a `from_second_order` system.

    It suits finite-element models, whose stiffness does not slow it. Every size of the basis
    keeps the power balance. Without `dt` it follows the exact flow, and with `dt` the Gauss steps.

    Args:
        rtol: The basis grows until the estimated error of the displacements, in the mass norm
            and relative to their peak, is below this. The default is the `rtol` given to `solve`,
            or else 1e-7 in float64 and 1e-5 in float32.
        max_iterations: The most vectors in the basis, by default 300. A derivative may add as
            many again.
    """

    def __init__(
        self, *, rtol: float | Float[Array, ""] | None = None, max_iterations: int | None = None
    ):
        self.rtol, self.atol, self.max_iterations = rtol, None, max_iterations

    @staticmethod
    def clear_cache() -> None:
        """Free the factorisations and bases that are kept for later solves and derivatives."""
        superlu.forget()

    def check(self, system: PoissonSystem, size: int) -> None:
        matrices = Matrices.of(system)
        if matrices is None:
            raise ValueError(
                "`RationalKrylov` needs a linear system from `from_second_order`, with constant "
                "`M`, `K` and `C` and no `V`. Leave `solver` out for any other."
            )
        for name, x in matrices._asdict().items():
            if x is not None and not is_stored(x) and 2 * _reach(x) >= _MAX_PROBES:
                raise ValueError(
                    f"`RationalKrylov` factorises `{name}`, so it needs its entries and not only "
                    "its products. Give it as a SciPy or JAX sparse matrix, or use `QLanczos()`."
                )

    def stages(self, step: Step, guess: Stacked, workspace: None) -> tuple[Stages, None]:
        raise ValueError(
            "`RationalKrylov` builds one basis for a whole run, so it works in `solve`, "
            "`solve_batch` and `fit`. For single steps, and as `inner`, use `Direct()`."
        )
