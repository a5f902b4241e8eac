"""Anderson's acceleration of a sweep, which on linear equations is GMRES.

It needs one sweep for each iteration and no derivative of it, and makes up for a preconditioner
that is a little out of date.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import epsilon, nonzero
from ..operators.base import inner
from ..packing import packed_loop
from ..stacked import Stacked, State, change_and_size
from ..tracing.control import anywhere, select
from .sweeps import Progress

# Past this many iterations, the oldest say little about nonlinear equations.
_MEMORY = 16
# A weighted residual, and the result of the sweep that it belongs to; or a blend of such pairs.
Pair = Float[Array, "2 unknowns"]


class Found(NamedTuple):
    """`change` is that of the last sweep, relative to the iterate."""

    x: Stacked
    running: Bool[Array, ""]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    change: Float[Array, ""]
    progress: Progress


def _without(pair: Pair, unit: Pair) -> Pair:
    return pair - inner(unit[0], pair[0]) * unit


def accelerate(
    sweep: Callable[[Stacked], Stacked],
    start: Stacked,
    weights: State,
    floor: State | float,
    tolerance: Array | float,
    limit: int,
    wanted: Array | bool = True,
) -> Found:
    """The fixed point of `sweep`, for one trajectory. Changes are measured as in `approach`."""

    def iterate(carry: tuple) -> tuple:
        done, old, best, basis, unit = carry
        x = best[1].reshape(start.shape)
        swept = sweep(x)
        change, size = change_and_size(swept, x, weights, floor)
        progress, met, diverged = old.progress.update(change, size, tolerance, noise=0.6)
        change = change / nonzero(size)
        met |= (done > 0) & ~diverged & (change * change <= tolerance * old.change / 4)
        running = ~met & ~diverged & (done + 1 < limit)
        new = Found(swept, running, met, old.iterations + 1, change, progress)

        # The basis holds differences of pairs, whose residuals are orthonormal.
        unit, row = jnp.where(done == 0, nonzero(size), unit), jnp.maximum(done - 1, 0) % _MEMORY
        pair = jnp.stack([(swept - x) * weights / unit, swept]).reshape(2, -1)
        pair = lax.fori_loop(np.int32(0), row, lambda i, pair: _without(pair, basis[i]), pair)
        news = pair - best
        length = jnp.sqrt(inner(news[0], news[0]))
        news = jnp.where((done > 0) & (length > epsilon(x)), news / nonzero(length), 0)
        basis = lax.dynamic_update_index_in_dim(basis, news, row, 0)
        return done + 1, select(old.running, new, old), _without(pair, news), basis, unit

    zero, no = jnp.zeros((), start.dtype), jnp.bool_(False)
    first = Found(start, ~no & wanted, no, jnp.int32(0), zero + jnp.inf, Progress.start(zero))
    best = jnp.stack([jnp.zeros_like(start), start]).reshape(2, -1)
    carry = jnp.int32(0), first, best, jnp.zeros((_MEMORY, *best.shape), start.dtype), zero
    return packed_loop(lambda carry: anywhere(carry[1].running), iterate, carry)[1]
