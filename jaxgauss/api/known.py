"""Checks of the values that are known before tracing: in NumPy, so that they compile nothing.

`checks.py` puts the rest into the program.
"""

import weakref
from collections.abc import Hashable, Iterable
from typing import TypeAlias

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array

from ..arrays import is_known
from ..operators.base import AnyOperator, SciPyMatrix, entries_of
from ..operators.fourier import Fourier
from ..operators.inverse import Inverse
from ..operators.properties import FACTORISED, NOISE_ROUNDINGS, SEARCH_STEPS, forgiven_defect
from ..system.parts import constant_operators
from ..system.poisson import PoissonSystem
from ..system.terms import Controlled
from . import checks
from .arguments import Options

Matrix: TypeAlias = np.ndarray | SciPyMatrix
# What was found in each operator, for as long as its arrays live. JAX's arrays never change.
_FOUND: dict[Hashable, str | None] = {}


def _dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _scaled(matrix: Matrix, sizes: np.ndarray, eps: float) -> Matrix:
    """Rows and columns over the roots of their `sizes`, but for those that are only round-off."""
    largest = sizes.max() or 1
    scaling = 1 / np.sqrt(np.where(sizes > NOISE_ROUNDINGS * eps * largest, sizes, largest))
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.diags(scaling) @ matrix @ scipy.sparse.diags(scaling)
    return scaling[:, None] * matrix * scaling


def _is_semidefinite(matrix: Matrix, forgiven: float) -> bool:
    """As `properties.is_semidefinite` decides it, for a matrix scaled to a diagonal of ones."""
    size = matrix.shape[0]
    if size <= FACTORISED:
        return bool(np.linalg.eigvalsh(_dense(matrix))[0] >= -forgiven)
    direction = residual = np.random.default_rng(0).normal(size=(size,))
    for _ in range(SEARCH_STEPS):
        image = matrix @ direction + forgiven * direction
        curvature, norm = np.vdot(direction, image).real, np.vdot(residual, residual).real
        if curvature <= 0 or norm < forgiven**2:
            return bool(curvature >= 0)
        residual = residual - norm / curvature * image
        direction = residual + np.vdot(residual, residual).real / norm * direction
    return True


def _fault_in(name: str, matrix: Matrix, dtype: np.dtype, definite: bool) -> str | None:
    if not np.all(np.isfinite(matrix.data if scipy.sparse.issparse(matrix) else matrix)):
        return checks.not_finite(name)
    if name in "GB":
        return None
    sign, eps = -1 if name == "J" else 1, float(np.finfo(dtype).eps)
    forgiven = forgiven_defect(np.zeros((), dtype))
    matrix = matrix.astype(np.promote_types(matrix.dtype, float))
    if matrix.ndim == 1:
        defect = np.abs(matrix - sign * matrix.conj()) / np.where(matrix == 0, 1, np.abs(matrix))
    else:
        rows = abs(matrix).max(axis=1)
        rows = np.ravel(_dense(rows))
        sizes = (
            rows if name == "J" else np.where(matrix.diagonal() == 0, rows, abs(matrix.diagonal()))
        )
        defect = abs(_scaled(matrix - sign * matrix.conj().T, sizes, eps))
    if defect.max() > forgiven:
        return checks.asymmetric(name, f"by {100 * defect.max():.2g}% of its entries")
    if not definite:
        return None
    if matrix.ndim == 1:
        return None if matrix.real.min() >= 0 else checks.negative(name)
    diagonal = matrix.diagonal().real
    positive = diagonal.min() >= -NOISE_ROUNDINGS * eps * abs(diagonal).max()
    positive = positive and _is_semidefinite(_scaled(matrix, abs(diagonal), eps), forgiven)
    return None if positive else checks.negative(name)


def _first_fault(conditions: Iterable[tuple[Array, str]]) -> str | None:
    return next((message for holds, message in conditions if not holds.all()), None)


def _findings(
    name: str, operator: AnyOperator, options: Options, definite: bool
) -> dict[str, str | None]:
    """What is wrong with the operator, under its name; or nothing if its values are not known."""
    if isinstance(operator, Controlled):  # A model checks its own controls.
        return {name: None}
    if isinstance(operator, Fourier) and is_known(operator.symbol):
        return {name: _first_fault(operator.faults(name, definite, not options.is_complex))}
    operator = operator.matrix if isinstance(operator, Inverse) else operator
    leaves, structure = jax.tree.flatten(operator)
    key = name, options.dtype, definite, structure, *map(id, leaves)
    if key in _FOUND:
        return {name: _FOUND[key]}
    if (matrix := entries_of(operator)) is None:
        return {}
    fault = _fault_in(name, matrix, options.dtype, definite)
    if leaves and all(isinstance(x, jax.Array) for x in leaves):
        _FOUND[key] = fault
        for leaf in leaves:
            weakref.finalize(leaf, _FOUND.pop, key, None)
    return {name: fault}


def check_known(
    system: PoissonSystem, y0: Array, options: Options
) -> tuple[frozenset[str], str | None]:
    """The names of the values that are known, and the first fault among them."""
    unmet = (
        x.message
        for x in system.requirements
        if is_known(x.holds) and not np.all(np.asarray(x.holds))
    )
    found = {"requirements": next(unmet, None)}
    for name, value in checks.arguments_of(y0, options).items():
        if is_known(value):
            found[name] = _first_fault(checks.conditions(name, value, options, options.dtype))
    for name, operator in constant_operators(system).items():
        found |= _findings(name, operator, options, checks.must_be_definite(name, system))
    return frozenset(found), next(filter(None, found.values()), None)
