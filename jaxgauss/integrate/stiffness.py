"""When adaptive steps allow the solver its dearer method, by what each has cost.

Costs are counted in sweeps. Once sweeps have held the steps back for long enough, the dearer
method gets a trial. It goes on for as long as it covers time more cheaply than they last did.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..arrays import nonzero
from ..solvers.anchor import Prices
from ..stacked import PerLane

# A trial may lose the cost of this many iterations: enough for steps to grow ten thousand times.
_TRIAL = 24
# Sweeps must first have cost this many times as much, and twice that after each failed trial.
_LEAST_PATIENCE = 3
# Or they must have cost this much, and be likely to cost that many more.
_LEAST_EVIDENCE = 200
# What was learnt fades by this factor in each step, as the stiffness may have changed. It fades
# more slowly where an iteration costs less than `_DEAR` sweeps, as going back then gains little.
_FADING, _DEAR = 0.97, 8
# Stiffness is taken to last for these fractions of the run. Giving up cannot be undone as a trial
# can, so it waits for a far worse outlook.
_OUTLOOK, _OUTLOOK_WITH_FACTORS, _OUTLOOK_TO_GIVE_UP = 1 / 30, 1 / 2, 1e-4
# A mode that slows the sweeps leaves about 10⁻³ of its amplitude in the highest coefficient. Below
# this, it is too faint to be what the solution consists of. Factors are cheap to try on less.
_FAINT, _FAINT_WITH_FACTORS = 1e-5, 1e-4
# A step that just meets `rtol` has a highest coefficient of about this times its root.
_ROOM = 0.1
# The rest of a step costs about this many sweeps.
_OVERHEAD = 3
# If a first step is rejected, or sweeps fail from rest, on less than these fractions of the run,
# the dearer method tries up to `_LONG_LOOK` of it.
_SHORT_START, _SHORT_FROM_REST, _LONG_LOOK = 5e-5, 1 / 500, 64 / 500


class Policy(NamedTuple):
    """`price` is the cost of an iteration in a trial. `horizon` is the time over which sweeps are
    likely to go on at their present cost. Modes below `faint` may be stepped over."""

    price: float
    horizon: Array
    faint: Array | float
    fading: float = _FADING

    @classmethod
    def of(cls, price: float, duration: Array, rtol: Array, gives_up: bool) -> "Policy":
        outlook = _OUTLOOK_TO_GIVE_UP if gives_up else _OUTLOOK
        return cls(price, outlook * duration, jnp.minimum(rtol, _FAINT))

    @classmethod
    def with_factors(cls, prices: Prices, duration: Array, rtol: Array, stages: int) -> "Policy":
        # A trial must afford new factors for each of its growing steps.
        price = prices.iteration * (1 + prices.renewal / 6)
        fading = 1 - (1 - _FADING) * min(1, prices.iteration / _DEAR) ** 2
        # The highest coefficient of a step that could grow enough to pay for its iterations.
        roomy = _ROOM * rtol ** (stages / (2 * stages + 1)) / prices.iteration**stages
        faint = jnp.clip(roomy, jnp.minimum(rtol, _FAINT), _FAINT_WITH_FACTORS)
        return cls(price, _OUTLOOK_WITH_FACTORS * duration, faint, fading)


class Stiffness(NamedTuple):
    """`credit` is what held-back sweeps have cost, as a negative number; or once it is positive,
    what the dearer method may still lose. `rate` is the cost of sweeps for each unit of time."""

    credit: PerLane
    patience: PerLane
    rate: PerLane

    @classmethod
    def start(cls, zero: PerLane) -> "Stiffness":
        return cls(zero, zero + _LEAST_PATIENCE, zero)

    @property
    def is_stiff(self) -> Bool[Array, "*lanes"]:
        return self.credit > 0

    def look_ahead(
        self, taken: PerLane, duration: Array, has_failed: Array, is_at_rest: Array | bool
    ) -> tuple[Bool[Array, "*lanes"], PerLane]:
        """Whether to try a long step after a short start that `has_failed`, and its length.

        Only a long step shows what size a stiff entry is starting towards.
        """
        short = jnp.where(is_at_rest, _SHORT_FROM_REST, _SHORT_START)
        is_untried = ~self.is_stiff & (self.patience <= _LEAST_PATIENCE)
        return has_failed & is_untried & (taken < short * duration), _LONG_LOOK / short * taken

    def after(
        self,
        cost: PerLane,
        taken: PerLane,
        accepted: Array,
        held_back: Array,
        stuck: Array,
        policy: Policy,
    ) -> "Stiffness":
        allowance, stiff, cost = _TRIAL * policy.price, self.is_stiff, cost + _OVERHEAD
        waited = jnp.minimum(self.credit + jnp.where(held_back, -cost, cost), 0)
        due = self.patience * allowance
        is_urgent = (self.rate * policy.horizon > due) & (waited < -_LEAST_EVIDENCE)
        waited = jnp.where((waited < -due) | is_urgent | stuck, allowance, waited)
        left = jnp.clip(self.credit + accepted * self.rate * taken - cost, 0, allowance)
        patience = jnp.where(left > 0, _FADING * self.patience, 2 * self.patience)
        # A rejected step has covered no time, so it tells the rate only if nothing else has.
        is_stale = stiff | (held_back & ~accepted & (self.rate > 0))
        return Stiffness(
            jnp.where(stiff, left, waited),
            jnp.where(stiff, jnp.maximum(patience, _LEAST_PATIENCE), self.patience),
            jnp.where(is_stale, policy.fading * self.rate, cost / nonzero(taken)),
        )
