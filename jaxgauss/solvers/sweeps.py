"""Repeating a contraction until rounding errors stop it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import epsilon
from ..dynamics import PerLane, Stacked, largest_entry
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
        # Long runs ask for less than eps. The first stall would leave them a bias.
        early = jnp.where((stalls >= 1) & (tolerance > eps / 32), 4 * eps, 0)
        reach = jnp.where(stalls >= 3, eps**noise, early)
        converged = (size <= jnp.maximum(tolerance, reach) * scale) & jnp.isfinite(size)
        diverged = ~(size <= 1e4 * self.best + eps**noise * scale) | jnp.isinf(size)
        return Progress(jnp.minimum(self.best, size), stalls), converged, diverged


class _Pace(NamedTuple):
    """A check costs more than a sweep, so checks are skipped while the target is far off."""

    distance: Float[Array, ""]
    burst: Int[Array, ""]

    def update(self, excess: Float[Array, ""], sweeps: Int[Array, ""]) -> "_Pace":
        distance = jnp.log(excess)
        left = distance * sweeps / (self.distance - distance)
        burst = jnp.where(left >= 1, jnp.minimum(0.85 * left + 0.5, 6), 1)
        return _Pace(distance, burst.astype(jnp.int32))


def repeat(
    sweep: Callable[[Stacked], Stacked],
    start: Stacked,
    weights: Float[Array, "n *lanes"],
    floor: PerLane,
    tolerance: PerLane | float,
    limit: int,
    noise: float = 0.75,
    may_outgrow: bool = True,
    paced: bool = False,
) -> tuple[Stacked, Bool[Array, "*lanes"], Int[Array, "*lanes"]]:
    """Iterate `sweep`; returns the result, whether it converged, and the number of sweeps.

    Changes are measured in the weighted maximum norm, relative to `floor`, or to the
    iterate if it `may_outgrow` that. Lanes that have converged sweep on with the rest,
    which is cheaper than masking them. A `paced` sweep is so cheap that checks are skipped. Any
    other is so dear that the last is left out, once its change is predicted to be below round-off.
    """

    def iterate(carry: tuple) -> tuple:
        done, running, converged, count, progress, pace, x = carry

        burst = jnp.minimum(pace.burst, limit - done)
        if paced:
            _, x = lax.while_loop(
                lambda inner: anywhere(inner[0] < burst),
                lambda inner: (inner[0] + 1, sweep(inner[1])),
                (jnp.int32(1), x),
            )
        new = sweep(x)
        change = largest_entry(new, weights, minus=x)
        scale = jnp.maximum(floor, largest_entry(new, weights)) if may_outgrow else floor
        next_change = change * (change / progress.best)
        progress, met, diverged = progress.update(change, scale, tolerance, noise)
        if not paced:
            met |= (done > 0) & ~diverged & (next_change <= epsilon(x) / 8 * scale)
        # A lane that met its tolerance can still blow up while it waits, if it is stiff.
        converged = met | (converged & (change <= 4 * progress.best + 16 * epsilon(x) * scale))
        count, running = count + burst * running, ~(converged | diverged)
        if paced:
            target = jnp.maximum(tolerance, epsilon(x)) * scale
            pace = pace.update(jnp.max(jnp.where(running, change / target, 1)), burst)
        return done + burst, running, converged, count, progress, pace, new

    no, zero = jnp.zeros(floor.shape, bool), jnp.int32(0)
    pace = _Pace(jnp.zeros((), floor.dtype), zero + 1)
    first = zero, ~no, no, no.astype(jnp.int32), Progress.start(floor), pace, start
    _, _, converged, count, _, _, x = lax.while_loop(
        lambda carry: (carry[0] < limit) & anywhere(carry[1]), iterate, first
    )
    return x, converged, count


def keep_if_converged(increments: Stacked, converged: Array, count: Array) -> Stacked:
    """Zero, which keeps the energy, for failed steps. NaN from the very first sweep stays,
    because it comes from the model and not from divergence."""
    return jnp.where(converged | ((count == 1) & ~jnp.isfinite(increments)), increments, 0)
