"""A `jit` for the entry points, under which no number is a reason to compile again."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_TRACED = (jax.Array, np.ndarray, np.generic, float)


class _Unhashable:
    """Compares a static value by identity."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Unhashable) and other.value is self.value


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Arrays and Python floats among the leaves are traced; all else is static.

    `equinox.filter_jit` would compile again for each new float, and waits for its result.
    """

    @functools.partial(jax.jit, static_argnums=(0, 1))
    @functools.wraps(function)
    def flat(structure: Any, static: tuple, traced: list) -> Any:
        values = iter(traced)
        leaves = [next(values) if x is None else x for x in static]
        return function(
            *structure.unflatten(x.value if isinstance(x, _Unhashable) else x for x in leaves)
        )

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        static = tuple(
            None if isinstance(x, _TRACED) else x if type(x).__hash__ else _Unhashable(x)
            for x in leaves
        )
        return flat(
            structure, static, [x for x, s in zip(leaves, static, strict=True) if s is None]
        )

    return call
