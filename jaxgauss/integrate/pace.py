"""The length of the next adaptive step, from the error of the last."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arrays import nonzero
from ..stacked import PerLane

# The usual margin and bounds on the change of a step.
_MARGIN, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 4
# The error inside a step grows with a lower power, so it takes a wider margin to be as safe.
_READING_MARGIN = 0.8
# Its cut where no solution was found: later on, and while the first step is being sought.
_UNSOLVED_FACTOR, _FIRST_FACTOR = 0.4, 0.125
# A step that should have been shorter than the last is followed by one shorter still, down to
# this factor. That is Gustafsson's predictive rule.
_STEEPEST_TREND = 0.4
# A factorisation is worth more than a step that is longer by up to this factor.
_NOT_WORTH_FACTORISING = 1.3
# Factors cannot pay for steps that are less than this many times as long as those of sweeps.
_LEAP = 8
# One step's count of sweeps shortens the next by at most this factor.
_LEAST_FOR_SWEEPS = 0.7
# After sweeps that contract by less than this, the step is cut back. Its growth then starts small,
# and recovers by a factor in each step.
_SLOW, _BACK, _FIRST_GROWTH, _RECOVERY = 0.2, 0.85, 0.03, 1.25


class Pace(NamedTuple):
    """`h` is the next step, and `readable` the longest whose polynomial would be accurate enough
    to read saved times from. `ideal` is what the last accepted step should have been; it is
    negative before the first. `growth` is the factor by which `h` could have grown while it was
    held for a factorisation. `most` is the factor by which the sweeps allow it to grow."""

    h: PerLane
    readable: PerLane | None
    ideal: PerLane
    growth: PerLane | None
    most: PerLane

    @classmethod
    def of(cls, h: PerLane, reads: bool, factorises: bool) -> "Pace":
        one = jnp.ones_like(h)
        return cls(h, h if reads else None, -one, one if factorises else None, _MOST_FACTOR * one)

    @property
    def is_held(self) -> Array:
        """Whether sweeps, and not the error, limit the step."""
        return self.most < 1.5

    def released(self, where: Array) -> "Pace":
        """From the sweeps that held it back. Each size on the way up would need new factors."""
        leap = jnp.where(where, _LEAP, 1)
        readable = None if self.readable is None else leap * self.readable
        most = jnp.where(where, _MOST_FACTOR, self.most)
        return self._replace(h=leap * self.h, readable=readable, most=most)

    def within(self, longest: PerLane) -> "Pace":
        readable = None if self.readable is None else jnp.minimum(self.readable, longest)
        return self._replace(h=jnp.minimum(self.h, longest), readable=readable)

    def after(
        self,
        taken: PerLane,
        excess: PerLane,
        inside: PerLane,
        spare: PerLane,
        contraction: PerLane | float,
        factorises: Array | bool,
        stages: int,
    ) -> "Pace":
        """`excess` is the error over what is allowed, and infinite for a step that was not solved.
        `inside` is its like within the step. `spare` is the number of sweeps that cost least over
        the number taken, and `contraction` the factor by which the last shrank the change."""
        unsolved = jnp.where(self.ideal < 0, _FIRST_FACTOR, _UNSOLVED_FACTOR)
        # Slow sweeps show a fast mode, which will not show while it is too faint to need them.
        accepted, slow = excess <= 1, (contraction > _SLOW) | (excess == jnp.inf)
        recovered = jnp.minimum(
            1 + _RECOVERY * jnp.maximum(self.most - 1, _FIRST_GROWTH), _MOST_FACTOR
        )
        most = jnp.where(slow & (self.ideal >= 0), _BACK, jnp.where(accepted, recovered, self.most))
        most = jnp.minimum(most, jnp.maximum(spare, _LEAST_FOR_SWEEPS))

        def factor_for(error: PerLane, power: int, margin: float) -> PerLane:
            # Unlike a power, this vectorises.
            free = margin * jnp.exp(jnp.log(error) * (-1 / power))
            factor = jnp.clip(jnp.minimum(free, most), _LEAST_FACTOR, _MOST_FACTOR)
            return lax.optimization_barrier(jnp.where(excess < jnp.inf, factor, unsolved))

        def stretched(old: PerLane, factor: PerLane, growth: PerLane | float = 1) -> PerLane:
            # A step cut short by a saved time says nothing against the longer one.
            return jnp.where(factor >= 1, jnp.maximum(growth * factor * taken, old), factor * taken)

        factor = factor_for(excess, 2 * stages + 1, _MARGIN)
        # Only a step near the limit that its error sets tells what that limit is.
        ideal = jnp.where(factor < jnp.minimum(most, _MOST_FACTOR / 2), factor * taken, 0)
        trend = jnp.where((ideal > 0) & accepted, ideal / jnp.maximum(self.ideal, ideal), 1)
        factor = jnp.where(factorises, factor, factor * jnp.maximum(trend, _STEEPEST_TREND))
        # The factors mount up, or a mode that rings at any step would hold a short one for ever.
        h, growth = stretched(self.h, factor, 1 if self.growth is None else self.growth), None
        if self.growth is not None:
            holds = factorises & (factor >= 1) & (h < _NOT_WORTH_FACTORISING * taken)
            h, growth = jnp.where(holds, taken, h), jnp.where(holds, h / nonzero(taken), 1)
        readable = self.readable
        if readable is not None:
            readable = stretched(readable, factor_for(inside, stages + 1, _READING_MARGIN))
            readable = jnp.minimum(readable, h)
        return Pace(h, readable, jnp.where(accepted, ideal, self.ideal), growth, most)
