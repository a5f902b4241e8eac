"""Sparse factorisations on the host, by SciPy's SuperLU, and a memory of the latest ones.

A solve and its derivatives are separate callbacks. They share work by finding it here, under
the values that it came from, so that no result depends on what is remembered.
"""

import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import numpy as np
import scipy.sparse.linalg

T = TypeVar("T")

# Enough for the poles of the highest order, or for the members of a small `vmap`.
_MAX_KEPT = 8
# Past this, only the latest result is kept.
_MAX_BYTES = 2**30
# A value and a row index for each entry of the factors.
_BYTES_PER_INDEX = 4


def factorise_symmetric(matrix: Any) -> Any:
    """LU in a symmetric order with no pivoting, for a matrix whose real part is definite."""
    return scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


def factor_bytes(factors: Any, dtype: Any) -> int:
    return int(factors.nnz) * (np.dtype(dtype).itemsize + _BYTES_PER_INDEX)


class Memory(Generic[T]):
    """The latest results of a pure function of a pytree. Each has an attribute `nbytes`."""

    def __init__(self) -> None:
        self._kept: list[tuple[Any, list[np.ndarray], Any]] = []
        self._lock = threading.Lock()
        _MEMORIES.append(self)

    def recall(self, key: Any, compute: Callable[[], T]) -> T:
        leaves, structure = jax.tree.flatten(key)
        with self._lock:
            for index, (known, arrays, result) in enumerate(self._kept):
                if known == structure and all(map(np.array_equal, arrays, leaves)):
                    self._kept.insert(0, self._kept.pop(index))
                    return result
            # Room is made first, so that two large factorisations never lie side by side.
            result, sizes = None, np.cumsum([entry[2].nbytes for entry in self._kept])
            del self._kept[min(_MAX_KEPT - 1, int(np.sum(sizes <= _MAX_BYTES // 2))) :]
        result = compute()
        with self._lock:
            self._kept.insert(0, (structure, [np.array(x) for x in leaves], result))
        return result

    def clear(self) -> None:
        with self._lock:
            self._kept.clear()


_MEMORIES: list[Memory] = []


def forget() -> None:
    for memory in _MEMORIES:
        memory.clear()


def on_host(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """`function(*arguments)` on NumPy arrays, with results cast to `shapes`."""

    def call(*given: Any) -> Any:
        with np.errstate(all="ignore"):
            results = function(*jax.tree.map(np.asarray, given))
            return jax.tree.map(lambda like, x: np.asarray(x, like.dtype), shapes, results)

    return jax.pure_callback(call, shapes, *arguments, vmap_method="sequential")
