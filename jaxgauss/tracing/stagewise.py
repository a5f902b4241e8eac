"""Evaluate a function of one state at all stages of a step, in a form that a CPU runs fast.

XLA vectorises only along the last axis of an array. So the stages go last where the function's own
last axes are short, as for points in space, and first where they are long, as on a lattice.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .lanewise import ELEMENTWISE, alone, is_elementary, lanewise
from .program import Body, Operation, Program, trace

T = TypeVar("T")

# States up to this size are evaluated as element-wise code.
TINY = 8
# An axis up to this length is too short for a vector instruction.
_SHORT = 4
# With rows longer than this, a further pass through memory costs more than vector code gains.
_LONG = 1024


def _fenced(operation: Operation, x: Array, shape: tuple[int, ...]) -> Array:
    """The operand of a reshape, of this `shape` at one stage. No kernel that spans the cutting or
    joining of long rows is vectorised: as from a state to points or a grid, and back."""
    before, after = (1, *shape)[-1], (1, *operation.results[0].shape)[-1]
    pays = before > _SHORT and after not in (1, before) and min(before, after) <= _LONG
    return lax.optimization_barrier(x) if pays else x


def _fast(operation: Operation, operands: list[Array], constants: Sequence[Array]) -> list[Array]:
    if is_elementary(operation):
        return [alone(operation, *operands)]
    if operation.name == "reshape":
        return operation.apply([_fenced(operation, operands[0], np.shape(operands[0]))])
    axes = operation.params.get("axes", [])
    if (
        operation.name == "reduce_sum"
        and len(axes) == 1
        and 0 < operands[0].shape[axes[0]] <= _SHORT
    ):
        # XLA would hand many short sums to a library, which takes far longer than adding.
        return [functools.reduce(lax.add, jnp.unstack(operands[0], axis=axes[0]))]
    return operation.apply(operands, constants)


class _Staged(NamedTuple):
    """An array with the stages as a last axis."""

    array: Array


def _staged(x: Array | _Staged, stages: int) -> _Staged:
    if isinstance(x, _Staged):
        return x
    return _Staged(jnp.broadcast_to(jnp.expand_dims(x, -1), (*np.shape(x), stages)))


def _widened(operation: Operation, operands: list[Array], stages: int) -> Array:
    """A gather or a scatter that moves all stages of an entry together, which `vmap` would not."""
    params, numbers = operation.params, operation.params["dimension_numbers"]
    if operation.name == "gather":
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, operation.results[0].ndim))
        sizes = *params["slice_sizes"], stages
        changed = {"dimension_numbers": numbers, "slice_sizes": sizes}
    else:
        window = *numbers.update_window_dims, operands[2].ndim - 1
        changed = {"dimension_numbers": numbers._replace(update_window_dims=window)}
    return operation.equation.primitive.bind(*operands, **params | changed)


def _scanned(stages: int, operation: Operation, body: Body, operands: list) -> list:
    """A `scan` that carries only staged values."""
    first, last = body.steady.stop, body.steady.stop + body.carried

    def one(carry: list, rows: list) -> tuple[list, list]:
        given, apply = [*operands[:first], *carry, *rows], functools.partial(_stages_last, stages)
        found = body.program.run(body.constants, given, apply)
        return [_staged(x, stages) for x in found[: len(carry)]], found[len(carry) :]

    options = {name: operation.params[name] for name in ("length", "reverse")}
    carry, stacked = lax.scan(one, operands[first:last], operands[last:], **options)
    return carry + stacked


def _stages_last(
    stages: int, operation: Operation, operands: list[Array | _Staged], constants: Sequence[Array]
) -> list:
    axes = [-1 if isinstance(x, _Staged) else None for x in operands]
    arrays = [x.array if isinstance(x, _Staged) else x for x in operands]
    if not any(axes):
        return operation.apply(arrays, constants)

    def spread(i: int, shape: tuple[int, ...]) -> Array:
        x = arrays[i] if axes[i] else jnp.expand_dims(arrays[i], -1)
        return jnp.broadcast_to(x, (*shape, stages))

    # `vmap` would move the stages first for these, and back: slow to trace, and slow to run.
    name, params = operation.name, operation.params
    shape = operation.results[0].shape if operation.results else ()
    if name == "scan":
        (body,) = operation.bodies()
        if all(axes[body.steady.stop :][: body.carried]):
            return _scanned(stages, operation, body, operands)
    if name in ("gather", "scatter-add") and not axes[1]:
        arrays[::2] = [spread(i, np.shape(arrays[i])[: axes[i]]) for i in range(0, len(arrays), 2)]
        found = [_widened(operation, arrays, stages)]
    elif name == "dynamic_slice" and not any(axes[1:]):
        starts, sizes = [*arrays[1:], jnp.zeros_like(arrays[1])], (*shape, stages)
        found = [lax.dynamic_slice(arrays[0], starts, sizes, allow_negative_indices=False)]
    elif name == "dynamic_update_slice" and all(axes[:2]) and not any(axes[2:]):
        starts = [*arrays[2:], jnp.zeros_like(arrays[2])]
        found = [
            lax.dynamic_update_slice(arrays[0], arrays[1], starts, allow_negative_indices=False)
        ]
    elif name == "concatenate":
        parts = [_staged(x, stages).array for x in operands]
        found = [lax.concatenate(parts, params["dimension"])]
    elif name in ELEMENTWISE:
        found = _fast(operation, [spread(i, shape) for i in range(len(arrays))], constants)
    elif name == "broadcast_in_dim":
        kept = *params["broadcast_dimensions"], len(shape)
        found = [lax.broadcast_in_dim(arrays[0], (*shape, stages), kept)]
    elif name == "reshape" and params["dimensions"] is None:
        found = [_fenced(operation, arrays[0], arrays[0].shape[:-1]).reshape(*shape, stages)]
    else:
        found = jax.vmap(lambda own: _fast(operation, own, constants), (axes,), -1)(arrays)
    return list(map(_Staged, found))


def has_short_rows(program: Program) -> bool:
    """Whether most of its work is on arrays whose last axis is short."""
    shapes = [x for operation in program.operations for x in operation.results if x.ndim]
    return sum(x.size if x.shape[-1] <= _SHORT else -x.size for x in shapes) > 0


def _reduces_stages(program: Program) -> bool:
    """Equinox's errors and loops do, and what follows must not be mapped again."""
    scans = [x.bodies()[0].program for x in program.operations if x.name == "scan"]
    own = any(x.name.startswith("unvmap") for x in program.operations)
    return own or any(map(_reduces_stages, scans))


def _in_one_lane(
    program: Program, constants: Sequence[Array], operands: list[Array], shared: list[Array]
) -> list[Array]:
    """The `operands` have a leading axis of stages."""
    stages = len(operands[0])

    def one(*own: Array) -> list[Array]:
        return program.run(constants, [*own, *shared], _fast)

    if stages == 1:
        return [x[None] for x in one(*(x[0] for x in operands))]
    if not has_short_rows(program) or _reduces_stages(program):
        return jax.vmap(one)(*operands)
    staged: list[Array | _Staged] = [*(_Staged(x.T) for x in operands), *shared]
    return [
        x.array.T if isinstance(x, _Staged) else lax.broadcast(x, [stages])
        for x in program.run(constants, staged, functools.partial(_stages_last, stages))
    ]


def stagewise(
    function: Callable[..., T], operands: list[Array], parameters: list[Array], in_lanes: bool
) -> T:
    """`function(*operands, *parameters)`, which takes and gives vectors, at each stage and lane.

    Operands and results are `[stages, entries, *lanes]`. Parameters have a last axis of lanes only
    if they are `in_lanes`.
    """
    _, size, *lanes = operands[0].shape
    examples = [jax.ShapeDtypeStruct(x.shape[1:2], x.dtype) for x in operands]
    examples += [jax.ShapeDtypeStruct(x.shape[: x.ndim - in_lanes], x.dtype) for x in parameters]
    program, constants, result = trace(function, *examples)
    found = None
    if size <= TINY:
        found = lanewise(program, constants, [x.swapaxes(0, 1) for x in operands] + parameters, 1)
    if found is None:
        mapped = functools.partial(_in_one_lane, program, constants)
        if lanes:
            mapped = jax.vmap(mapped, (-1, -1 if in_lanes else None), -1)
        found = mapped(operands, parameters)
    return jax.tree.unflatten(jax.tree.structure(result), found)
