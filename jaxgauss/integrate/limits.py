"""When adaptive steps give up. Every attempt moves on, or counts towards one of these."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..arrays import epsilon
from ..dynamics import PerLane
from ..status import MAX_STEPS, Status
from .control import Span, status_code

# Attempts in a row at a pace that would pass the step limit. Crossing a jump takes about 60.
_PATIENCE = 1000
# The shortest step, in roundings of its place in the gap.
_ROUNDINGS = 4
# A jump lies within one shortest step. Many in a row that miss `rtol` are a singularity.
_MOST_FORCED = 8


def shortest(done: PerLane) -> PerLane:
    """The shortest step after the fraction `done` of a gap, as a fraction of that gap."""
    return epsilon(done) * jnp.maximum(_ROUNDINGS * done, epsilon(done))


def is_shortest(span: Span) -> Bool[Array, "*lanes"]:
    # The rounding of the step itself can make it a little longer.
    return span.length <= 1.5 * shortest(span.start)


class Strain(NamedTuple):
    """Attempts in a row that were too slow, and steps in a row that could be no shorter."""

    crawling: Int[Array, "*lanes"]
    forced: Int[Array, "*lanes"]

    def after(self, share: PerLane, forced: Array) -> "Strain":
        """`share` is the next step as a fraction of the whole run."""
        crawling = jnp.where(share * MAX_STEPS < 1, self.crawling + 1, 0)
        return Strain(crawling, jnp.where(forced, self.forced + 1, 0))

    def status(self, stuck: Array, finite: Array) -> Int[Array, "*lanes"]:
        """`stuck` says that the shortest step has been rejected."""
        crawls = self.crawling > _PATIENCE
        return status_code(
            ((stuck | crawls) & ~finite, Status.NOT_FINITE),
            (crawls, Status.TOO_MANY_STEPS),
            (stuck | (self.forced > _MOST_FORCED), Status.STEP_COLLAPSED),
        )
