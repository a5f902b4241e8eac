"""The terms of a mechanical system, whose state is the positions q and then the momenta p."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import is_known, on_device, on_host
from ..operators.base import AnyOperator, Operator, as_pytree, entries_of
from ..operators.blocks import BlockDiagonal, Canonical, OnMomenta
from ..operators.complex import Complex
from ..operators.convert import as_operator, is_state_function
from ..operators.fourier import Fourier
from ..operators.inverse import Inverse, reciprocal
from ..operators.properties import forgiven_defect
from ..operators.sparse import Sparse
from ..status import Requirement, is_not_negative, is_positive, require
from .energies import Friction, Hamiltonian, MechanicalEnergy, OfHalves
from .terms import Energy, OperatorLike, Term, TermLike, as_term, common_size, timed_like

NEEDS_MASS = (
    "`M` must be positive definite: every mass must be positive and finite. Coordinates with no "
    "mass need a sparse `K`, no `V`, and `solver=RationalKrylov()` in `solve`, `solve_batch` or "
    "`fit`."
)


def _read_parts(**given: TermLike | None) -> tuple[dict, int | None]:
    """The operators and functions, and the length of q if any of them knows it."""
    if is_state_function(given["B"]):
        raise ValueError(
            "`B` must be a constant matrix, not a function. A load that changes in time goes in "
            "`inputs`. For one that depends on the state, build the system `s` without `B`, and "
            "then `PoissonSystem(s.J, s.Q, s.R, lambda y: jnp.vstack([0 * B(y), B(y)]), H=s.H)`, "
            "where y is q and then p."
        )

    def read(value: TermLike, name: str) -> Term:
        part = as_term(value, name) if name in "MC" else as_operator(value, name)
        is_complex = isinstance(part, jax.Array) and part.dtype.kind == "c"
        if is_complex or isinstance(part, Complex) or not getattr(part, "keeps_real", True):
            raise ValueError(f"`{name}` is complex, but a mechanical system must be real.")
        return part

    parts = {name: None if x is None else read(x, name) for name, x in given.items()}
    return parts, common_size(parts, "B")


def _read_function(function: Energy, name: str, form: str) -> Callable:
    if not is_state_function(function):
        raise TypeError(f"`{name}` must be a function {form}; got {type(function).__name__}.")
    return as_pytree(function)


def _lacks_mass(mass: AnyOperator) -> bool:
    """Whether a constant mass matrix is known to have a zero on its diagonal."""
    entries = entries_of(mass)
    return entries is not None and not np.all(entries if entries.ndim == 1 else entries.diagonal())


def _inverse_mass(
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


def _terms(energy: OfHalves, half: int | None, parts: dict) -> dict:
    H, C, B = timed_like(energy, *vars(energy).values()), parts["C"], parts["B"]
    R: Term | None = None
    if C is not None:
        R = timed_like(Friction(C, energy), C, H) if callable(C) else BlockDiagonal(half, None, C)
    return {"J": Canonical(half), "R": R, "G": None if B is None else OnMomenta(half, B), "H": H}


def hamiltonian_terms(H: Energy, C: TermLike | None, B: OperatorLike | None) -> dict:
    """The keywords of a `PoissonSystem`."""
    energy = Hamiltonian(_read_function(H, "H", "(q, p) -> energy"))
    parts, half = _read_parts(C=C, B=B)
    return _terms(energy, half, parts)


def second_order_terms(
    V: Energy | None, **given: TermLike | None
) -> tuple[dict, tuple[Requirement, ...], bool]:
    """The keywords of a `PoissonSystem`, what M requires, and whether some masses are zero."""
    if given["M"] is None:
        raise TypeError("`M` must be a matrix, a 1-D array of masses, or a function of q.")
    parts, half = _read_parts(**given)
    V = None if V is None else _read_function(V, "V", "q -> potential energy")
    M, K = parts["M"], parts["K"]
    if callable(M):
        return _terms(MechanicalEnergy(M, None, K, V), half, parts), (), False
    if half is None:
        raise ValueError("At least one of `M`, `K`, `C` and `B` must have a known shape.")
    may_be_zero = isinstance(K, Sparse) and V is None and not callable(parts["C"])
    inverse, checks = _inverse_mass(M, half, may_be_zero)
    terms = _terms(MechanicalEnergy(None, inverse, K, V), half, parts)
    if V is None:
        terms |= {"Q": BlockDiagonal(half, K, inverse), "H": None}
    return terms, checks, may_be_zero and _lacks_mass(M)
