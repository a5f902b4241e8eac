"""Approximate inverses of a step's linearised equations, for any system."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Inexact

from ..krylov.gmres import gmres_cycle
from ..operators.base import dot, materialise
from ..stacked import Stacked, State
from .base import mix

Linear = Callable[[Stacked], Stacked]

# Up to this size elimination is written out. A call to LAPACK or to a matrix product would
# keep XLA from running the whole step loop as one kernel, even if no step ever made it.
_WRITTEN_OUT = 64
# Up to this many unknowns (stages × states), a dense LU costs less than GMRES.
DENSE_UNKNOWNS = 512
_GMRES_REDUCTION = 1e-7


def _eliminate(
    matrix: Inexact[Array, "m m *lanes"], rhs: Inexact[Array, "m k *lanes"]
) -> Inexact[Array, "m k *lanes"]:
    """Gauss–Jordan elimination with row pivoting, in all lanes at once."""
    size = len(matrix)
    rows = np.arange(size, dtype=np.int32).reshape(size, *[1] * (matrix.ndim - 1))

    def clear_column(k: Array, table: Array) -> Array:
        column = lax.dynamic_slice_in_dim(table, k, 1, axis=1)
        best = lax.argmax(jnp.where(rows >= k, jnp.abs(column), -1), 0, jnp.int32)[None]
        order = jnp.where(rows == k, best, jnp.where(rows == best, k, rows))
        table = lax.optimization_barrier(
            jnp.take_along_axis(table, order, 0, mode="promise_in_bounds")
        )
        column = lax.dynamic_slice_in_dim(table, k, 1, axis=1)
        pivot_row = table[k] / column[k]
        return jnp.where(rows == k, pivot_row, table - column * pivot_row)

    table = jnp.concatenate([matrix, rhs], axis=1)
    return lax.fori_loop(jnp.int32(0), jnp.int32(size), clear_column, table)[:, size:]


def invert(matrices: Inexact[Array, "p n n"]) -> Inexact[Array, "p n n"]:
    if matrices[..., 0].size > _WRITTEN_OUT:
        return jnp.linalg.inv(matrices)
    lanes = jnp.moveaxis(matrices, 0, -1)
    identity = jnp.broadcast_to(jnp.eye(len(lanes), dtype=lanes.dtype)[..., None], lanes.shape)
    return jnp.moveaxis(_eliminate(lanes, identity), -1, 0)


def times(matrices: Inexact[Array, "p n n"], vectors: Inexact[Array, "p n"]) -> Array:
    if vectors.size > _WRITTEN_OUT:
        return jax.vmap(dot)(matrices, vectors)
    return jnp.sum(matrices * vectors[:, None], axis=-1)


def dense_solver(operator: Linear, like: Stacked, weights: State) -> Linear:
    """The function that solves with a linear map of stage arrays, lane by lane."""
    size, lanes = like.shape[0] * like.shape[1], like.shape[2:]

    def flat(v: Array) -> Array:
        spread = v.reshape(like.shape[:2] + (1,) * len(lanes)) / weights
        return (operator(spread) * weights).reshape(size, *lanes)

    return _solver(materialise(flat, size, like.dtype), like, weights)


def _solver(matrix: Array, like: Stacked, weights: State) -> Linear:
    """For a matrix in weighted coordinates, where pivoting does not depend on the units."""
    size, lanes = len(matrix), like.shape[2:]
    factors = None if size <= _WRITTEN_OUT else lu_factor(jnp.moveaxis(matrix, (0, 1), (-2, -1)))

    def solve(rhs: Stacked) -> Stacked:
        column = (rhs * weights).reshape(size, 1, *lanes)
        if factors is None:
            return _eliminate(matrix, column).reshape(like.shape) / weights
        solved = lu_solve(factors, jnp.moveaxis(column, (0, 1), (-2, -1)))
        return jnp.moveaxis(solved[..., 0], -1, 0).reshape(like.shape) / weights

    return solve


def is_dense(like: Stacked) -> bool:
    return like.shape[0] * like.shape[1] <= DENSE_UNKNOWNS


def stage_inverse(
    slopes: Linear, mu: np.ndarray, like: Stacked, weights: State, transposed: bool = False
) -> Linear:
    """The inverse of L -> L - slopes(μ L), or of its transpose, for `slopes` that take each stage
    by itself. If it `is_dense`, its blocks take n products, and not stages × n."""
    (s, n), ones = like.shape[:2], (1,) * (like.ndim - 2)
    if not is_dense(like):
        assert not transposed
        return approximate_inverse(lambda x: x - slopes(mix(mu, x)), like, weights)

    def column(unit: Array) -> Stacked:
        return slopes(jnp.broadcast_to(unit.reshape(n, *ones) / weights, like.shape)) * weights

    blocks = jax.vmap(column, out_axes=2)(jnp.asarray(np.eye(n, dtype=like.dtype)))
    coupled = mu.reshape(s, 1, s, 1, *ones) * blocks[:, :, None]
    identity = np.eye(s * n, dtype=like.dtype).reshape(s * n, s * n, *ones)
    matrix = identity - coupled.reshape(s * n, s * n, *like.shape[2:])
    if transposed:
        return _solver(matrix.swapaxes(0, 1), like, 1 / weights)
    return _solver(matrix, like, weights)


def inverse_by_products(
    operator: Linear, like: Stacked, weights: State, reduction: float = _GMRES_REDUCTION
) -> Linear:
    """It applies the operator to one array at a time, and so compiles no new form of it.

    For a few unknowns that gives the whole matrix. For more it is a cycle of GMRES.
    """
    size, lanes = like.shape[0] * like.shape[1], like.shape[2:]

    def flat(x: Stacked) -> Array:
        return (x * weights).reshape(size, *lanes)

    def stacked(v: Array) -> Stacked:
        return v.reshape(like.shape) / weights

    def product(v: Array) -> Array:
        return flat(operator(stacked(v)))

    if size > _WRITTEN_OUT:
        return lambda rhs: stacked(gmres_cycle(product, flat(rhs), reduction))
    units = np.eye(size, dtype=like.dtype).reshape(size, size, *[1] * len(lanes))
    columns = lax.map(lambda unit: product(jnp.broadcast_to(unit, (size, *lanes))), units)
    return _solver(columns.swapaxes(0, 1), like, weights)


def approximate_inverse(operator: Linear, like: Stacked, weights: State) -> Linear:
    """A dense solve if the unknowns are few, and a cycle of GMRES if not."""
    if is_dense(like):
        return dense_solver(operator, like, weights)
    return inverse_by_products(operator, like, weights)
