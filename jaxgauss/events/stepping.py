"""The step loop with events: each happens at the end of a real step.

A step that passes an event is undone, and the next aims at the root. One that could hide a pair of
roots is undone too, and the next is shorter. That serves fixed and adaptive steps alike.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int
from numpy.polynomial import legendre

from ..arrays import epsilon, nonzero
from ..dynamics import Dynamics
from ..integrate.balance import Closing, Target
from ..integrate.control import Span, status_code
from ..integrate.estimate import legendre_expansion
from ..integrate.grid import entry
from ..integrate.keeping import Targets
from ..integrate.norm import first_scale
from ..integrate.stepping import Position, Segment, Stepper, compensated
from ..integrate.work import exchanges_energy
from ..solvers.base import Workspace, mix
from ..stacked import PerLane, State
from ..status import Status
from ..tracing.control import anywhere, select
from .crossings import Course, Flags, PerEvent, gauge, searching_share
from .event import Event
from .jump import Hit, Jump, jump
from .watch import Findings, Sides, Watch, any_of

# Times that differ by no more than this many roundings are the same.
_ROUNDINGS = 16
# A jump or a kink of a condition takes a few hundred very short steps, but not this many.
_MOST_CRAWLING = 2000


class Place(NamedTuple):
    """What an undone step leaves as it was. A fixed step has had the fraction `part` taken."""

    at: Position
    part: PerLane | None

    @classmethod
    def of(cls, at: Position, part: PerLane | None) -> "Place":
        return cls(at._replace(attempts=None, report=None, events=None), part)  # type: ignore[arg-type]


class Memory(NamedTuple):
    """`Position.events`. A terminal event leaves the gap that the run has `reached`.

    If it `holds`, the step that was undone passed one event, which is only recorded. The run then
    goes on from `ahead`, where that step ended, so that recording changes no step.
    """

    watch: Watch
    part: PerLane | None
    was_reset: Flags
    reached: Int[Array, "*lanes"]
    holds: Bool[Array, "*lanes"]
    ahead: tuple[Place, Sides] | None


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
    def _resets(self) -> np.ndarray:
        return self._each(lambda x: x.reset is not None)

    @property
    def _acts(self) -> np.ndarray:
        return self._resets | self._each(lambda x: x.terminal > 0)

    @property
    def _values(self) -> tuple[Dynamics, tuple[Event, ...]]:
        return lax.stop_gradient((self.dynamics, self.problem.events))

    @property
    def _duration(self) -> Array:
        return nonzero(lax.stop_gradient(self.problem.duration))

    @property
    def mark_sizes(self) -> list[int]:
        size, dense = len(self.problem.y0), self.plan.dense
        return [1 + size * (1 + (dense and x.reset is not None)) for x in self.problem.events]

    def _shortest(self, t: PerLane) -> PerLane:
        eps = epsilon(t)
        return _ROUNDINGS * eps * (jnp.abs(t) + eps * self._duration)

    def _gauge(self, t: PerLane, *ys: State) -> tuple[Array, Array, Array]:
        """As `gauge`, with the rates in the direction of the run."""
        (dynamics, events), ts = self._values, self.problem.ts
        times, states = lax.stop_gradient((jnp.stack([t] * len(ys)), jnp.stack(ys)))
        value, noise, rate = gauge(dynamics, events, times, states, dynamics.slopes(states, times))
        return (
            value,
            noise,
            jnp.where(jnp.isfinite(rate), jnp.where(ts[-1] < ts[0], -rate, rate), 0),
        )

    def start(self, y: State) -> Position:
        at, zero = super().start(y), jnp.zeros(y.shape[1:], y.dtype)
        value, noise, rate = (x[0] for x in self._gauge(zero + self.problem.ts[0], y))
        # A run that begins at the event of an earlier one has the rounding of that time.
        noise += _ROUNDINGS * lax.stop_gradient(self.problem.start_error) * jnp.abs(rate)
        watch = Watch.start(Sides.of(value, noise, jnp.sign(rate)))
        part = zero if self.problem.rtol is None else None
        # An adjoint goes back over one line of steps.
        ahead = None if self.depth or self._acts.all() else (Place.of(at, part), watch.sides)
        reached = at.gap + self.grid.used
        return at._replace(events=Memory(watch, part, watch.due, reached, zero > 0, ahead))

    def no_hit(self, at: Position) -> Hit:
        watch = at.events.watch
        return Hit(watch.due, watch.counts, jnp.zeros_like(watch.aim), at.y)

    def _shortened(self, span: Span, memory: Memory) -> tuple[Span, Bool[Array, "*lanes"]]:
        """The step within the limits of the watch, and whether they have cut it."""
        aim, longest = memory.watch.aim, memory.watch.longest
        if (share := searching_share(self._values[1], self.problem.y0)) is not None:
            longest = jnp.minimum(longest, share * self._duration)
        if memory.part is not None:
            width = nonzero(lax.stop_gradient(self.grid.between(span.gap, span.gap + 1)))
            aim, longest, taken = aim / width, longest / width, memory.part * span.length
            span = span._replace(start=span.start + taken, length=span.length - taken)
        # Equal pieces leave no sliver. A hundredth of one is not worth another.
        pieces = jnp.maximum(jnp.ceil(span.length / longest - 0.01), 1)
        length, is_cut = lax.optimization_barrier(
            (jnp.minimum(aim, span.length / pieces), (aim < span.length) | (pieces > 1))
        )
        return span._replace(length=length, closes=span.closes & ~is_cut), is_cut

    def advance(self, at: Position, workspace: Workspace) -> tuple[Position, Workspace, Segment]:
        memory: Memory = at.events
        proposed, active = self.propose(at)
        span, is_cut = self._shortened(proposed, memory)
        after, workspace, segment = self.attempt(at, workspace, span, active)
        part, solved = memory.part, segment.accepted
        if part is not None:
            after = after._replace(control=jnp.where(is_cut, at.control, after.control))
            part = jnp.where(is_cut, part + span.length / nonzero(proposed.length), 0)
            part = jnp.where(solved, part, memory.part)  # type: ignore[arg-type]

        t, h = lax.stop_gradient(self.control.interval(self.ends(span), segment.span))
        (dynamics, events), length = self._values, jnp.abs(h)
        course = Course.of(dynamics, events, self.tableau, lax.stop_gradient(segment.curve), t, h)
        course = course._replace(noise=jnp.maximum(course.noise, memory.watch.slack))
        shortest, reach = self._shortest(jnp.abs(t) + length), self._reach(memory, length)
        directions = self._each(lambda x: x.direction)
        found = memory.watch.judge(course, directions, solved, length <= shortest, reach)
        watch = memory.watch.after(found, course.noise, length, shortest, self._duration)
        watch = select(solved, watch, memory.watch)
        place, new, is_seen = self._next(at, Place.of(after, part), solved, found, watch)

        is_undefined = found.is_forced & ~jnp.isfinite(jnp.sum(0 * course.end, axis=0))
        status = status_code(
            (any_of(watch.counts > self._each(lambda x: x.max_count)), Status.TOO_MANY_EVENTS),
            (found.is_forced & any_of(found.stuck & memory.was_reset), Status.EVENTS_ACCUMULATE),
            (is_undefined | (watch.crawling > _MOST_CRAWLING), Status.CONDITION_UNRESOLVED),
            (found.is_undone & self.problem.is_spent(after.attempts), Status.TOO_MANY_STEPS),
        )
        report, steps = after.report, at.report.stats.steps
        report = report._replace(
            status=jnp.where(status > 0, status, report.status),
            stats=report.stats._replace(steps=jnp.where(is_seen, report.stats.steps, steps)),
        )
        after = place._replace(attempts=after.attempts, report=report, events=new)

        y = segment.curve.end
        if reach is not None:
            slope = legendre.legval(1.0, legendre_expansion(self.tableau))[None].astype(y.dtype)
            y = y + found.beyond * mix(slope, segment.curve.increments)[0]
        segment = segment._replace(
            span=span._replace(length=jnp.where(is_seen, span.length, 0)),
            gap=jnp.where(is_seen, segment.gap, span.gap),
            accepted=is_seen,
            hit=Hit(found.fired, memory.watch.counts, t + h + found.beyond * h, y),
        )
        after, segment = self._happen(after, segment, memory.watch.sides, course.noise)
        return after, workspace, segment

    def _reach(self, memory: Memory, length: PerLane) -> PerLane | None:
        """How far off the end of a step to a recorded event its state may be read, if it can be
        given its energy there. The error of the polynomial that near is far below `rtol`."""
        balance = self.balance
        if memory.ahead is None or not isinstance(balance, Closing):
            return None
        if exchanges_energy(self.dynamics):
            return None
        whole = jnp.abs(memory.ahead[0].at.previous.h)
        return jnp.where(memory.holds, jnp.sqrt(balance.rtol) / 8 * whole / nonzero(length), 0)

    def _next(
        self, before: Position, after: Place, solved: Array, found: Findings, watch: Watch
    ) -> tuple[Position, Memory, Bool[Array, "*lanes"]]:
        """Where the run goes on, and whether observers see the step."""
        memory: Memory = before.events
        place = select(found.is_undone, Place.of(before, memory.part), after)
        is_seen = solved & ~found.is_undone
        if memory.ahead is not None:
            keeps = found.is_undone & ~any_of(memory.watch.due) & (found.passed.sum(0) == 1)
            keeps &= ~any_of(found.passed & self._acts)
            holds = memory.holds & ~any_of(memory.watch.due ^ (watch.due | found.fired))
            resumes = holds & any_of(found.fired)
            place, sides = select(resumes, memory.ahead, (place, watch.sides))
            watch, is_seen = watch._replace(sides=sides), keeps | (is_seen & ~holds)
            ahead = select(keeps, (after, found.sides), memory.ahead)
            memory = memory._replace(holds=keeps | (holds & ~resumes), ahead=ahead)
        return place.at, memory._replace(watch=watch, part=place.part), is_seen

    def _happen(
        self, at: Position, segment: Segment, old: Sides, noise: PerEvent
    ) -> tuple[Position, Segment]:
        """Record the events, reset the state, and stop."""
        hit, fires = segment.hit, any_of(segment.hit.fired)
        if self._acts.any():
            at, segment = self._on_saved_time(at, segment)

        def happen() -> tuple[Position, tuple]:
            jumped = jump(self.dynamics, self.problem.events, hit, self.depth, self.plan.dense)
            if not self._resets.any():
                return at, jumped.marks
            reset = self._reset(at, hit, jumped, old, noise)
            return select(any_of(hit.fired & self._resets), reset, at), jumped.marks

        if self.depth or self._resets.any():
            blank = tuple(jnp.zeros((n, *fires.shape), hit.y.dtype) for n in self.mark_sizes)
            at, marks = lax.cond(anywhere(fires), happen, lambda: (at, blank))
        else:
            at, marks = happen()
        if segment.balance is not None and segment.scale is not None:
            y, none = lax.stop_gradient(hit.y), jnp.zeros_like(at.work)
            closed, _ = self.balance.saved(segment.balance, y, none, none, segment.scale, fires)
            marks = tuple(
                x + jnp.pad(closed - y, [(1, len(x) - len(y) - 1)] + [(0, 0)] * fires.ndim)
                for x in marks
            )
        if (terminal := self._each(lambda x: x.terminal)).any():
            stops, end = any_of(hit.fired & (at.events.watch.counts == terminal)), self.grid.used
            at = at._replace(
                gap=jnp.where(stops, end, at.gap),
                gap_before=jnp.where(stops, end, at.gap_before),
                events=at.events._replace(reached=jnp.where(stops, at.gap, at.events.reached)),
            )
        return at, segment._replace(marks=marks)

    def _on_saved_time(self, at: Position, segment: Segment) -> tuple[Position, Segment]:
        """A saved time within rounding of an event gets the state before it."""
        hit, memory, time = segment.hit, at.events, entry(self.grid.times, at.gap + 1)
        passes = any_of(hit.fired & self._acts) & (at.gap < self.grid.used)
        passes &= jnp.abs(time - hit.t) <= self._shortest(hit.t)
        if memory.part is None:
            control = at.control._replace(done=jnp.where(passes, 0, at.control.done))
        else:
            control = jnp.where(passes, 0, at.control)
            memory = memory._replace(part=jnp.where(passes, 0, memory.part))
        at = at._replace(gap=at.gap + passes, control=control, events=memory)
        return at, segment._replace(gap=segment.gap + passes)

    def _reset(self, at: Position, hit: Hit, jumped: Jump, old: Sides, noise: PerEvent) -> Position:
        """`old` are the sides before the step, and `noise` is that of the conditions in it."""
        (_, value), (_, own), (before, rate) = self._gauge(hit.t, hit.y, jumped.y)
        landing = noise + jnp.abs(before) * self._shortest(hit.t)
        # What a reset has brought to rest on the surface has not passed it.
        rests = jnp.abs(rate) <= epsilon(rate) ** 0.75 * jnp.abs(before)
        heading = jnp.where(rests, old.sign, jnp.sign(rate))
        memory, y = at.events, lax.stop_gradient(jumped.y)
        noise = own + jnp.where(hit.fired, landing, memory.watch.sides.band)
        sides = Sides.of(value, noise, heading)
        was_reset = (hit.fired & self._resets) | (memory.was_reset & (sides.patience > 0))
        control, balance = at.control, at.balance
        if memory.part is None:
            control = control._replace(scale=first_scale(self._values[0], y))
        if isinstance(balance, Target | Targets):
            balance = balance._replace(energy=balance.energy + jumped.gain)
        work, error = compensated(at.work, at.work_compensation, jumped.work, jnp.bool_(True))
        return at._replace(
            y=jumped.y,
            compensation=None if at.compensation is None else jnp.zeros_like(y),
            work=work,
            work_compensation=error,
            control=control,
            balance=balance,
            watched=self.watcher and self.watcher.start(self, y),
            events=memory._replace(watch=memory.watch._replace(sides=sides), was_reset=was_reset),
        )
