"""Sparse factorisations on the host, by SciPy's SuperLU, and a cache of the latest ones.

A solve and its derivatives are separate callbacks. They share work by finding it here, under
the values that it came from, so that no result depends on what is remembered.
"""

import atexit
import queue
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from ..operators.base import SciPyMatrix

T = TypeVar("T")
Numbers = TypeVar("Numbers", Array, np.ndarray)

# Enough for the poles of the highest order, or for the members of a small `vmap`.
_MAX_KEPT = 8
# Past this, only the latest result is kept.
_MAX_BYTES = 2**29
# A value and a row index for each entry of the factors.
_BYTES_PER_INDEX = 4


class _Keeper:
    """A thread that runs tasks in the order in which they come."""

    def __init__(self) -> None:
        # Unlike an executor's, this queue may be fed from a finaliser.
        self.tasks: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()

    def _serve(self) -> None:
        while task := self.tasks.get():
            task()
            del task

    def stop(self) -> None:
        """SciPy's clean-up for a thread that outlives the interpreter spoils the exit status."""
        if self._thread is not None and self._thread.is_alive():
            self.tasks.put(None)
            self._thread.join()

    def run(self, task: Callable[[], T]) -> T:
        with self._lock:
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(target=self._serve, name="superlu", daemon=True)
                self._thread.start()
        outcome: Future[T] = Future()

        def attempt() -> None:
            try:
                outcome.set_result(task())
            except Exception as error:
                outcome.set_exception(error)

        self.tasks.put(attempt)
        return outcome.result()


_KEEPER = _Keeper()
atexit.register(_KEEPER.stop)


class Factors:
    """The LU factors of a sparse matrix. The options are those of `splu`.

    SciPy frees them only on the thread that made them, and callbacks run on any. So one thread
    makes all factors, and drops the last reference to each.
    """

    def __init__(self, matrix: SciPyMatrix, **options: object):
        held: list[scipy.sparse.linalg.SuperLU] = []
        weakref.finalize(self, _KEEPER.tasks.put, held.clear).atexit = False
        _KEEPER.run(lambda: held.append(scipy.sparse.linalg.splu(matrix.tocsc(), **options)))
        self._held, self._copies, self._itemsize = held, 1, matrix.dtype.itemsize

    @property
    def nbytes(self) -> int:
        return self._copies * int(self._held[0].nnz) * (self._itemsize + _BYTES_PER_INDEX)

    def pivots(self) -> np.ndarray:
        self._copies = 2  # SciPy keeps the copy of the factors that it makes for this.
        return self._held[0].U.diagonal()

    def solve(self, rhs: np.ndarray, form: str = "N") -> np.ndarray:
        return self._held[0].solve(rhs, form)


def factorise_symmetric(matrix: SciPyMatrix) -> Factors:
    """LU in a symmetric order with no pivoting, for a matrix whose real part is definite."""
    options = {"SymmetricMode": True}
    return Factors(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def _footprint(root: object) -> int:
    """The bytes of all arrays and factors that an object keeps alive."""
    total, seen, pending = 0, set(), [root]
    while pending:
        x = pending.pop()
        if id(x) in seen or isinstance(x, type):
            continue
        seen.add(id(x))
        if isinstance(x, np.ndarray) and isinstance(x.base, np.ndarray):
            pending.append(x.base)
        elif isinstance(x, np.ndarray | Factors):
            total += x.nbytes
        elif isinstance(x, tuple | list):
            pending += x
        else:
            pending += (x if isinstance(x, dict) else getattr(x, "__dict__", {})).values()
    return total


class Cache(Generic[T]):
    """The latest results of a pure function of a pytree."""

    def __init__(self) -> None:
        self._kept: list[tuple[PyTreeDef, list[np.ndarray], T, int]] = []
        self._lock = threading.Lock()
        _CACHES.append(self)

    def recall(self, key: PyTree, compute: Callable[[], T]) -> T:
        leaves, structure = jax.tree.flatten(key)
        with self._lock:
            for index, (known, arrays) in enumerate([entry[:2] for entry in self._kept]):
                if known == structure and all(map(np.array_equal, arrays, leaves)):
                    self._kept.insert(0, self._kept.pop(index))
                    return self._kept[0][2]
            # Room is made first, so that two large factorisations never lie side by side.
            sizes = np.cumsum([entry[3] for entry in self._kept])
            del self._kept[min(_MAX_KEPT - 1, int(np.sum(sizes <= _MAX_BYTES))) :]
        result, arrays = compute(), [np.array(x) for x in leaves]
        size = _footprint((arrays, result))
        with self._lock:
            self._kept.insert(0, (structure, arrays, result, size))
        return result

    def clear(self) -> None:
        with self._lock:
            self._kept.clear()


_CACHES: list[Cache] = []


def forget() -> None:
    for cache in _CACHES:
        cache.clear()
    _KEEPER.run(lambda: None)  # Waits until the factors are freed.


def call_host(
    function: Callable[..., PyTree],
    shapes: PyTree,
    *arguments: PyTree,
    vmap_method: str = "sequential",
) -> PyTree:
    """`function(*arguments)` on NumPy arrays, with results cast to `shapes`.

    JAX narrows what passes through a callback by the settings of the thread that runs it, which
    cannot see a `with jax.enable_x64()`. In such a block, 64-bit numbers travel as 32-bit words.
    """
    leaves, tree = jax.tree.flatten(arguments)
    leaves, narrows = [jnp.asarray(x) for x in leaves], not jax.enable_x64.get_global()
    dtypes = [x.dtype for x in leaves]

    def in_words(dtype: DTypeLike) -> bool:
        return narrows and np.dtype(dtype).name in ("float64", "complex128", "int64", "uint64")

    def packed(x: Numbers) -> Numbers:
        return x.reshape(*x.shape, 1).view(np.uint32) if in_words(x.dtype) else x

    def unpacked(x: Numbers, dtype: DTypeLike) -> Numbers:
        return x.view(dtype)[..., 0] if in_words(dtype) else x

    def call(*given: Array) -> PyTree:
        received = map(unpacked, map(np.asarray, given), dtypes)
        with np.errstate(all="ignore"):
            results = function(*jax.tree.unflatten(tree, received))
            return jax.tree.map(lambda like, x: packed(np.asarray(x, like.dtype)), shapes, results)

    sent = jax.tree.map(lambda x: jax.eval_shape(packed, x) if in_words(x.dtype) else x, shapes)
    results = jax.pure_callback(call, sent, *map(packed, leaves), vmap_method=vmap_method)
    return jax.tree.map(lambda like, x: unpacked(x, like.dtype), shapes, results)
