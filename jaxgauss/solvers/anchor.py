"""Where the Jacobian of a nonlinear system was frozen, and when to renew it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..tracing.control import select

# Factors serve steps within this fraction of the one that they were made for.
SLACK = 0.1


class Prices(NamedTuple):
    """Roughly, the cost of an `iteration` with factors, in sweeps; and of their `renewal`, in
    such iterations."""

    iteration: float
    renewal: float


class Anchor(NamedTuple):
    """The state, the time and the step that factors are made for.

    The factors themselves are only a cache. This is part of a checkpoint, so a gradient that takes
    the steps again finds the same ones. `fresh` is the number of iterations that the first step
    took, or zero before it. `wasted` is what later ones took beyond that, over a renewal's cost.
    """

    y: Float[Array, " n"]
    t: Float[Array, ""]
    h: Float[Array, ""]
    fresh: Float[Array, ""]
    wasted: Float[Array, ""]

    @classmethod
    def at(cls, y: Array, t: Array, h: Array) -> "Anchor":
        return cls(y, t, h, jnp.zeros_like(h), jnp.zeros_like(h))

    def for_step(self, y: Array, t: Array, h: Array) -> "Anchor":
        is_stale = (self.wasted > 1) | (jnp.abs(h - self.h) > SLACK * jnp.abs(h))
        return select(is_stale, Anchor.at(y, t, h), self)

    def after(self, iterations: Array, has_served: Array, renewal: float) -> "Anchor":
        """`renewal` is the number of iterations that new factors cost."""
        fresh = jnp.where(self.fresh > 0, self.fresh, iterations)
        wasted = self.wasted + jnp.maximum(iterations - fresh, 0) / renewal
        return self._replace(fresh=fresh, wasted=jnp.where(has_served, wasted, 2))
