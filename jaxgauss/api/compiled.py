"""A `jit` for the entry points, under which no number is a reason to compile again."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from ..tracing.modes import usual_modes

_TRACED = (jax.Array, np.ndarray, np.generic, float)
_NOT_TRACING = get_opaque_trace_state()


def is_staged() -> bool:
    """Whether this call is being traced into a program. Under a bare `grad` or `vmap` it runs."""
    return get_opaque_trace_state() != _NOT_TRACING and isinstance(
        lax.iota(int, 2), jax.core.Tracer
    )


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Arrays and Python floats among the leaves are traced; all else is static.

    Users' functions must come as `Captured`, or what they read would go stale.
    `equinox.filter_jit` would compile again for each new float, and waits for its result.
    """

    @functools.partial(jax.jit, static_argnums=(0, 1))
    @usual_modes()
    def flat(structure: Any, static: tuple, traced: list) -> Any:
        values = iter(traced)
        return function(*structure.unflatten(next(values) if x is None else x for x in static))

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        static = tuple(None if isinstance(x, _TRACED) else x for x in leaves)
        return flat(structure, static, [x for x in leaves if isinstance(x, _TRACED)])

    return call
