"""What the step loop remembers of the conditions, and its verdict on each solved step."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..arrays import epsilon, nonzero
from ..stacked import PerLane
from ..status import MAX_STEPS
from ..tracing.control import select
from .crossings import Course, Flags, PerEvent

# A step in doubt is followed by one this much shorter. The limit then grows with each step.
_SHORTER, _LONGER = 1 / 3, 2
# So many shorter steps show any motion away from a zero that the precision can hold.
_PATIENCE = 48
# The tangent at the end of a step finds a root that is within this fraction of the step.
_NEAR = 1e-2
# Steps of no more than this many times the shortest make no headway.
_FEW = 16


def any_of(flags: Flags) -> Bool[Array, "*lanes"]:
    return functools.reduce(jnp.logical_or, jnp.unstack(flags))


class Sides(NamedTuple):
    """The `sign` that each condition last had, or 0 if it has had none.

    One that was left at zero may lie on the other side by up to its `band`. If a reset or the start
    left it there, it must be seen on its own side before it can change sign. That is looked for
    with as many shorter steps as it has `patience`.
    """

    sign: PerEvent
    band: PerEvent
    patience: Int[Array, "events *lanes"]

    @classmethod
    def of(cls, value: PerEvent, noise: PerEvent, heading: PerEvent) -> "Sides":
        """A condition that is zero is on the side for which it is `heading`."""
        is_zero = jnp.abs(value) <= noise
        sign, band = jnp.where(is_zero, heading, jnp.sign(value)), 2 * jnp.abs(value)
        return cls(sign, jnp.where(is_zero, band, 0), is_zero * np.int32(_PATIENCE))


class Findings(NamedTuple):
    """A step has `passed` some events. If one is inside it, or it `is_doubtful`, it `is_undone`.
    Otherwise they have `fired`, this fraction of the step `beyond` its end.

    A step that `is_forced` stands in doubt, as none could be shorter. Conditions that are `stuck`
    have not left their zero as they should. `roots` are fractions of the step, and `sides` are
    those at its end.
    """

    is_undone: Bool[Array, "*lanes"]
    is_doubtful: Bool[Array, "*lanes"]
    is_forced: Bool[Array, "*lanes"]
    stuck: Flags
    passed: Flags
    fired: Flags
    roots: PerEvent
    beyond: PerLane
    sides: Sides


class Watch(NamedTuple):
    """The next step is no longer than `longest`, nor than the `aim` at the events that are `due`.

    After a step that fell short of them, `slack` is its noise: no more digits can be had.
    `crawling` counts the steps in a row, since the last event, at a pace too slow to end the run.
    """

    sides: Sides
    due: Flags
    counts: Int[Array, "events *lanes"]
    aim: PerLane
    slack: PerEvent
    longest: PerLane
    crawling: Int[Array, "*lanes"]

    @classmethod
    def start(cls, sides: Sides) -> "Watch":
        none, never = jnp.zeros_like(sides.patience), jnp.full_like(sides.sign[0], jnp.inf)
        return cls(sides, none > 0, none, never, jnp.zeros_like(sides.band), never, none[0])

    def judge(
        self,
        course: Course,
        directions: np.ndarray,
        solved: Bool[Array, "*lanes"],
        is_shortest: Bool[Array, "*lanes"],
        reach: PerLane | None,
    ) -> Findings:
        """An event that is due may fire within the fraction `reach` of the step from its end."""
        (sign, band, patience), end = self.sides, course.end
        is_clear = jnp.abs(end) > jnp.maximum(course.noise, band)
        changed, is_leaving = is_clear & (sign * end < 0), patience > 0
        stuck = solved & changed & is_leaving
        # One that begins just past zero may go on, and be back by the end.
        deepest, first = jnp.minimum(sign * course.low, sign * course.high), course.coefficients[0]
        dips = ~changed & (deepest < jnp.minimum(sign * first, -band) - 2 * course.noise)
        doubts = solved & any_of(~course.is_simple | stuck | dips)
        is_forced = doubts & (is_shortest | any_of(stuck & (patience == 1)))
        is_doubtful = doubts & ~is_forced
        counts = solved & ~is_doubtful & ~is_leaving & (sign != 0) & (directions * sign <= 0)

        arrives = self.due | (course.is_steep & (sign * course.slope < 0))
        is_there, beyond = (jnp.abs(end) <= course.noise) & arrives, -end / nonzero(course.slope)
        is_near = jnp.zeros_like(is_there)
        if reach is not None:
            is_near = self.due & (jnp.abs(beyond) < jnp.minimum(reach, _NEAR))
        is_there |= is_near
        roots = course.roots(sign, counts & changed & ~is_there)
        is_there |= changed & (is_shortest | (roots >= 1 - 2 * epsilon(end)))
        passed = counts & (changed | is_there)
        is_undone = is_doubtful | any_of(passed & ~is_there)
        fired = passed & ~is_undone
        sides = Sides(
            jnp.where(passed, -sign, jnp.where(is_clear, jnp.sign(end), sign)),
            jnp.where(passed, 2 * jnp.maximum(sign * end, 0), jnp.where(is_clear, 0, band)),
            jnp.where(is_clear, 0, patience),
        )
        roots = jnp.where(passed, jnp.where(is_there, 1, roots), 1 + beyond)
        off = functools.reduce(jnp.add, jnp.unstack(jnp.where(fired & is_near, beyond, 0)))
        found = Findings(is_undone, is_doubtful, is_forced, stuck, passed, fired, roots, off, sides)
        return lax.optimization_barrier(found)

    def after(
        self, found: Findings, noise: PerEvent, length: PerLane, shortest: PerLane, duration: Array
    ) -> "Watch":
        """The watch after a solved step of this `length`."""
        is_short = (found.roots >= 1) & (found.roots < 1 + _NEAR) & ~any_of(found.fired)
        due = jnp.where(found.is_undone, found.passed, self.due & is_short)
        aims = jnp.where(due, length * (found.roots - ~found.is_undone), jnp.inf)
        grows = ~found.is_undone & (self.aim == jnp.inf)
        longest = jnp.where(grows, _LONGER * self.longest, self.longest)
        longest = jnp.where(
            found.is_doubtful, jnp.maximum(_SHORTER * length, shortest / 2), longest
        )
        waiting = self.sides._replace(patience=self.sides.patience - found.stuck)
        crawls = (longest < jnp.maximum(duration / MAX_STEPS, _FEW * shortest)) & ~any_of(
            found.fired
        )
        return Watch(
            select(found.is_undone, waiting, found.sides),
            due,
            self.counts + found.fired,
            functools.reduce(jnp.minimum, jnp.unstack(aims)),
            jnp.where(due, jnp.where(found.is_undone, self.slack, noise), 0),
            longest,
            jnp.where(crawls, self.crawling + 1, 0),
        )
