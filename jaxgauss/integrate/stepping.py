"""The step loop: one attempt in each pass, for every solver and both kinds of control."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import epsilon
from ..dynamics import Dynamics, Stacked, State, stage_sum
from ..gauss.tableau import Tableau, tableau
from ..solvers.automatic import Automatic
from ..solvers.base import Step
from ..status import MAX_STEPS, Status
from ..tracing.control import anywhere, select
from . import progress
from .adaptive import AdaptiveSteps
from .control import Control, FixedSteps, Previous, Span
from .grid import Grid
from .problem import Path, Problem, Report, Stats

# Gives solved increments their derivatives: (step, increments, workspace) -> increments.
Attach = Callable[[Step, Stacked, Any], Stacked]


class Attempt(NamedTuple):
    """What the adjoint needs to know of a pass, besides the increments."""

    y: State
    gap: Int[Array, ""]
    span: Span
    accepted: Bool[Array, "*lanes"]


class Position(NamedTuple):
    """Lanes, and members of a `vmap`, share `gap`: those that have `arrived` wait for the rest.

    `lost` and `work_lost` are the rounding errors that compensated summation carries along.
    """

    y: State
    lost: State
    work: Float[Array, "2 *lanes"]
    work_lost: Float[Array, "2 *lanes"]
    gap: Int[Array, ""]
    arrived: Bool[Array, "*lanes"]
    alive: Bool[Array, "*lanes"]
    memory: Any
    previous: Previous
    last: Attempt
    report: Report


def make_step(dynamics: Dynamics, method: Tableau, ends: Array, span: Span, y: State) -> Step:
    width, lanes = ends[1] - ends[0], y.shape[1:]
    tolerance = jnp.full(lanes, epsilon(y), y.dtype)
    t, h = ends[0] + span.start * width, span.length * width
    return Step(dynamics, method, y, t, h, tolerance, jnp.ones(lanes, bool))


def step_work(step: Step, increments: Stacked) -> Float[Array, "2 *lanes"]:
    """The energy supplied and dissipated in a step, by its own quadrature."""
    if not step.dynamics.exchanges_energy:
        return jnp.zeros((2, *step.h.shape), step.h.dtype)
    return jnp.sum(step.weights * step.dynamics.powers(step.states(increments), step.times), axis=0)


def _compensated(total: Array, lost: Array, change: Array, moves: Array) -> tuple[Array, Array]:
    """A step of length zero leaves the total exactly as it is, so it pays nothing back."""
    repaid = jnp.where(moves, lost, 0)
    change = change + repaid
    new = total + change
    return new, lax.stop_gradient((total - new) + change + (lost - repaid))


@dataclasses.dataclass(frozen=True)
class Stepper:
    """The parts of the loop. Choices of steps see only values, never derivatives."""

    problem: Problem
    grid: Grid
    dynamics: Dynamics
    control: Control
    attach: Attach | None = None

    @classmethod
    def of(
        cls, problem: Problem, attach: Attach | None = None, derivatives: bool = False
    ) -> "Stepper":
        grid, values = Grid.of(problem), lax.stop_gradient(problem)
        parts = lax.stop_gradient(grid), tableau(problem.order, problem.y0.dtype)
        solver = values.solver or Automatic()
        if values.rtol is None:
            assert grid.counts is not None
            # A single step is one of who knows how many in the user's own loop.
            endless = problem.single_step and solver.leaks_if_stopped_early
            total = jnp.asarray(MAX_STEPS) if endless else jnp.sum(grid.counts)
            control: Control = FixedSteps(*parts, solver, total)
        else:
            smooth = problem.breakpoints is None
            control = AdaptiveSteps(*parts, solver, values.rtol, smooth, derivatives)
        return cls(problem, grid, problem.dynamics(), control, attach)

    def start(self, y: State) -> Position:
        zero, no, gap = jnp.zeros(y.shape[1:], y.dtype), jnp.zeros(y.shape[1:], bool), jnp.int32(0)
        work = jnp.stack([zero, zero])
        memory = self.control.start(*lax.stop_gradient((self.dynamics, y)))
        previous = Previous(jnp.zeros((self.control.tableau.stages, *y.shape), y.dtype), zero)
        last = Attempt(y, gap, Span(zero, zero, no), no)
        report = Report(self.grid.status, Stats.zero(zero.shape))
        alive = self.grid.status == Status.OK.value
        return Position(
            y, jnp.zeros_like(y), work, work, gap, no, alive, memory, previous, last, report
        )

    def workspace(self) -> Any:
        return self.control.workspace(lax.stop_gradient(self.dynamics))

    def unfinished(self, at: Position) -> Bool[Array, ""]:
        return anywhere(at.alive & (at.gap < self.grid.used))

    def advance(self, at: Position, workspace: Any) -> tuple[Position, Any]:
        control, active = self.control, at.alive & ~at.arrived & (at.gap < self.grid.used)
        # Idle lanes take a step of length zero, from a harmless state if they have failed.
        y = jnp.where(at.alive, at.y, 1)
        span = control.propose(at.memory, at.gap, *lax.stop_gradient((self.dynamics, y)))
        span = span._replace(length=jnp.where(active, span.length, 0))
        step = make_step(self.dynamics, control.tableau, self.grid.ends(at.gap), span, y)
        outcome, memory, workspace = control.attempt(
            at.memory, span, lax.stop_gradient(step), at.previous, workspace
        )
        accepted, stages = outcome.accepted & active, outcome.stages
        increments = solved = jnp.where(accepted, stages.increments, 0)
        if self.attach is not None:
            step = dataclasses.replace(step, h=jnp.where(accepted, step.h, 0))
            increments = self.attach(step, solved, control.main_workspace(workspace))
        moves = accepted & (step.h != 0)
        summed = _compensated(at.y, at.lost, stage_sum(increments), moves)
        y, lost = select(accepted, summed, (at.y, at.lost))
        work = at.work, at.work_lost
        if self.dynamics.exchanges_energy:
            work = select(accepted, _compensated(*work, step_work(step, increments), moves), work)

        stats = at.report.stats.plus(moves, active * stages.iterations, active * stages.matvecs)
        status = jnp.where(stats.steps > MAX_STEPS, Status.TOO_MANY_STEPS.value, outcome.status)
        status = jnp.where(active & (status != Status.OK.value), status, at.report.status)
        goes_on = (status == Status.NOT_CONVERGED.value) & (not self.problem.throw)
        alive = at.alive & ((status == Status.OK.value) | goes_on)
        arrived = at.arrived | (accepted & span.closes)
        waiting = anywhere(alive & ~arrived & (at.gap < self.grid.used))
        return Position(
            y,
            lost,
            *work,
            at.gap + ~waiting,
            arrived & waiting,
            alive,
            select(active, memory, at.memory),
            select(accepted, Previous(solved, lax.stop_gradient(step.h)), at.previous),
            Attempt(at.y, at.gap, span, accepted),
            Report(status, stats),
        ), workspace

    def save(self, path: Path, at: Position, y: State) -> Path:
        """Write `y` to the row of the gap just worked on. The last write to a row stands."""
        row = self.grid.rows[at.last.gap]
        keep = at.alive | (at.last.gap >= self.grid.used)
        ys = lax.dynamic_update_index_in_dim(path.ys, jnp.where(keep, y, jnp.nan), row, 0)
        if not self.dynamics.exchanges_energy:
            return path._replace(ys=ys)
        return Path(ys, lax.dynamic_update_index_in_dim(path.work, at.work, row, 0))

    def report_progress(self, at: Position) -> None:
        (start, end), span = self.grid.ends(at.last.gap), at.last.span
        before = start + span.start * (end - start)
        after = before + at.last.accepted * span.length * (end - start)
        progress.report(self.problem.progress, self.problem.ts, before, after)

    def run(self) -> tuple[Path, Report]:
        def one_pass(carry: tuple) -> tuple:
            at, workspace = self.advance(*carry[:2])
            self.report_progress(at)
            return at, workspace, self.save(carry[2], at, at.y)

        first = self.start(self.problem.y0), self.workspace(), Path.unreached(self.problem)
        at, _, path = lax.while_loop(lambda carry: self.unfinished(carry[0]), one_pass, first)
        return path, at.report


def for_chosen_order(problem: Problem, function: Callable[[Problem], Any]) -> Any:
    """Call `function` at the one of two orders that suits `rtol`, which may be traced."""
    variants = [dataclasses.replace(problem, orders=(order,)) for order in problem.orders]
    if len(variants) == 1:
        return function(problem)
    assert problem.rtol is not None
    branches = [jax.tree_util.Partial(function, variant) for variant in variants]
    return lax.cond(anywhere(problem.rtol < 1e-6), lambda: branches[1](), lambda: branches[0]())
