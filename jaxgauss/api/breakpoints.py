"""The times at which a captured function reads the samples of a `sampled` signal."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..signals import READ_AT, SAMPLE_TIMES
from ..tracing.capture import Captured
from ..tracing.program import Operation, Program

# Halvings beyond the digits of a time, for a breakpoint much nearer to zero than the ends are.
_EXTRA_HALVINGS = 12


def _has_signal(program: Program) -> bool:
    return any(
        x.params.get("name") == READ_AT or any(map(_has_signal, x.branches))
        for x in program.operations
    )


def _readings(function: Captured, arguments: Sequence[Array]) -> list[tuple[Array, Array]]:
    """For each use of a signal, the time at which it is read and its sample times."""
    found: dict[str, list[Array]] = {READ_AT: [], SAMPLE_TIMES: []}

    def apply(operation: Operation, operands: list[Any], constants: Sequence[Any]) -> list[Any]:
        if operation.name == "name" and operation.params["name"] in found:
            found[operation.params["name"]].append(operands[0])
        for branch in operation.branches:
            branch.run(constants, operands[1:], apply)
        return operation.apply(operands, constants)

    function.program.run(function.constants, arguments, apply)
    return list(zip(found[READ_AT], found[SAMPLE_TIMES], strict=False))


def breakpoints_of(
    function: Any, start: Float[Array, ""], end: Float[Array, ""], *others: Array
) -> list[Float[Array, " breaks"]]:
    """`function` takes the time and `others`. A signal read at a delayed, scaled or otherwise
    monotone time has its samples found by bisection."""
    if not isinstance(function, Captured) or not _has_signal(function.program):
        return []

    def crossing(use: int, entry: Array, sample: Array) -> Array:
        def passed(t: Array) -> Array:
            return jnp.ravel(_readings(function, [t, *others])[use][0])[entry] >= sample

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = ends[0] + (ends[1] - ends[0]) / 2
            beyond = passed(middle) != at_start
            return jnp.where(beyond, ends[0], middle), jnp.where(beyond, middle, ends[1])

        at_start, halvings = passed(start), jnp.finfo(start.dtype).nmant + _EXTRA_HALVINGS
        return lax.fori_loop(0, halvings, halve, (start, end))[1]

    found = []
    for use, (read_at, samples) in enumerate(_readings(function, [start, *others])):
        samples = jnp.ravel(samples)
        if read_at is not start:
            entries, values = jnp.meshgrid(jnp.arange(read_at.size), samples)
            samples = jax.vmap(functools.partial(crossing, use))(entries.ravel(), values.ravel())
        found.append(samples)
    return found
