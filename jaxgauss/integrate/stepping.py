"""The step loop: one attempt in each pass, for every solver and both kinds of control."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import epsilon
from ..dynamics import Dynamics
from ..gauss.tableau import Tableau, any_tableau
from ..operators.convert import is_state_function
from ..packing import packed_loop
from ..solvers.automatic import FEW_UNKNOWNS, Automatic, Trial
from ..solvers.base import Solver, Step, Workspace
from ..solvers.modal import ModalStep, has_modes
from ..solvers.picard import Picard
from ..solvers.second_order import SecondOrderStep
from ..stacked import PerLane, Stacked, State, stage_sum
from ..status import MAX_STEPS, Status
from ..system import Timed
from ..system.parts import is_timed
from ..tracing.capture import shared_axes
from ..tracing.control import anywhere, as_one_function, highest, select
from .adaptive import AdaptiveSteps
from .balance import Balance, Closing, Shift, Target, balance_for
from .control import Control, Excess, FixedSteps, Memory, Span
from .curve import Curve
from .estimate import Estimator, Review
from .grid import Grid, entry
from .keeping import Keeping, is_keeping
from .polynomial import Previous, predict
from .problem import Plan, Problem, Report, Stats, dynamics_of
from .work import Work, exchanges_energy

Seen = TypeVar("Seen")
# Gives a solved step its derivatives: (step, increments, workspace) -> (step, increments).
Attach = Callable[[Step, Stacked, object], tuple[Step, Stacked]]
# Rounding can make the dissipation of a step negative by this many eps of the total so far.
_ROUNDED_WORK = 1024
# Sweeps need no more for a motion that a fit's samples resolve.
_STEPS_PER_STOP = 4
# With more states than this, a K may be so rough that a move along ∇H would strain it.
_STRUCTURE = 32


class Segment(NamedTuple):
    """A pass, as observers see it. It went through the ends of the gaps from `span.gap` up to
    `gap`. In a lane whose step does not stand, it has no length and passes none.

    With events, it has a `Hit` and the `marks` of that: see `events/jump.py`.
    """

    span: Span
    gap: Int[Array, "*lanes"]
    accepted: Bool[Array, "*lanes"]
    curve: Curve
    scale: State | None
    balance: Target | PerLane | None
    shadow: Curve | None
    hit: Any = None
    marks: tuple[Array, ...] = ()


class Observer(Protocol[Seen]):
    """Sees every pass, and has no say in the steps."""

    def start(self) -> Seen: ...

    def observe(self, seen: Seen, segment: Segment) -> Seen: ...


class Watcher(Protocol[Seen]):
    """Something besides the state that steps must resolve: see `derivatives/shadow.py`."""

    def start(self, stepper: "Stepper", y: State) -> Seen: ...

    def follow(
        self,
        stepper: "Stepper",
        seen: Seen,
        step: Step,
        increments: Stacked,
        review: Review,
        solved: Array,
        workspace: object,
    ) -> tuple[Float[Array, "3 *lanes"], Seen, Curve]:
        """Its errors over what is allowed, at the end and inside, and its cost in sweeps; and if
        the step stands, its memory and its curve."""


class Position(NamedTuple, Generic[Memory, Seen]):
    """How far each lane has come, with the memories of the control, the balance and the watcher.

    A compensation is the rounding error that compensated summation carries along. `gap_before` is
    the gap before the last pass. `events` is the `Memory` of `events/stepping.py`.
    """

    y: State
    compensation: State | None
    work: Work
    work_compensation: Work
    gap: Int[Array, "*lanes"]
    gap_before: Int[Array, "*lanes"]
    attempts: Int[Array, "*lanes"]
    control: Memory
    balance: Target | PerLane | None
    watched: Seen | None
    previous: Previous
    report: Report
    events: Any = None


def compensated(total: Array, error: Array, change: Array, moves: Array) -> tuple[Array, Array]:
    """A step of length zero leaves the total exactly as it is, so it pays nothing back."""
    repaid = jnp.where(moves, error, 0)
    change = change + repaid
    new = total + change
    return new, lax.stop_gradient((total - new) + change + (error - repaid))


def _is_structure(problem: Problem) -> bool:
    mechanics = problem.system.mechanics()
    return (
        mechanics is not None and mechanics.stiffness is not None and len(problem.y0) > _STRUCTURE
    )


def _adaptive(
    problem: Problem, plan: Plan, grid: Grid, solver: Solver, rough: bool, axes: Sequence[Hashable]
) -> AdaptiveSteps:
    system, searches, count = problem.system, plan.traits.may_pulse, len(problem.ts)
    # A linear system's defect has mean zero, and a closed energy shows its own kinks.
    has_other_kinks = is_timed(system) or any(map(is_state_function, (system.R, system.G)))
    is_plain = system.is_linear or (rough and not has_other_kinks)
    breaks = 0 if problem.breakpoints is None else len(problem.breakpoints)
    # Where something may pulse, saved times end steps, so that they can mark the pulses.
    reads = count > 2 + 1.5 * breaks and not (searches or isinstance(system.H, Timed))
    reads &= not system.is_linear or solver.when_stiff != "copes"
    reads &= plan.searching is None
    method, duration = (
        any_tableau(plan.order, problem.y0.dtype),
        lax.stop_gradient(problem.duration),
    )
    estimator = Estimator(method, not is_plain, searches, rough, duration)
    assert problem.rtol is not None
    rtol, max_dt = lax.stop_gradient((problem.rtol, problem.max_dt))
    axes = (*shared_axes((system, problem.inputs)), *axes)
    return AdaptiveSteps(grid, estimator, solver, rtol, max_dt, reads, rough, axes)


@dataclasses.dataclass(frozen=True)
class Stepper(Generic[Workspace]):
    """The parts of the loop. Choices of steps see only values, never derivatives."""

    problem: Problem
    plan: Plan
    grid: Grid
    dynamics: Dynamics
    tableau: Tableau
    kind: type[Step]
    solver: Solver[Workspace]
    control: Control
    balance: Balance
    attach: Attach | None = None
    watcher: Watcher | None = None

    @classmethod
    def of(cls, problem: Problem, plan: Plan, axes: Sequence[Hashable] = ()) -> "Stepper":
        """`axes` name further `vmap`s whose members must take the same steps."""
        grid, method = Grid.of(problem), any_tableau(plan.order, problem.y0.dtype)
        unfactorised = method.stages * len(problem.y0) if plan.is_mild else FEW_UNKNOWNS
        default: Solver = Automatic() if problem.rtol is None else Automatic(unfactorised)
        is_modal = plan.solver is None and problem.y0.ndim == 1 and has_modes(problem.system)
        # Any other stiffness shortens a wave's steps, as Newton's basis would fill the memory.
        default = cast(Solver, Picard()) if is_modal else default
        if plan.searching is not None:
            grid = grid._replace(used=lax.argmax(grid.times == grid.times[-1], 0, jnp.int32))
            spare = plan.searching.spare_steps
            if spare is not None and plan.solver is None and problem.rtol is not None:
                most = jnp.asarray(spare + _STEPS_PER_STOP * len(grid.times), problem.y0.dtype)
                most = most if problem.max_steps is None else jnp.minimum(most, problem.max_steps)
                default, problem = Picard(), dataclasses.replace(problem, max_steps=most)
        values, rtol, solver = lax.stop_gradient((grid, problem.rtol, plan.solver or default))
        counts_work = plan.searching is None or problem.system.H is not None
        dynamics = dataclasses.replace(dynamics_of(problem, plan), counts_work=counts_work)
        balance = balance_for(problem.system, plan.keeps_energy)
        if is_keeping(problem.system):
            accuracy = jnp.zeros((), problem.y0.dtype) if rtol is None else rtol
            balance = Keeping(lax.stop_gradient(dynamics), accuracy, is_adaptive=rtol is not None)
        elif rtol is not None and isinstance(balance, Shift):
            balance = Closing(lax.stop_gradient(dynamics), rtol, _is_structure(problem))
        kind: type[Step] = Step
        if is_modal or (
            plan.traits.second_order and rtol is not None and isinstance(balance, Closing)
        ):
            kind = ModalStep if is_modal else SecondOrderStep
        if rtol is None:
            assert values.counts is not None
            # A single step is one of who knows how many in the user's own loop.
            endless = plan.single_step and solver.leaks_if_stopped_early
            total = jnp.asarray(MAX_STEPS) if endless else jnp.sum(values.counts)
            control: Control = FixedSteps(values, total)
        else:
            control = _adaptive(problem, plan, values, solver, isinstance(balance, Closing), axes)
            if isinstance(solver, Automatic) and not problem.system.is_linear:
                resolvent = solver.resolvent(dynamics, method)
                prices = None if resolvent is None else resolvent.prices()
                control = dataclasses.replace(control, prices=prices)
        parts = kind, cast(Solver, solver), control, balance
        return cls(problem, plan, grid, dynamics, method, *parts)

    @property
    def is_second_order(self) -> bool:
        return self.kind is SecondOrderStep

    @property
    def has_work(self) -> bool:
        resets = any(event.reset is not None for event in self.problem.events)
        return exchanges_energy(self.dynamics) or resets

    @property
    def unknown_count(self) -> int:
        """So many entries of each increment, the last ones, are the `unknowns` of a step."""
        size = len(self.problem.y0)
        return size // 2 if self.is_second_order else size

    def _no_unknowns(self, y: State) -> Stacked:
        size = self.unknown_count if self.is_second_order else len(y)
        return jnp.zeros((self.tableau.stages, size, *y.shape[1:]), y.dtype)

    def start(self, y: State) -> Position:
        zero, none = jnp.zeros(y.shape[1:], y.dtype), jnp.zeros(y.shape[1:], jnp.int32)
        work, values = jnp.stack([zero, zero]), lax.stop_gradient((self.dynamics, y))
        energy_added = none > 0 if is_state_function(self.dynamics.system.R) else None
        return Position(
            y,
            None if isinstance(self.balance, Closing) else jnp.zeros_like(y),
            work,
            work,
            none,
            none + 0,
            none + 0,
            self.control.start(*values),
            self.balance.start(y),
            self.watcher and self.watcher.start(self, values[1]),
            Previous(self._no_unknowns(y), zero),
            Report(self.grid.status, Stats.zero(zero.shape), energy_added),
        )

    def restart(self, at: Position, y: State) -> Position:
        """The same point in time with another state, and no memory of the old one."""
        return at._replace(
            y=y,
            compensation=None if at.compensation is None else jnp.zeros_like(y),
            control=self.control.restart(at.control, y),
            balance=self.balance.start(y),
            previous=Previous(self._no_unknowns(y), at.previous.h),
        )

    def workspace(self) -> Workspace:
        return self.solver.workspace(lax.stop_gradient(self.dynamics), self.tableau)

    def is_alive(self, status: Array) -> Bool[Array, "*lanes"]:
        """Where nothing will raise, a step that did not converge does not end the run."""
        forgives = not (self.plan.throw or isinstance(self.solver, Trial))
        return (status == Status.OK.value) | ((status == Status.NOT_CONVERGED.value) & forgives)

    def _is_running(self, status: Array, gap: Array) -> Bool[Array, "*lanes"]:
        return self.is_alive(status) & (gap < self.grid.used)

    def unfinished(self, at: Position) -> Bool[Array, ""]:
        return anywhere(self._is_running(at.report.status, at.gap))

    def ends(self, span: Span) -> Float[Array, "2 *lanes"]:
        return jnp.stack([entry(self.grid.times, span.gap + i) for i in range(2)])

    def step_at(self, dynamics: Dynamics, ends: Array, span: Span, y: State) -> Step:
        t, h = self.control.interval(ends, span)
        step = self.kind.of(dynamics.during(t, h), self.tableau, t, h, y)
        return self.balance.prepare(step)

    def advance(self, at: Position, workspace: Workspace) -> tuple[Position, Workspace, Segment]:
        return self.attempt(at, workspace, *self.propose(at))

    def propose(self, at: Position) -> tuple[Span, Bool[Array, "*lanes"]]:
        """The next step, and the lanes that are to take it."""
        control, report, front = self.control, at.report, self._front(at)
        # Much depends on a few flags. Without barriers, each kernel would compute them again.
        active = lax.optimization_barrier(
            self._is_running(report.status, at.gap) & (at.gap <= front)
        )
        span = control.propose(at.control, at.gap if control.reads else front)
        # Idle lanes take a step of length zero, from a harmless state if they have failed.
        return span._replace(length=jnp.where(active, span.length, 0)), active

    def attempt(
        self, at: Position, workspace: Workspace, span: Span, active: Bool[Array, "*lanes"]
    ) -> tuple[Position, Workspace, Segment]:
        control, report = self.control, at.report
        y = jnp.where(self.is_alive(report.status), at.y, 1)
        step = self.step_at(self.dynamics, self.ends(span), span, y)

        values = control.instruct(at.control, lax.stop_gradient(step))
        guess = predict(at.previous, values)
        carried = 0.0 if at.compensation is None else at.compensation
        values, stages, workspace, balance = self.balance.solve(
            self.solver, values, guess, workspace, at.balance, carried
        )
        review = control.review(at.control, values, stages.increments)
        curve = Curve.of(values, stages.increments, at.work, control.reads)
        settled = self.balance.settle(balance, values, review, curve)
        errors, watched, shadow = None, None, None
        if self.watcher is not None and review is not None:
            solved = stages.converged & review.is_finite
            errors, watched, shadow = self.watcher.follow(
                self, at.watched, values, stages.increments, review, solved, workspace
            )
        outcome = control.judge(
            at.control, span, values, stages, review, Excess(settled.excess, errors)
        )

        accepted = lax.optimization_barrier(outcome.accepted & active)
        scale = None if review is None else review.norm.scale
        if self.attach is not None:
            step = dataclasses.replace(step, shift=values.shift, h=jnp.where(accepted, step.h, 0))
            step = control.for_derivative(step, scale)
            found = self.attach(step, jnp.where(accepted, stages.increments, 0), workspace)
            curve = Curve.of(*found, at.work, control.reads)
        curve = self.balance.finished(step, curve)
        moves, change = accepted & (values.h != 0), stage_sum(curve.increments)
        if at.compensation is None:
            assert settled.move is not None
            y, compensation = jnp.where(accepted, curve.end + settled.move, at.y), None
        else:
            change = jnp.where(accepted, change, 0)
            y, compensation = compensated(at.y, at.compensation, change, moves)
        work, energy_added = (at.work, at.work_compensation), report.energy_added
        if exchanges_energy(self.dynamics):
            done = jnp.where(accepted, curve.done, 0)
            work = compensated(*work, done, moves)
            if energy_added is not None:
                energy_added |= self._damping_feeds(values, done, at.work)

        gap, attempts = jnp.where(accepted, outcome.gap, at.gap), at.attempts + active
        spent = self.problem.is_spent(attempts) & (gap < self.grid.used)
        status = jnp.where(spent, Status.TOO_MANY_STEPS.value, outcome.status)
        if settled.status is not None:
            # Only a solved step has an end to judge.
            is_clear = (settled.status != Status.OK.value) & stages.converged
            status = jnp.where(is_clear, settled.status, status)
        if review is not None and review.energies is not None:
            singular = (at.attempts == 0) & ~jnp.isfinite(review.energies[0])
            status = jnp.where(singular, Status.INVALID_INPUT.value, status)
        status = jnp.where(active & (status != Status.OK.value), status, report.status)
        stats = report.stats.plus(moves, active * stages.iterations, active * stages.matvecs)
        after = Position(
            y,
            compensation,
            *work,
            gap,
            at.gap,
            attempts,
            select(active, outcome.memory, at.control),
            select(accepted, settled.memory, at.balance),
            select(accepted, watched, at.watched),
            select(accepted, Previous(values.unknowns(stages.increments), values.h), at.previous),
            Report(status, stats, energy_added),
        )
        span = span._replace(length=jnp.where(accepted, span.length, 0))
        gap = jnp.where(accepted, gap, span.gap)
        segment = Segment(span, gap, accepted, curve._replace(end=y), scale, after.balance, shadow)
        return after, workspace, segment

    def _front(self, at: Position) -> Int[Array, ""]:
        """Lanes, and members of a `vmap`, wait while their gap is past this one.

        It is the gap of the slowest. Those that read may be one step ahead of it.
        """
        last, running = len(self.grid.times) - 2, self._is_running(at.report.status, at.gap)
        slowest = last - highest(jnp.where(running, last - at.gap, 0))
        return slowest + highest(at.gap - at.gap_before) if self.control.reads else slowest

    def _damping_feeds(self, step: Step, work: Array, so_far: Array) -> Bool[Array, "*lanes"]:
        noise = _ROUNDED_WORK * epsilon(work) * jnp.sum(jnp.abs(so_far), axis=0)
        return jnp.sign(step.h) * work[1] < -noise

    def run(self, *observers: Observer) -> tuple[list, Report]:
        """What each observer has seen of the whole solve."""
        seen = [observer.start() for observer in observers]
        at, seen, _ = self.drive(self.start(self.problem.y0), observers, seen)
        return seen, at.report

    def drive(
        self,
        at: Position,
        observers: Sequence[Observer],
        seen: list,
        veto: Callable[[Segment], Bool[Array, "*lanes"]] | None = None,
    ) -> tuple[Position, list, Bool[Array, "*lanes"] | None]:
        """Step to the end, or until some lane gets a `veto`, which undoes that pass in all."""

        def one_pass(carry: tuple) -> tuple:
            before, workspace, seen, _ = carry
            at, workspace, segment = self.advance(before, workspace)
            vetoed = veto and veto(segment)
            if vetoed is not None:
                undone = anywhere(vetoed)
                at = select(undone, before, at)
                gap = jnp.where(undone, segment.span.gap, segment.gap)
                segment = segment._replace(gap=gap, accepted=segment.accepted & ~undone)
            seen = [x.observe(memory, segment) for x, memory in zip(observers, seen, strict=True)]
            return at, workspace, seen, vetoed

        def goes_on(carry: tuple) -> Array:
            return self.unfinished(carry[0]) & (veto is None or ~anywhere(carry[3]))

        first = at, self.workspace(), seen, veto and jnp.zeros(at.gap.shape, bool)
        loop = functools.partial(packed_loop, goes_on, one_pass)
        # A fit waits more for its compilation than for its steps.
        is_joined = self.dynamics.has_lanes and self.plan.searching is None
        at, _, seen, vetoed = (as_one_function(loop) if is_joined else loop)(first)
        return at, seen, vetoed
