"""The step loop with events: each happens at the end of a real step.

A step that passes an event is undone, and the next aims at the root. One that could hide a pair of
roots is undone too, and the next is shorter. That serves fixed and adaptive steps alike.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int
from numpy.polynomial import legendre

from ..arrays import epsilon, nonzero
from ..integrate.balance import Closing
from ..integrate.control import Span, status_code
from ..integrate.estimate import legendre_expansion
from ..integrate.grid import entry
from ..integrate.stepping import Position, Segment, Stepper, compensated
from ..integrate.work import exchanges_energy
from ..solvers.base import Workspace, mix
from ..stacked import PerLane, State
from ..status import Status
from ..tracing.control import anywhere, select
from .crossings import Course, Flags, PerEvent, gauge, searching_share
from .event import Event
from .jump import Hit, Jump, jump

# Times that differ by no more than this many roundings are the same.
_ROUNDINGS = 16
# A step in doubt is followed by one this much shorter. The limit then grows with each step.
_SHORTER, _LONGER = 1 / 3, 2
# A step that ends within this fraction of its length before a root is followed by one to the root.
_NEAR = 1e-2
# A jump or a kink of a condition leaves a few of the shortest steps in doubt, but not this many.
_MOST_FORCED = 64


class Sides(NamedTuple):
    """The `sign` that each condition last had, or 0 if it has had none.

    One that was left at zero may lie on the other side by up to its `band`. If a reset or the start
    left it there, it is `leaving`, and cannot change sign before it has been seen on its own side.
    """

    sign: PerEvent
    band: PerEvent
    leaving: Flags


class Watch(NamedTuple):
    """What the loop remembers for events.

    The next step is no longer than `longest`, nor than the `aim` at the events that are `due`.
    `forced` counts the steps that stood although they were in doubt. A fixed step has had `part` of
    it taken. A terminal event has left `reached` as the gap.

    If it `holds`, the step that was undone passed one event, which is only recorded. The run then
    goes on from `ahead`, where that step ended, so that recording changes no step.
    """

    sides: Sides
    was_reset: Flags
    due: Flags
    counts: Int[Array, "events *lanes"]
    aim: PerLane
    longest: PerLane
    forced: Int[Array, "*lanes"]
    part: PerLane | None
    reached: Int[Array, "*lanes"]
    holds: Bool[Array, "*lanes"]
    ahead: tuple[Position, Sides] | None


def _any(flags: Flags) -> Bool[Array, "*lanes"]:
    return functools.reduce(jnp.logical_or, jnp.unstack(flags))


def _least(values: PerEvent, where: Flags) -> PerLane:
    return functools.reduce(jnp.minimum, jnp.unstack(jnp.where(where, values, jnp.inf)))


def _motion(at: Position) -> Position:
    """What an undone step leaves as it was."""
    return at._replace(attempts=None, report=None, events=None)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class EventStepper(Stepper[Workspace]):
    """The events carry `depth` derivatives."""

    depth: int = 0

    @classmethod
    def around(cls, stepper: Stepper, depth: int = 0) -> Stepper:
        """The stepper itself, if its problem has no events."""
        return cls(**vars(stepper), depth=depth) if stepper.problem.events else stepper

    def _each(self, attribute: Callable[[Event], object]) -> np.ndarray:
        values = np.array([attribute(event) for event in self.problem.events])
        return values.reshape(-1, *[1] * (self.problem.y0.ndim - 1))

    @property
    def _acts(self) -> np.ndarray:
        return self._each(lambda x: x.reset is not None or x.terminal > 0)

    @property
    def _is_fixed(self) -> bool:
        return self.problem.rtol is None

    @property
    def _values(self) -> tuple:
        return lax.stop_gradient((self.dynamics, self.problem.events))

    def _resolution(self, t: PerLane) -> PerLane:
        eps = epsilon(t)
        return _ROUNDINGS * eps * (jnp.abs(t) + eps * lax.stop_gradient(self.problem.duration))

    def _gauge(self, t: PerLane, ys: list[State]) -> list[Array]:
        """Rates are those in the direction of the run."""
        (dynamics, events), ts = self._values, lax.stop_gradient(self.problem.ts)
        times, states = lax.stop_gradient((jnp.stack([t] * len(ys)), jnp.stack(ys)))
        value, noise, rate = gauge(dynamics, events, times, states, dynamics.slopes(states, times))
        return [value, noise, jnp.where(ts[-1] < ts[0], -rate, rate)]

    @staticmethod
    def _sides(value: PerEvent, noise: PerEvent, heading: PerEvent) -> Sides:
        is_zero = jnp.abs(value) <= noise
        sign = jnp.where(is_zero, heading, jnp.sign(value))
        return Sides(sign, jnp.where(is_zero, 2 * jnp.abs(value), 0), is_zero)

    def start(self, y: State) -> Position:
        at, zero = super().start(y), jnp.zeros(y.shape[1:], y.dtype)
        value, noise, rate = (x[0] for x in self._gauge(zero + self.problem.ts[0], [y]))
        sides = self._sides(value, noise, jnp.sign(jnp.nan_to_num(rate)))
        none, never = jnp.zeros(value.shape, bool), zero + jnp.inf
        watch = Watch(
            sides,
            none,
            none,
            none.astype(jnp.int32),
            never,
            never,
            at.gap + 0,
            zero if self._is_fixed else None,
            at.gap + self.grid.used,
            zero > 0,
            # The adjoint goes back over one line of steps.
            None if self.depth or self._acts.all() else (_motion(at), sides),
        )
        return at._replace(events=watch)

    def no_hit(self, at: Position) -> Hit:
        return Hit(at.events.due, at.events.counts, jnp.zeros_like(at.events.aim), at.y)

    def _shortened(self, span: Span, watch: Watch) -> tuple[Span, Bool[Array, "*lanes"]]:
        """The step within the limits of the watch, and whether they have cut it."""
        most = jnp.minimum(watch.aim, watch.longest)
        if watch.part is None:
            y = jax.ShapeDtypeStruct(self.problem.y0.shape[:1], most.dtype)
            share = searching_share(self._values[1], y)
            if share < np.inf:
                most = jnp.minimum(most, share * nonzero(lax.stop_gradient(self.problem.duration)))
        else:
            most = most / nonzero(lax.stop_gradient(self.grid.between(span.gap, span.gap + 1)))
            start, length = span.start + watch.part * span.length, (1 - watch.part) * span.length
            span = span._replace(start=start, length=length)
        length, is_cut = lax.optimization_barrier(
            (jnp.minimum(most, span.length), most < span.length)
        )
        return span._replace(length=length, closes=span.closes & ~is_cut), is_cut

    def advance(self, at: Position, workspace: Workspace) -> tuple[Position, Workspace, Segment]:
        watch: Watch = at.events
        proposed, active = self.propose(at)
        span, is_cut = self._shortened(proposed, watch)
        after, workspace, segment = self.attempt(at, workspace, span, active)
        part = None
        if watch.part is not None:
            after = after._replace(control=jnp.where(is_cut, at.control, after.control))
            part = jnp.where(is_cut, watch.part + span.length / nonzero(proposed.length), 0)

        t, h = lax.stop_gradient(self.control.interval(self.ends(span), segment.span))
        curve, resolution = lax.stop_gradient(segment.curve), self._resolution(jnp.abs(t) + abs(h))
        course = Course.of(*self._values, self.tableau, curve, t, h)
        found = self._judge(watch, course, segment.accepted, jnp.abs(h), resolution)
        stands = segment.accepted & ~found.is_undone

        # Only a step that was aimed can have missed an event that is due.
        is_aimed, beyond = watch.aim < jnp.inf, -course.end / nonzero(course.slope)
        missed = watch.due & (beyond >= 0) & (beyond < _NEAR) & ~_any(found.fired)
        due = jnp.where(found.is_undone, found.passed, missed)
        aim = _least(jnp.abs(h) * jnp.where(found.is_undone, found.roots, beyond), due)
        longest = jnp.where(stands & ~is_aimed, _LONGER * watch.longest, watch.longest)
        longest = jnp.where(found.is_doubtful, _SHORTER * jnp.abs(h), longest)
        forced = jnp.where(longest > resolution / epsilon(h) ** 0.25, 0, watch.forced)
        new = watch._replace(
            sides=select(stands, found.sides, watch.sides),
            due=jnp.where(segment.accepted, due, watch.due),
            counts=watch.counts + found.fired,
            aim=jnp.where(segment.accepted, aim, watch.aim),
            longest=jnp.maximum(longest, resolution / 2),
            forced=forced + found.is_forced,
            part=None if part is None else jnp.where(stands, part, watch.part),
        )
        motion, is_seen = select(found.is_undone, _motion(at), _motion(after)), stands
        if watch.ahead is not None:
            # Its end must be one of the grid's steps, as no `part` is kept for it.
            keeps = found.is_undone & ~is_aimed & ~(self._is_fixed & is_cut)
            keeps &= (found.passed.sum(0) == 1) & ~_any(found.passed & self._acts)
            same = ~_any(watch.due ^ (new.due | found.fired))
            resumes = watch.holds & same & _any(found.fired)
            motion, sides = select(resumes, watch.ahead, (motion, new.sides))
            new = new._replace(
                sides=sides,
                part=None if new.part is None else jnp.where(resumes, 0, new.part),
                holds=keeps | (watch.holds & same & ~resumes),
                ahead=select(keeps, (_motion(after), found.sides), watch.ahead),
            )
            is_seen = keeps | (stands & ~watch.holds)

        status = status_code(
            (_any(new.counts > self._each(lambda x: x.max_count)), Status.TOO_MANY_EVENTS),
            (found.accumulates, Status.EVENTS_ACCUMULATE),
            (found.is_undefined | (new.forced > _MOST_FORCED), Status.CONDITION_UNRESOLVED),
        )
        is_spent = active & found.is_undone & self.problem.is_spent(after.attempts)
        status = jnp.where(is_spent, Status.TOO_MANY_STEPS.value, status)
        stats = after.report.stats._replace(
            steps=jnp.where(is_seen, after.report.stats.steps, at.report.stats.steps)
        )
        report = after.report._replace(
            status=jnp.where(status > 0, status, after.report.status), stats=stats
        )
        after = motion._replace(attempts=after.attempts, report=report, events=new)
        hit = self._hit(watch, segment, found, t, h)
        segment = segment._replace(
            span=segment.span._replace(length=jnp.where(is_seen, segment.span.length, 0)),
            gap=jnp.where(is_seen, segment.gap, segment.span.gap),
            accepted=is_seen,
        )
        after, segment = self._happen(after, segment, hit, watch.sides, course.noise)
        return after, workspace, segment

    def _judge(
        self, watch: Watch, course: Course, solved: Array, length: PerLane, resolution: PerLane
    ) -> "_Findings":
        (sign, band, leaving), end, eps = watch.sides, course.end, epsilon(length)
        is_clear, is_shortest = jnp.abs(end) > jnp.maximum(course.noise, band), length <= resolution
        changed = is_clear & (sign * end < 0)
        doubts = solved & _any(~course.is_simple | (changed & leaving))
        is_doubtful = doubts & ~is_shortest
        direction = self._each(lambda x: x.direction)
        counts = solved & ~is_doubtful & ~leaving & (sign != 0) & (direction * sign <= 0)

        arrives = watch.due | (course.is_steep & (sign * course.slope < 0))
        is_there, beyond = (jnp.abs(end) <= course.noise) & arrives, jnp.zeros_like(end)
        if self._reads_records(watch):
            assert watch.ahead is not None and self.problem.rtol is not None
            # The error of the polynomial this near to its end is far below `rtol`.
            near = jnp.sqrt(self.problem.rtol) / 8 * jnp.abs(watch.ahead[0].previous.h)
            beyond = -end / nonzero(course.slope)
            is_near = watch.holds & watch.due & (jnp.abs(beyond) < _NEAR)
            is_near &= jnp.abs(beyond) * length <= near
            is_there, beyond = is_there | is_near, jnp.where(is_near, beyond, 0)
        roots = course.roots(sign, counts & changed & ~is_there)
        is_there |= changed & (is_shortest | (roots >= 1 - 2 * eps))
        passed = counts & (changed | is_there)
        is_undone = is_doubtful | _any(passed & ~is_there)
        fired = passed & ~is_undone
        new_sign = jnp.where(passed, -sign, jnp.where(is_clear, jnp.sign(end), sign))
        band = jnp.where(passed, 2 * jnp.maximum(sign * end, 0), jnp.where(is_clear, 0, band))
        is_forced = doubts & is_shortest
        found = _Findings(
            is_undone,
            is_doubtful,
            is_forced,
            is_forced & _any(changed & leaving & watch.was_reset),
            is_forced & ~jnp.isfinite(jnp.sum(0 * end, axis=0)),
            passed,
            fired,
            jnp.where(is_there, 1, roots),
            jnp.sum(jnp.where(fired, beyond, 0), axis=0),
            Sides(new_sign, band, leaving & ~is_clear),
        )
        return lax.optimization_barrier(found)

    def _reads_records(self, watch: Watch) -> bool:
        """Whether a state read just off the end of a step can be given its energy."""
        is_closed = isinstance(self.balance, Closing) and not exchanges_energy(self.dynamics)
        return is_closed and watch.ahead is not None

    def _hit(
        self, watch: Watch, segment: Segment, found: "_Findings", t: PerLane, h: PerLane
    ) -> Hit:
        curve = segment.curve
        y = curve.end
        if self._reads_records(watch):
            slope = legendre.legval(1.0, legendre_expansion(self.tableau))[None].astype(y.dtype)
            y = y + found.beyond * mix(slope, curve.increments)[0]
        return Hit(found.fired, watch.counts, t + h + found.beyond * h, y)

    def _happen(
        self, at: Position, segment: Segment, hit: Hit, old: Sides, noise: PerEvent
    ) -> tuple[Position, Segment]:
        """Record the events, reset the state, and stop."""
        arguments = self.dynamics, self.problem.events, hit, self.depth, self.plan.dense
        resets, fires = self._each(lambda x: x.reset is not None), _any(hit.fired)
        if self._acts.any():
            at, segment = self._on_saved_time(at, segment, _any(hit.fired & self._acts), hit.t)
        if self.depth or resets.any():

            def happen() -> tuple[Position, tuple]:
                jumped = jump(*arguments)
                is_reset = _any(hit.fired & resets)
                reset = self._reset(at, hit, jumped, old, noise) if resets.any() else at
                return select(is_reset, reset, at), jumped.marks

            blank = tuple(jnp.zeros((n, *fires.shape), hit.y.dtype) for n in self.mark_sizes)
            at, marks = lax.cond(anywhere(fires), happen, lambda: (at, blank))
        else:
            marks = (jnp.concatenate([hit.t[None], hit.y]),) * len(hit.fired)
        if segment.balance is not None and segment.scale is not None:
            y, nothing = lax.stop_gradient(hit.y), jnp.zeros_like(at.work)
            closed, _ = self.balance.saved(
                segment.balance, y, nothing, nothing, segment.scale, fires
            )
            marks = tuple(x.at[1 : 1 + len(y)].add(closed - y) for x in marks)
        terminal = self._each(lambda x: x.terminal)
        if terminal.any():
            stops = _any(hit.fired & (at.events.counts == terminal))
            at = at._replace(
                gap=jnp.where(stops, self.grid.used, at.gap),
                gap_before=jnp.where(stops, self.grid.used, at.gap_before),
                events=at.events._replace(reached=jnp.where(stops, at.gap, at.events.reached)),
            )
        return at, segment._replace(hit=hit, marks=marks)

    @property
    def mark_sizes(self) -> list[int]:
        size, dense = len(self.problem.y0), self.plan.dense
        return [1 + size * (1 + (dense and x.reset is not None)) for x in self.problem.events]

    def _on_saved_time(
        self, at: Position, segment: Segment, acts: Array, t: PerLane
    ) -> tuple[Position, Segment]:
        """A saved time within rounding of an event gets the state before it."""
        time = lax.stop_gradient(entry(self.grid.times, at.gap + 1))
        passes = acts & (at.gap < self.grid.used) & (jnp.abs(time - t) <= self._resolution(t))
        watch = at.events
        if self._is_fixed:
            control = jnp.where(passes, 0, at.control)
            watch = watch._replace(part=jnp.where(passes, 0, watch.part))
        else:
            control = at.control._replace(done=jnp.where(passes, 0, at.control.done))
        at = at._replace(gap=at.gap + passes, control=control, events=watch)
        return at, segment._replace(gap=segment.gap + passes)

    def _reset(self, at: Position, hit: Hit, jumped: Jump, old: Sides, noise: PerEvent) -> Position:
        (_, value), (_, own), (before, rate) = self._gauge(hit.t, [hit.y, jumped.y])
        before, rate = jnp.nan_to_num(before), jnp.nan_to_num(rate)
        noise = own + hit.fired * (noise + jnp.abs(before) * self._resolution(hit.t))
        # What a reset has brought to rest on the surface has not passed it.
        rests = jnp.abs(rate) <= epsilon(rate) ** 0.75 * jnp.abs(before)
        sides = self._sides(value, noise, jnp.where(rests, old.sign, jnp.sign(rate)))
        was_reset = hit.fired & self._each(lambda x: x.reset is not None)
        watch = at.events._replace(
            sides=sides, was_reset=was_reset | (at.events.was_reset & sides.leaving)
        )
        y, control, balance = lax.stop_gradient(jumped.y), at.control, at.balance
        if not self._is_fixed:
            control = control._replace(scale=self.control.start(self._values[0], y).scale)
        if isinstance(self.balance, Closing):
            balance = balance._replace(energy=balance.energy + jumped.gain)  # type: ignore[union-attr]
        work = compensated(at.work, at.work_compensation, jumped.work, jnp.bool_(True))
        return at._replace(
            y=jumped.y,
            compensation=None if at.compensation is None else jnp.zeros_like(y),
            work=work[0],
            work_compensation=work[1],
            control=control,
            balance=balance,
            watched=self.watcher and self.watcher.start(self, y),
            events=watch,
        )


class _Findings(NamedTuple):
    """Those of a pass. It has `passed` events at the fractions `roots`, and if it is not undone
    they have `fired`, this fraction of it `beyond` its end. `sides` are those at its end."""

    is_undone: Bool[Array, "*lanes"]
    is_doubtful: Bool[Array, "*lanes"]
    is_forced: Bool[Array, "*lanes"]
    accumulates: Bool[Array, "*lanes"]
    is_undefined: Bool[Array, "*lanes"]
    passed: Flags
    fired: Flags
    roots: PerEvent
    beyond: PerLane
    sides: Sides
