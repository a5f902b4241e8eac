"""Evaluate a function of tiny arrays as element-wise code over many lanes.

`vmap` turns a 3×3 `J(y) @ v` into stacks and batched dots, which a CPU runs several
times slower than the nine products written out. This module writes them out: it replays
the function's jaxpr on NumPy object arrays whose entries are whole vectors of lanes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal
from jaxtyping import Array

# Past this many scalar operations, compile time outweighs the gain.
_BUDGET = 700

_ELEMENTWISE = frozenset(
    "abs add add_any and atan atan2 cbrt convert_element_type cos cosh div eq erf exp expm1 ge gt "
    "integer_pow le log log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign sin "
    "sinh sqrt square stop_gradient sub tan tanh".split()
)
_REARRANGING = frozenset(
    "broadcast_in_dim concatenate copy pad reshape rev slice split squeeze stack transpose "
    "unstack".split()
)


class _Unsuitable(Exception):
    """The function is too large, or uses an operation with no element-wise form."""


def _objects(entries: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    result = np.empty(len(entries), object)
    for i, entry in enumerate(entries):
        result[i] = entry
    return result.reshape(shape)


def _scatter(array: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Split the leading `shape` axes of an array into entries."""
    size = math.prod(shape)
    if not 0 < size <= _BUDGET or jnp.issubdtype(array.dtype, jax.dtypes.extended):
        raise _Unsuitable
    if not isinstance(array, jax.Array):
        return _objects(list(np.asarray(array).reshape(size)), shape)
    return _objects(jnp.unstack(array.reshape(size, *array.shape[len(shape) :])), shape)


def _is_zero(entry: Any) -> bool:
    return isinstance(entry, np.generic) and bool(entry == 0)


def _sum(terms: Sequence[Any], dtype: np.dtype) -> Any:
    return functools.reduce(jnp.add, terms) if terms else dtype.type(0)


def _rearrange(equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    """Run the operation on entry numbers, to see where each entry goes."""
    entries = np.concatenate([x.ravel() for x in inputs])
    ends = np.cumsum([x.size for x in inputs])
    numbers = [
        np.arange(end - x.size, end, dtype=np.int32).reshape(x.shape)
        for x, end in zip(inputs, ends, strict=True)
    ]
    shape = equation.outvars[0].aval.shape
    name, params = equation.primitive.name, equation.params
    # The common cases in NumPy, because each eager JAX call compiles a kernel.
    if name in ("squeeze", "copy") or (name == "reshape" and params["dimensions"] is None):
        moved = [numbers[0].reshape(shape)]
    elif name == "broadcast_in_dim":
        new = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
        moved = [np.broadcast_to(np.expand_dims(numbers[0], tuple(new)), shape)]
    elif name == "slice":
        strides = params["strides"] or [1] * len(shape)
        moved = [
            numbers[0][tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
        ]
    elif name == "concatenate":
        moved = [np.concatenate(numbers, params["dimension"])]
    else:
        with jax.ensure_compile_time_eval():
            moved = jax.tree.leaves(equation.primitive.bind(*numbers, **params))
    return [entries[np.ravel(index)].reshape(np.shape(index)) for index in map(np.asarray, moved)]


def _elementwise(equation: Any, inputs: list[np.ndarray]) -> np.ndarray:
    def one(*entries: Any) -> Any:
        shape = jnp.broadcast_shapes(*(np.shape(x) for x in entries))
        operands = [jnp.broadcast_to(x, shape) for x in entries]
        return equation.primitive.bind(*operands, **equation.params)

    aval = equation.outvars[0].aval
    columns = [np.broadcast_to(x, aval.shape).ravel() for x in inputs]
    if equation.primitive.name == "convert_element_type":
        # Constants stay NumPy scalars, so that products with zero can be left out.
        return _objects(
            [aval.dtype.type(x) if isinstance(x, np.generic) else one(x) for x in columns[0]],
            aval.shape,
        )
    return _objects([one(*entries) for entries in zip(*columns, strict=True)], aval.shape)


def _dot(equation: Any, inputs: list[np.ndarray]) -> np.ndarray:
    def grouped(x: np.ndarray, contracted: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        groups = batch, [i for i in range(x.ndim) if i not in (*contracted, *batch)], contracted
        sizes = [math.prod(x.shape[i] for i in group) for group in groups]
        return x.transpose([i for group in groups for i in group]).reshape(sizes)

    left, right = map(grouped, inputs, *equation.params["dimension_numbers"])
    aval = equation.outvars[0].aval

    def inner(row: np.ndarray, column: np.ndarray) -> Any:
        pairs = zip(row, column, strict=True)
        return _sum([a * b for a, b in pairs if not (_is_zero(a) or _is_zero(b))], aval.dtype)

    pairs = zip(left, right, strict=True)
    return _objects([inner(r, c) for rows, cols in pairs for r in rows for c in cols], aval.shape)


def _reduce_sum(equation: Any, inputs: list[np.ndarray]) -> np.ndarray:
    aval, axes = equation.outvars[0].aval, equation.params["axes"]
    rows = np.moveaxis(inputs[0], axes, range(-len(axes), 0)).reshape(aval.size, -1)
    return _objects([_sum(list(row), aval.dtype) for row in rows], aval.shape)


def _replay(closed: Any, arguments: Sequence[np.ndarray], spent: list[int]) -> list[np.ndarray]:
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, constant in zip(jaxpr.constvars, closed.consts, strict=True):
        values[variable] = _scatter(constant, variable.aval.shape)

    def read(variable: Any) -> np.ndarray:
        if isinstance(variable, Literal):
            aval: Any = variable.aval
            return _scatter(np.asarray(variable.val, aval.dtype), aval.shape)
        return values[variable]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, [read(v) for v in equation.invars]
        if name in ("jit", "pjit"):
            outputs = _replay(equation.params["jaxpr"], inputs, spent)
        elif name in _REARRANGING:
            outputs = _rearrange(equation, inputs)
        elif name in _ELEMENTWISE or name in ("dot_general", "reduce_sum"):
            spent[0] += max(equation.outvars[0].aval.size, *(x.size for x in inputs))
            if spent[0] > _BUDGET:
                raise _Unsuitable
            rule = {"dot_general": _dot, "reduce_sum": _reduce_sum}.get(name, _elementwise)
            outputs = [rule(equation, inputs)]
        else:
            raise _Unsuitable
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(v) for v in jaxpr.outvars]


def lanewise(
    function: Callable[..., Array],
    arguments: Sequence[Array],
    lane_ranks: Sequence[int],
    axis: int = 0,
) -> Array | None:
    """Map a vector-valued `function` over the last `lane_ranks` axes of its arguments.

    Lanes broadcast from the right. The vector's axis is placed at `axis` among them.
    Returns None if the function cannot be written out.
    """
    shapes = [x.shape[: x.ndim - rank] for x, rank in zip(arguments, lane_ranks, strict=True)]
    pairs = list(zip(arguments, shapes, strict=True))
    lanes = jnp.broadcast_shapes(*(x.shape[len(shape) :] for x, shape in pairs))
    closed = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(s, x.dtype) for x, s in pairs))
    try:
        (result,) = _replay(closed, [_scatter(x, shape) for x, shape in pairs], [0])
    except _Unsuitable:
        return None
    entries = [lax.expand_dims(jnp.broadcast_to(x, lanes), [axis]) for x in result]
    return lax.concatenate(entries, axis)
