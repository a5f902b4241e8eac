"""A `jit` for the entry points, under which no number is a reason to compile again."""

import contextlib
import dis
import functools
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

_TRACED = (jax.Array, np.ndarray, np.generic, float)


class _ByIdentity:
    """Compares a static value by identity."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _captured(function: Any, depth: int = 3) -> Iterator[Any]:
    """The numbers, arrays and helpers that a function reads from outside itself.

    They are baked into its trace, so one that a notebook has since rebound must miss the cache.
    """
    function = getattr(function, "func", function)
    if not isinstance(function, types.FunctionType) or not depth:
        return
    code = function.__code__
    # What the function itself assigns, such as a counter of calls, is no parameter.
    written = _written(code)
    values = [function.__globals__.get(name) for name in _names(code) if name not in written]
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            values += [] if name in written else [cell.cell_contents]
    for value in values:
        if isinstance(value, float):
            yield repr(value)
        elif isinstance(value, int):
            yield value
        elif isinstance(value, (*_TRACED, types.FunctionType, eqx.Module)):
            yield _ByIdentity(value)
        if getattr(value, "__globals__", None) is function.__globals__:
            yield from _captured(value, depth - 1)


@functools.lru_cache(256)
def _written(code: types.CodeType) -> frozenset[str]:
    stores = "STORE_GLOBAL", "STORE_DEREF"
    return frozenset(x.argval for x in dis.get_instructions(code) if x.opname in stores)


def _names(code: types.CodeType) -> list[str]:
    nested = [x for x in code.co_consts if isinstance(x, types.CodeType)]
    return [*code.co_names, *(name for x in nested for name in _names(x))]


def _is_partial(x: Any) -> bool:
    return isinstance(x, functools.partial)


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
        functions = filter(callable, jax.tree.leaves(arguments, is_leaf=_is_partial))
        captured = tuple(value for f in functions for value in _captured(f))
        return flat(
            structure,
            static,
            captured,
            [x for x, s in zip(leaves, static, strict=True) if s is None],
        )

    return call
