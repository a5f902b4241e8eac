"""Constant masses: their inverse, and what must hold of them."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse
from jaxtyping import Array, PyTree

from ..arrays import is_known, on_device, on_host
from ..operators.base import AnyOperator, Operator, Vector, entries_of
from ..operators.fourier import Fourier
from ..operators.inverse import Inverse, reciprocal
from ..operators.properties import forgiven_defect
from ..status import Requirement, is_not_negative, is_positive, require
from .shapes import as_tree

NEEDS_MASS = (
    "`M` must be positive definite: every mass must be positive and finite. Coordinates with no "
    "mass need a sparse `K`, no `V`, and `solver=RationalKrylov()` in `solve`, `solve_batch` or "
    "`fit`."
)


class Masses(Operator):
    """M⁻¹ for masses that are yet to be broadcast against the positions of a state."""

    inverses: PyTree

    @property
    def are_numbers(self) -> bool:
        return all(x.ndim == 0 for x in jax.tree.leaves(self.inverses))

    def mv(self, v: Vector) -> Vector:
        raise ValueError("These masses broadcast against a state, so alone they are no matrix.")


def is_operator(value: object) -> bool:
    """Whether it is one in any form but an array."""
    is_sparse = scipy.sparse.issparse(value) or isinstance(value, sparse.JAXSparse)
    return is_sparse or hasattr(value, "mv")


def loose_masses(M: PyTree, half: int | None) -> PyTree:
    """The masses as a tree of arrays; or None if `M` is a function, a matrix, or the diagonal of
    one. `half` is the size of the other matrices."""
    if callable(M) or is_operator(M):
        return None
    tree = as_tree(M, "M")
    if any(map(jnp.iscomplexobj, jax.tree.leaves(tree))):
        raise ValueError("`M` is complex, but a mechanical system must be real.")
    shapes = [x.shape for x in jax.tree.leaves(tree)]
    if isinstance(tree, list | tuple) and shapes == [(len(tree),)] * len(tree):
        return None  # The rows of a square matrix.
    if not isinstance(tree, jax.Array):
        return tree
    if tree.ndim == 1:
        return tree if half is not None and half > len(tree) > 1 and half % len(tree) == 0 else None
    return None if tree.ndim == 2 and len(set(tree.shape)) == 1 else tree


def broadcasting(masses: PyTree) -> tuple[Masses, tuple[Requirement, ...]]:
    checks = tuple(require(is_positive(x), NEEDS_MASS) for x in jax.tree.leaves(masses))
    return Masses(jax.tree.map(reciprocal, masses)), checks


def lacks_mass(mass: AnyOperator) -> bool:
    """Whether a constant mass matrix is known to have a zero on its diagonal."""
    entries = entries_of(mass)
    return entries is not None and not np.all(entries if entries.ndim == 1 else entries.diagonal())


def inverse_mass(
    mass: AnyOperator, half: int, may_be_zero: bool
) -> tuple[AnyOperator, tuple[Requirement, ...]]:
    def positive(values: Array | np.ndarray) -> Requirement:
        return require((is_not_negative if may_be_zero else is_positive)(values), NEEDS_MASS)

    if isinstance(mass, Fourier):
        return Fourier(reciprocal(mass.symbol)), (positive(on_host(mass.symbol)[0].real),)
    if isinstance(mass, Operator):
        entries = entries_of(mass)
        diagonal = mass.diagonal(jnp.float32) if entries is None else entries.diagonal()
        return Inverse(mass, half), () if diagonal is None else (positive(diagonal),)
    matrix, xp = on_host(mass)
    if matrix.ndim == 1:
        checks: tuple[Requirement, ...] = (positive(matrix),)
        return reciprocal(mass), checks
    root = xp.sqrt(xp.abs(xp.diagonal(matrix)))
    asymmetric = xp.abs(matrix - matrix.T) > forgiven_defect(matrix) * xp.outer(root, root)
    checks = (require(~asymmetric, "`M` must be symmetric. Check its assembly."),)
    try:
        pivots = xp.diagonal(xp.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        pivots = np.zeros(half)
    checks += (require(is_positive(pivots), NEEDS_MASS),)
    inverse = xp.linalg.inv(matrix.astype(float) if is_known(matrix) else matrix).astype(mass.dtype)
    return on_device((inverse + inverse.T) / 2), checks
