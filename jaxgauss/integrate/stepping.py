"""The step loop: one attempt in each pass, for every solver and both kinds of control."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import epsilon
from ..dynamics import Dynamics, PerLane, Stacked, State, stage_sum
from ..gauss.tableau import Tableau, tableau
from ..operators.convert import is_state_function
from ..packing import packed_loop
from ..signals import is_sampled
from ..solvers.automatic import Automatic
from ..solvers.base import Solver, Stages, Step
from ..status import MAX_STEPS, Status
from ..system.poisson import is_timed
from ..tracing.capture import shared_axes
from ..tracing.control import anywhere, select
from . import progress
from .adaptive import AdaptiveSteps, Watcher
from .control import Control, FixedSteps, Span
from .energy import exchanges_energy, solve_keeping_energy, step_work
from .grid import Grid
from .polynomial import Previous, predict
from .problem import Path, Plan, Problem, Report, Stats, dynamics_of

# Gives a solved step its derivatives: (step, increments, workspace) -> (step, increments).
Attach = Callable[[Step, Stacked, Any], tuple[Step, Stacked]]
# Rounding can make the dissipation of a step negative by this many eps of the total so far.
_ROUNDED_WORK = 1024


class Attempt(NamedTuple):
    """What the adjoint needs to know of a pass, besides the increments."""

    y: State
    gap: Int[Array, ""]
    span: Span
    accepted: Bool[Array, "*lanes"]


class Position(NamedTuple):
    """Lanes, and members of a `vmap`, share `gap`: those that have `arrived` wait for the rest.

    `lost` and `work_lost` are the rounding errors that compensated summation carries along,
    and `owed` is that of a general H.
    """

    y: State
    lost: State
    work: Float[Array, "2 *lanes"]
    work_lost: Float[Array, "2 *lanes"]
    owed: PerLane
    gap: Int[Array, ""]
    arrived: Bool[Array, "*lanes"]
    memory: Any
    previous: Previous
    last: Attempt
    report: Report


def make_step(
    dynamics: Dynamics, method: Tableau, ends: Array, span: Span, y: State, shifted: bool = False
) -> Step:
    """A `shifted` step has room for the shift that keeps a general H."""
    width, lanes = ends[1] - ends[0], y.shape[1:]
    tolerance = jnp.full(lanes, epsilon(y), y.dtype)
    t, h = ends[0] + span.start * width, span.length * width
    shift = jnp.zeros_like(y) if shifted and dynamics.system.H is not None else None
    return Step(dynamics, method, y, t, h, tolerance, jnp.ones(lanes, bool), shift=shift)


def solve_step(
    solver: Solver, step: Step, guess: Stacked, workspace: Any, owed: PerLane, lost: Any = 0
) -> tuple[Step, Stages, Any, PerLane]:
    """The step with its shift, if it has one; its stages; the workspace; and what is now owed."""
    if step.shift is None:
        return step, *solver.stages(step, guess, workspace), owed
    stages, (shift, owed) = solve_keeping_energy(solver, step, guess, workspace, owed, lost)
    return dataclasses.replace(step, shift=shift), stages, workspace, owed


def compensated(total: Array, lost: Array, change: Array, moves: Array) -> tuple[Array, Array]:
    """A step of length zero leaves the total exactly as it is, so it pays nothing back."""
    repaid = jnp.where(moves, lost, 0)
    change = change + repaid
    new = total + change
    return new, lax.stop_gradient((total - new) + change + (lost - repaid))


@dataclasses.dataclass(frozen=True)
class Stepper:
    """The parts of the loop. Choices of steps see only values, never derivatives."""

    problem: Problem
    plan: Plan
    grid: Grid
    dynamics: Dynamics
    tableau: Tableau
    solver: Solver
    control: Control
    attach: Attach | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        plan: Plan,
        attach: Attach | None = None,
        watcher: Watcher | None = None,
    ) -> "Stepper":
        grid, method = Grid.of(problem), tableau(plan.order, problem.y0.dtype)
        values, rtol, solver = lax.stop_gradient((grid, problem.rtol, plan.solver or Automatic()))
        if rtol is None:
            assert values.counts is not None
            # A single step is one of who knows how many in the user's own loop.
            endless = plan.single_step and solver.leaks_if_stopped_early
            total = jnp.asarray(MAX_STEPS) if endless else jnp.sum(values.counts)
            control: Control = FixedSteps(values, total)
        else:
            system, inputs = problem.system, problem.inputs
            searches = is_timed(system) or not (inputs is None or is_sampled(inputs))
            axes = shared_axes((system, inputs))
            control = AdaptiveSteps(values, method, solver, rtol, searches, axes, watcher)
        return cls(problem, plan, grid, dynamics_of(problem, plan), method, solver, control, attach)

    def start(self, y: State) -> Position:
        zero, no, gap = jnp.zeros(y.shape[1:], y.dtype), jnp.zeros(y.shape[1:], bool), jnp.int32(0)
        work = jnp.stack([zero, zero])
        memory = self.control.start(*lax.stop_gradient((self.dynamics, y)))
        previous = Previous(jnp.zeros((self.tableau.stages, *y.shape), y.dtype), zero)
        last = Attempt(y, gap, Span(zero, zero, no), no)
        fed = no if is_state_function(self.dynamics.system.R) else None
        report = Report(self.grid.status, Stats.zero(zero.shape), fed)
        return Position(
            y, jnp.zeros_like(y), work, work, zero, gap, no, memory, previous, last, report
        )

    def workspace(self) -> Any:
        return self.solver.workspace(lax.stop_gradient(self.dynamics), self.tableau)

    def is_alive(self, status: Array) -> Bool[Array, "*lanes"]:
        """Where nothing will raise, a step that did not converge does not end the run."""
        goes_on = (status == Status.NOT_CONVERGED.value) & (not self.plan.throw)
        return (status == Status.OK.value) | goes_on

    def unfinished(self, at: Position) -> Bool[Array, ""]:
        return anywhere(self.is_alive(at.report.status) & (at.gap < self.grid.used))

    def step_at(self, dynamics: Dynamics, ends: Array, span: Span, y: State) -> Step:
        return make_step(dynamics, self.tableau, ends, span, y, self.plan.keeps_energy)

    def advance(self, at: Position, workspace: Any) -> tuple[Position, Any]:
        control, alive, report = self.control, self.is_alive(at.report.status), at.report
        active = alive & ~at.arrived & (at.gap < self.grid.used)
        # Much depends on a few flags. Without barriers, each kernel would compute them again.
        active = lax.optimization_barrier(active)
        span = control.propose(at.memory, at.gap)
        # Idle lanes take a step of length zero, from a harmless state if they have failed.
        span = span._replace(length=jnp.where(active, span.length, 0))
        step = self.step_at(self.dynamics, self.grid.ends(at.gap), span, jnp.where(alive, at.y, 1))
        values = control.instruct(at.memory, lax.stop_gradient(step))
        guess = predict(at.previous, values)
        values, stages, workspace, owed = solve_step(
            self.solver, values, guess, workspace, *lax.stop_gradient((at.owed, at.lost))
        )
        outcome = control.judge(at.memory, span, values, stages, workspace)

        accepted = lax.optimization_barrier(outcome.accepted & active)
        increments = solved = jnp.where(accepted, stages.increments, 0)
        step = dataclasses.replace(step, shift=values.shift, slack=values.slack)
        if self.attach is not None:
            step = dataclasses.replace(step, h=jnp.where(accepted, step.h, 0))
            step, increments = self.attach(step, solved, workspace)
        moves = accepted & (values.h != 0)
        change = jnp.where(accepted, stage_sum(increments), 0)
        y, lost = compensated(at.y, at.lost, change, moves)
        work, fed = (at.work, at.work_lost), report.fed
        if exchanges_energy(self.dynamics):
            done = jnp.where(accepted, step_work(step, increments), 0)
            work = compensated(*work, done, moves)
            if fed is not None:
                fed |= self._damping_feeds(values, done, at.work)

        stats = report.stats.plus(moves, active * stages.iterations, active * stages.matvecs)
        status = jnp.where(stats.steps > MAX_STEPS, Status.TOO_MANY_STEPS.value, outcome.status)
        status = jnp.where(active & (status != Status.OK.value), status, report.status)
        arrived = at.arrived | (accepted & span.closes)
        waiting = anywhere(self.is_alive(status) & ~arrived & (at.gap < self.grid.used))
        return Position(
            y,
            lost,
            *work,
            jnp.where(accepted, owed, at.owed),
            at.gap + ~waiting,
            arrived & waiting,
            select(active, outcome.memory, at.memory),
            select(accepted, Previous(solved, values.h), at.previous),
            Attempt(at.y, at.gap, span, accepted),
            Report(status, stats, fed),
        ), workspace

    def _damping_feeds(self, step: Step, work: Array, so_far: Array) -> Bool[Array, "*lanes"]:
        noise = _ROUNDED_WORK * epsilon(work) * jnp.sum(jnp.abs(so_far), axis=0)
        return jnp.sign(step.h) * work[1] < -noise

    def save(self, path: Path, at: Position, y: State) -> Path:
        """Write `y` to the row of the gap just worked on. The last write to a row stands."""
        row = self.grid.rows[at.last.gap]
        keep = self.is_alive(at.report.status) | (at.last.gap >= self.grid.used)
        ys = lax.dynamic_update_index_in_dim(path.ys, jnp.where(keep, y, jnp.nan), row, 0)
        if not exchanges_energy(self.dynamics):
            return path._replace(ys=ys)
        return Path(ys, lax.dynamic_update_index_in_dim(path.work, at.work, row, 0))

    def report_progress(self, at: Position) -> None:
        (start, end), span = self.grid.ends(at.last.gap), at.last.span
        before = start + span.start * (end - start)
        after = before + at.last.accepted * span.length * (end - start)
        progress.report(self.plan.progress, self.problem.ts, before, after)

    def run(self) -> tuple[Path, Report]:
        def one_pass(carry: tuple) -> tuple:
            at, workspace = self.advance(*carry[:2])
            self.report_progress(at)
            return at, workspace, self.save(carry[2], at, at.y)

        at = self.start(self.problem.y0)
        first = at, self.workspace(), Path.unreached(self.problem)
        at, _, path = packed_loop(lambda c: self.unfinished(c[0]), one_pass, first, apart=at.gap)
        return path, at.report
