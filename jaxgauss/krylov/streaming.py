"""The paper's V.2 with short recurrences: no basis is stored, whatever the iteration count."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import epsilon, nonzero
from ..operators.base import Matvec, Vector, dot
from ..tracing.control import select
from .arnoldi import energy_kept
from .lanczos import q_lanczos_step, q_norm
from .rational import Factors, dithered_one, reciprocal


def streamed_increment(
    coupling: Matvec,
    effort: Matvec,
    y: Vector,
    h: Float[Array, ""],
    factor: Factors,
    scale: Float[Array, ""],
    limit: int,
    good_enough: Callable[[Vector, Array], Array],
) -> tuple[Vector, Bool[Array, ""], Int[Array, ""]]:
    """The change of `y` under one factor, whether it converged, and the iteration count.

    `factor` is made with `scale`. `good_enough(change, error_bound)` is the stopping
    rule. Without a stored basis, lost orthogonality cannot be repaired, so an iterate that has
    lost energy is never returned: the iteration goes on, or falls back on the last that kept it.
    """
    eps, (poles, weights), h = epsilon(y), factor, scale * h
    largest = nonzero(jnp.max(jnp.abs(y)))
    norm = largest * nonzero(q_norm(y / largest, effort(y / largest)))
    start = dithered_one(scale)
    gains = jnp.abs(weights * poles) / poles.real / (scale * start)

    def iterate(carry: tuple) -> tuple:
        count, _, (previous, v, qv, beta), (pivots, residuals, directions), change, best = carry
        w = q_lanczos_step(lambda e: h * coupling(e), previous, qv, beta)
        qw = effort(w)
        next_beta = q_norm(w, qw)
        # One more row of the LU factors of each τ - hH.
        pivots = poles + beta**2 * reciprocal(pivots)
        inverses = reciprocal(pivots)
        directions = (v - beta * directions) * inverses[:, None]
        # The first term, τ v / τ - v, is zero: leaving it out keeps short steps accurate.
        term = jnp.where(count > 0, dot(weights * poles * residuals, directions).real, 0)
        change = change + norm / (scale * start) * term
        integral = dot(weights, residuals * inverses).real / (scale * start)
        residuals = residuals * next_beta * inverses
        error = dot(gains, jnp.abs(residuals))
        exact = error <= eps
        # What is left then lies in the kernel of Q, along which a free structure drifts.
        result = change + norm * jnp.where(exact, integral, 0) * w
        kept = exact | energy_kept(effort, y, y + result, slack=4)
        done = exact | (kept & good_enough(result, error))
        lanczos = v, w / nonzero(next_beta), qw / nonzero(next_beta), next_beta
        factored = pivots, residuals, directions
        return count + 1, done, lanczos, factored, change, select(kept, result, best)

    zero = jnp.zeros_like(y)
    lanczos = zero, y / norm, effort(y / norm), jnp.zeros_like(h)
    factored = poles, jnp.full_like(poles, start), jnp.zeros((len(poles), len(y)), poles.dtype)
    count, done, *_, best = lax.while_loop(
        lambda carry: (carry[0] < limit) & ~carry[1],
        iterate,
        (jnp.int32(0), jnp.bool_(False), lanczos, factored, zero, zero),
    )
    return best, done, count
