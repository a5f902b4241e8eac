"""The length of the next adaptive step, from the error of the last."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..arrays import nonzero
from ..dynamics import PerLane

# The usual margin and bounds on the change of a step, and its cut where no solution was found.
_MARGIN, _LEAST_FACTOR, _MOST_FACTOR, _UNSOLVED_FACTOR = 0.9, 0.2, 4, 0.3
# A step that should have been shorter than the last is followed by one shorter still, down to
# this factor. That is Gustafsson's predictive rule.
_STEEPEST_TREND = 0.4
# A factorisation is worth more than a step that is longer by up to this factor.
_NOT_WORTH_FACTORISING = 1.3


class Pace(NamedTuple):
    """`h` is the next step, and `ideal` what the last accepted one should have been, or zero.

    `growth` is the factor by which `h` could have grown while it was held for a factorisation.
    """

    h: PerLane
    ideal: PerLane
    growth: PerLane

    @classmethod
    def of(cls, h: PerLane) -> "Pace":
        return cls(h, jnp.zeros_like(h), jnp.ones_like(h))

    def after(
        self, taken: PerLane, excess: PerLane, most: PerLane, factorises: Any, order: int
    ) -> "Pace":
        """`excess` is the error over what is allowed, and infinite for a step that was not solved.
        The step may grow by the factor `most`."""
        accepted, free = excess <= 1, _MARGIN * _root(excess, order)
        factor = jnp.clip(jnp.minimum(free, most), _LEAST_FACTOR, _MOST_FACTOR)
        factor = lax.optimization_barrier(jnp.where(excess < jnp.inf, factor, _UNSOLVED_FACTOR))
        # Only a step near its limit tells what that limit is.
        ideal = jnp.where(factor < _MOST_FACTOR / 2, factor * taken, 0)
        trend = jnp.where((ideal > 0) & accepted, ideal / jnp.maximum(self.ideal, ideal), 1)
        factor = jnp.where(factorises, factor, factor * jnp.maximum(trend, _STEEPEST_TREND))
        # The factors mount up, or a mode that rings at any step would hold a short one for ever.
        grown = self.growth * factor * taken
        # A step cut short by a saved time says nothing against the longer one.
        h = jnp.where(factor >= 1, jnp.maximum(grown, self.h), factor * taken)
        holds = factorises & (factor >= 1) & (h < _NOT_WORTH_FACTORISING * taken)
        return Pace(
            jnp.where(holds, taken, h),
            jnp.where(accepted, ideal, self.ideal),
            jnp.where(holds, h / nonzero(taken), 1),
        )


def _root(excess: PerLane, order: int) -> PerLane:
    """The factor that would bring the excess to 1. Unlike a power, this vectorises."""
    return jnp.exp(jnp.log(excess) / -(order + 1))
