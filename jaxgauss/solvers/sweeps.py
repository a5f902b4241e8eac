"""Repeating a contraction until rounding errors stop it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import epsilon
from ..dynamics import PerLane, Stacked
from ..tracing.control import anywhere


class Progress(NamedTuple):
    """Tells convergence, stagnation at round-off and divergence apart, from a size that falls."""

    best: PerLane
    stalls: Int[Array, "*lanes"]

    @classmethod
    def start(cls, like: PerLane) -> "Progress":
        return cls(jnp.full_like(like, jnp.inf), jnp.zeros(like.shape, jnp.int32))

    def update(
        self, size: PerLane, scale: PerLane, tolerance: PerLane | float, noise: float = 0.75
    ) -> tuple["Progress", Bool[Array, "*lanes"], Bool[Array, "*lanes"]]:
        """The new state, and whether the iteration has converged or diverged.

        Stagnation counts as convergence only below eps^`noise`.
        """
        eps = epsilon(size)
        stalls = jnp.where(size < self.best, 0, self.stalls + 1)
        reach = jnp.where(stalls >= 3, eps**noise, jnp.where(stalls >= 1, 4 * eps, 0))
        converged = (size <= jnp.maximum(tolerance, reach) * scale) & jnp.isfinite(size)
        diverged = ~(size <= 1e4 * self.best + eps**noise * scale) | jnp.isinf(size)
        return Progress(jnp.minimum(self.best, size), stalls), converged, diverged


def repeat(
    sweep: Callable[[Stacked], Stacked],
    start: Stacked,
    weights: Float[Array, "n *lanes"],
    floor: PerLane,
    tolerance: PerLane | float,
    limit: int,
    noise: float = 0.75,
    may_outgrow: bool = True,
) -> tuple[Stacked, Bool[Array, "*lanes"], Int[Array, "*lanes"]]:
    """Iterate `sweep`; returns the result, whether it converged, and the number of sweeps.

    Changes are measured in the weighted maximum norm, relative to `floor`, or to the
    iterate if it `may_outgrow` that. Lanes that have converged sweep on with the rest,
    which is cheaper than masking them.
    """

    def size(x: Stacked) -> PerLane:
        return jnp.max(jnp.abs(x * weights), axis=(0, 1))

    def iterate(carry: tuple) -> tuple:
        done, running, converged, count, progress, x = carry
        new = sweep(x)
        change = size(new - x)
        scale = jnp.maximum(floor, size(new)) if may_outgrow else floor
        progress, met, diverged = progress.update(change, scale, tolerance, noise)
        # A lane that met its tolerance can still blow up while it waits, if it is stiff.
        converged = met | (converged & (change <= 4 * progress.best + 16 * epsilon(x) * scale))
        return done + 1, ~(converged | diverged), converged, count + running, progress, new

    no = jnp.zeros(floor.shape, bool)
    first = 0, ~no, no, no.astype(jnp.int32), Progress.start(floor), start
    _, _, converged, count, _, x = lax.while_loop(
        lambda carry: (carry[0] < limit) & anywhere(carry[1]), iterate, first
    )
    return x, converged, count


def keep_if_converged(increments: Stacked, converged: Array, count: Array) -> Stacked:
    """Zero, which keeps the energy, for failed steps. NaN from the very first sweep stays,
    because it comes from the model and not from divergence."""
    return jnp.where(converged | ((count == 1) & ~jnp.isfinite(increments)), increments, 0)
