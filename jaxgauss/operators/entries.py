"""The stored entries of an operator, for work on the host. Nothing here runs JAX."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from .base import shape_of
from .sparse import Coordinates, Diagonals, PaddedRows

SPARSE = Diagonals, PaddedRows, Coordinates


class Places(NamedTuple):
    """Where the values that lie inside a matrix belong. `slots` are their flat positions."""

    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    slots: Int[np.ndarray, " entries"] | slice


def is_stored(operator: Any) -> bool:
    """Whether the entries can be read, as those of a function or a product cannot."""
    return isinstance(operator, (*SPARSE, jax.Array, np.ndarray))


def values_of(operator: Any) -> Any:
    return operator.values if isinstance(operator, SPARSE) else operator


def places(operator: Any) -> Places:
    height, width = shape_of(operator) or ()
    columns: Any
    rows: Any = np.arange(height, dtype=np.int32)
    if isinstance(operator, PaddedRows):
        columns = operator.columns.array
        return Places(np.tile(rows, len(columns)), columns.ravel(), slice(None))
    if isinstance(operator, Diagonals):
        columns = np.add.outer(operator.offsets, rows).ravel()
        rows = np.tile(rows, len(operator.offsets))
    elif isinstance(operator, Coordinates):
        known = operator.known
        rows, columns = np.asarray(operator.traced) if known is None else known.array
    elif operator.ndim == 1:
        columns = rows
    else:
        rows, columns = np.indices((height, width)).reshape(2, -1)
    slots = np.flatnonzero((rows < height) & (columns >= 0) & (columns < width))
    return Places(rows[slots], columns[slots], slots)


def flat_values(operator: Any) -> Float[np.ndarray, " slots"]:
    return np.asarray(values_of(operator), float).ravel()


def to_scipy(operator: Any, values: Any = None) -> scipy.sparse.csr_array:
    """The matrix in float64, or one with its pattern and other `values`."""
    rows, columns, slots = places(operator)
    flat = flat_values(operator if values is None else values)
    matrix = scipy.sparse.csr_array((flat[slots], (rows, columns)), shape_of(operator))
    matrix.eliminate_zeros()
    return matrix


def diagonal(operator: Any) -> Float[np.ndarray, " n"]:
    rows, columns, slots = places(operator)
    own, (size, _) = rows == columns, shape_of(operator) or ()
    return np.bincount(rows[own], flat_values(operator)[slots][own], size)


# Rows of a mesh that are this close share most of their columns.
_ROWS_AT_ONCE = 96


def sampled_product(
    operator: Any, left: Float[np.ndarray, "k rows"], right: Float[np.ndarray, "k columns"]
) -> np.ndarray:
    """The entries of leftᵀ · right that `operator` stores, shaped like its stacked values."""
    rows, columns, slots = places(operator)
    order = np.argsort(rows, kind="stable")
    starts = np.arange(0, left.shape[1], _ROWS_AT_ONCE)
    groups = np.split(order, np.searchsorted(rows[order], starts[1:]))
    found, by_column = np.empty(len(rows)), np.ascontiguousarray(right.T)
    for start, group in zip(starts, groups, strict=True):
        needed, position = np.unique(columns[group], return_inverse=True)
        block = by_column[needed] @ left[:, start : start + _ROWS_AT_ONCE]
        found[group] = block[position, rows[group] - start]
    result = np.zeros(np.shape(values_of(operator)))
    result.reshape(-1)[slots] = found
    return result
