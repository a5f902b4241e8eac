"""Checks of the values that are known before tracing: in NumPy, so that they compile nothing.

`checks.py` puts the rest into the program.
"""

import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse

from ..arrays import is_known
from ..operators.base import entries_of
from ..operators.blocks import BlockDiagonal, OnMomenta
from ..operators.convert import is_state_function
from ..operators.inverse import Inverse
from ..operators.properties import FACTORISED, NOISE_ROUNDINGS, SEARCH_STEPS, forgiven_defect
from ..status import Requirement
from ..system import PoissonSystem
from ..system.energies import MechanicalEnergy
from ..system.terms import Controlled
from . import checks
from .arguments import Options

# What was found in each operator, for as long as its arrays live. JAX's arrays never change.
_FOUND: dict[Any, str | None] = {}


def _parts(system: PoissonSystem) -> Iterator[tuple[str, Any]]:
    """The constant operators, by the names under which the user gave them."""
    terms = {"J": system.J, "Q": system.Q, "R": system.R, "G": system.G}
    energy = getattr(system.H, "function", system.H)
    if isinstance(energy, MechanicalEnergy):
        terms |= {"K": energy.K, "M": energy.inverse}
    for name, term in terms.items():
        found = [(name, term.forces if isinstance(term, OnMomenta) else term)]
        if isinstance(term, BlockDiagonal):
            found = list(zip(checks.BLOCK_NAMES[name], (term.upper, term.lower), strict=True))
        for label, part in found:
            if part is not None and not is_state_function(part):
                yield label, part.matrix if isinstance(part, Inverse) else part


def _scaled(matrix: Any, sizes: np.ndarray, eps: float) -> Any:
    """Rows and columns over the roots of their `sizes`, but for those that are only round-off."""
    largest = sizes.max() or 1
    scaling = 1 / np.sqrt(np.where(sizes > NOISE_ROUNDINGS * eps * largest, sizes, largest))
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.diags(scaling) @ matrix @ scipy.sparse.diags(scaling)
    return scaling[:, None] * matrix * scaling


def _is_semidefinite(matrix: Any, forgiven: float) -> bool:
    """As `properties.is_semidefinite` decides it, for a matrix scaled to a diagonal of ones."""
    size = matrix.shape[0]
    if size <= FACTORISED:
        dense = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
        return bool(np.linalg.eigvalsh(dense)[0] >= -forgiven)
    direction = residual = np.random.default_rng(0).normal(size=size)
    for _ in range(SEARCH_STEPS):
        image = matrix @ direction + forgiven * direction
        curvature, norm = np.vdot(direction, image).real, np.vdot(residual, residual).real
        if curvature <= 0 or norm < forgiven**2:
            return bool(curvature >= 0)
        residual = residual - norm / curvature * image
        direction = residual + np.vdot(residual, residual).real / norm * direction
    return True


def _fault_in(name: str, matrix: Any, dtype: np.dtype, definite: bool) -> str | None:
    if not np.all(np.isfinite(matrix.data if scipy.sparse.issparse(matrix) else matrix)):
        return checks.not_finite(name)
    if name == "G":
        return None
    sign, eps = -1 if name == "J" else 1, float(np.finfo(dtype).eps)
    forgiven = forgiven_defect(np.zeros((), dtype))
    matrix = matrix.astype(np.promote_types(matrix.dtype, float))
    if matrix.ndim == 1:
        defect = np.abs(matrix - sign * matrix.conj()) / np.where(matrix == 0, 1, np.abs(matrix))
    else:
        rows = abs(matrix).max(axis=1)
        rows = np.ravel(rows.toarray() if scipy.sparse.issparse(rows) else rows)
        sizes = (
            rows if name == "J" else np.where(matrix.diagonal() == 0, rows, abs(matrix.diagonal()))
        )
        defect = abs(_scaled(matrix - sign * matrix.conj().T, sizes, eps))
    if defect.max() > forgiven:
        return checks.asymmetric(name, f"by {100 * defect.max():.2g}% of its entries")
    if not definite or name == "J":
        return None
    if matrix.ndim == 1:
        return None if matrix.real.min() >= 0 else checks.negative(name)
    diagonal = matrix.diagonal().real
    positive = diagonal.min() >= -NOISE_ROUNDINGS * eps * abs(diagonal).max()
    positive = positive and _is_semidefinite(_scaled(matrix, abs(diagonal), eps), forgiven)
    return None if positive else checks.negative(name)


def _check_operator(name: str, operator: Any, dtype: np.dtype, definite: bool) -> tuple[bool, Any]:
    """Whether its values are known, and what is wrong with them."""
    leaves, structure = jax.tree.flatten(operator)
    key = name, dtype, definite, structure, *map(id, leaves)
    if key in _FOUND:
        return True, _FOUND[key]
    if (matrix := entries_of(operator)) is None:
        return False, None
    fault = _fault_in(name, matrix, dtype, definite)
    if leaves and all(isinstance(x, jax.Array) for x in leaves):
        _FOUND[key] = fault
        for leaf in leaves:
            weakref.finalize(leaf, _FOUND.pop, key, None)
    return True, fault


def check_known(
    system: PoissonSystem,
    y0: Any,
    options: Options,
    dtype: np.dtype,
    requirements: tuple[Requirement, ...],
) -> tuple[tuple[Requirement, ...], frozenset[str], str | None]:
    """The `requirements` still open, the names of what was checked, and the first fault."""
    faults = [
        x.message for x in requirements if is_known(x.holds) and not np.asarray(x.holds).all()
    ]
    checked = set()
    for name, value, conditions in checks.on_arguments(y0, options, dtype):
        if is_known(value):
            checked.add(name)
            faults += [text for holds, text in conditions(np.asarray(value), np) if not holds.all()]
    for name, operator in _parts(system):
        # A model checks its own controls; and beside a potential, K may have any sign.
        known, fault = isinstance(operator, Controlled), None
        if not known:
            known, fault = _check_operator(name, operator, dtype, name != "K" or system.H is None)
        checked |= {name} if known else set()
        faults += [] if fault is None else [fault]
    unknown = tuple(x for x in requirements if not is_known(x.holds))
    return unknown, frozenset(checked), next(iter(faults), None)
