"""What a solution shows in `ys`: states in the user's shapes, or what `sensors` read of them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..operators.base import AnyOperator, Operator, apply
from ..operators.convert import OperatorLike, as_operator, is_state_function
from ..operators.sparse import Sparse, from_entries
from ..system import PoissonSystem, SecondOrderSystem
from ..tracing.internals import is_traced
from .arguments import Options
from .solution import Solution

Sensors: TypeAlias = OperatorLike | Sequence | Callable[[PyTree], PyTree]


def _picking(indices: object, size: int) -> AnyOperator:
    found = None if is_traced(indices) else np.ravel(np.asarray(indices))
    if found is None or found.dtype.kind not in "iu" or np.any((found < -size) | (found >= size)):
        raise ValueError(
            f"`sensors` must be a function, a matrix, or a list of indices of the state: "
            f"integers below {size} that are not traced. Got {indices!r}."
        )
    count = len(found)
    return from_entries(np.arange(count), found % size, np.ones(count, np.float32), (count, size))


def _as_matrix(sensors: Any, system: PoissonSystem, size: int) -> AnyOperator | None:
    """An operator with one row for each sensor, and one column for each entry of the state."""
    if sensors is None:
        return None
    if not isinstance(sensors, Operator) and np.ndim(sensors) < 2:
        return _picking(sensors, size)
    matrix: Any = as_operator(sensors, "sensors")
    widths = (size // 2, size) if isinstance(system, SecondOrderSystem) else (size,)
    allowed = " or ".join(map(str, widths))
    is_dense = isinstance(matrix, jax.Array) and not jnp.iscomplexobj(matrix)
    if not (is_dense or isinstance(matrix, Sparse)) or matrix.shape[1] not in widths:
        raise ValueError(
            f"`sensors` must be a real dense or sparse matrix with {allowed} columns; got "
            f"{type(sensors).__name__} with shape {matrix.shape}."
        )
    if is_dense:
        return jnp.pad(matrix, [(0, 0), (0, size - matrix.shape[1])])
    return dataclasses.replace(matrix, size=(matrix.shape[0], size))


def with_sensors(
    options: Options, sensors: Sensors | None, system: PoissonSystem, size: int
) -> Options:
    if is_state_function(sensors):
        return dataclasses.replace(options, readout=sensors)
    return dataclasses.replace(options, sensors=_as_matrix(sensors, system, size))


def presented(solution: Solution, y0: Array, options: Options, in_lanes: bool = False) -> Solution:
    """One trajectory as the user sees it. Only `in_lanes` is a matrix of sensors yet to be read."""
    ys = solution.ys
    if options.readout is not None:
        # A row that was never reached must not look like a reading, nor put NaN in a gradient.
        reached = jnp.isfinite(ys[:, 0])
        found = jax.vmap(options.readout)(jnp.where(reached[:, None], ys, lax.stop_gradient(y0)))
        ys = jax.tree.map(lambda x: jnp.where(reached, x.T, jnp.nan).T, found)
    elif options.sensors is not None and in_lanes:
        ys = jax.vmap(lambda y: apply(options.sensors, y))(ys).astype(ys.dtype)
    solution = dataclasses.replace(solution, ys=ys)
    if options.shapes is None:
        return solution
    return solution._shaped(options.shapes, options.sensors is None and options.readout is None)
