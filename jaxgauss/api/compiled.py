"""A `jit` for the entry points, under which no number is a reason to compile again."""

import contextlib
import dis
import functools
import itertools
import types
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse

_TRACED = (jax.Array, np.ndarray, np.generic, float)


class _ByIdentity:
    """Compares a static value by identity."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _captured(value: Any, depth: int = 5) -> Iterator[Any]:
    """The parameters that a function can reach outside its arguments.

    They are baked into its trace, so one that a notebook has since changed must miss the
    cache. Integers inside containers are left out, as they are more often counters.
    """
    if isinstance(value, float | complex):
        yield repr(value)
    elif isinstance(value, jax.core.Tracer) or not depth:
        return
    elif isinstance(value, _TRACED) or scipy.sparse.issparse(value):
        yield _ByIdentity(value)
    elif isinstance(value, types.FunctionType):
        for read in _variables(value):
            is_function = isinstance(read, types.FunctionType)
            if is_function or isinstance(read, int | str):
                yield read
            if not is_function or read.__globals__ is value.__globals__:
                yield from _captured(read, depth - 1)
    else:
        for part in itertools.islice(_parts(value), 64):
            yield from _captured(part, depth - 1)


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__self__, value.__func__
    return (
        ()
        if isinstance(value, types.ModuleType | type)
        else getattr(value, "__dict__", {}).values()
    )


def _variables(function: types.FunctionType) -> Iterator[Any]:
    """The globals and enclosing variables that a function reads and does not itself assign."""
    code = function.__code__
    written = _written(code)
    yield from (function.__globals__.get(name) for name in _names(code) if name not in written)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        if name not in written:
            with contextlib.suppress(ValueError):
                yield cell.cell_contents


@functools.lru_cache(256)
def _written(code: types.CodeType) -> frozenset[str]:
    stores = "STORE_GLOBAL", "STORE_DEREF"
    return frozenset(x.argval for x in dis.get_instructions(code) if x.opname in stores)


def _names(code: types.CodeType) -> list[str]:
    nested = [x for x in code.co_consts if isinstance(x, types.CodeType)]
    return [*code.co_names, *(name for x in nested for name in _names(x))]


def _is_partial(x: Any) -> bool:
    return isinstance(x, jax.tree_util.Partial)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Arrays and Python floats among the leaves are traced; all else is static.

    `equinox.filter_jit` would compile again for each new float, and waits for its result.
    """

    @functools.partial(jax.jit, static_argnums=(0, 1, 2))
    def flat(structure: Any, static: tuple, captured: tuple, traced: list) -> Any:
        values = iter(traced)
        leaves = [next(values) if x is None else x for x in static]
        return function(
            *structure.unflatten(x.value if isinstance(x, _ByIdentity) else x for x in leaves)
        )

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        static = tuple(
            None if isinstance(x, _TRACED) else x if isinstance(x, Hashable) else _ByIdentity(x)
            for x in leaves
        )
        nodes = jax.tree.leaves(arguments, is_leaf=_is_partial)
        functions = [x.func if _is_partial(x) else x for x in nodes if callable(x)]
        captured = tuple(value for f in functions for value in _captured(f))
        return flat(
            structure,
            static,
            captured,
            [x for x, s in zip(leaves, static, strict=True) if s is None],
        )

    return call
