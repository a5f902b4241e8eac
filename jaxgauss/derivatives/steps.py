"""The tangent and the adjoint of the step loop."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..events import marks
from ..events.stepping import EventStepper
from ..integrate.control import Span
from ..integrate.grid import Grid, entry
from ..integrate.observers import Saver
from ..integrate.problem import Path, Plan, Problem, Report
from ..integrate.stepping import Stepper
from ..solvers.base import Workspace
from ..solvers.inverses import Linear
from ..stacked import Stacked
from ..status import Status
from .implicit import Linearised, attach
from .pull_back import PullBack, Record, Total
from .reversal import reverse, slots_for
from .shadow import Shadow
from .tape import replay

# The most checkpoints of the step loop. With these, 100,000 steps are each taken three times.
_CHECKPOINTS = 512


def _stepper(problem: Problem, plan: Plan, varied: Problem, differentiated: bool) -> Stepper:
    stepper = Stepper.of(problem, plan)
    is_adaptive = problem.rtol is not None
    # Whatever moves an event changes the state from then on.
    moving = dataclasses.replace(varied, y0=problem.y0) if problem.events else varied
    shadow = Shadow.irregular(stepper, chosen_part(problem, moving)) if is_adaptive else None
    if differentiated:
        part = chosen_part(problem, varied)
        dynamics = stepper.dynamics.with_model((part.system, part.inputs))
        stepper = dataclasses.replace(stepper, attach=attach, dynamics=dynamics)
    return EventStepper.around(dataclasses.replace(stepper, watcher=shadow), plan.depth)


def _gave_up(plan: Plan, status: Array) -> Array:
    """Whether the steps failed that the derivative needs, which may not be those of the value."""
    goes_on = (status == Status.NOT_CONVERGED.value) & (plan.solver is not None)
    return (status != Status.OK.value) & (status != Status.INVALID_INPUT.value) & ~goes_on


def _unless(failed: Array, value: Array) -> Array:
    return value * jnp.where(failed, jnp.nan, 1).astype(value.dtype)


def unless_failed(plan: Plan, report: Report, path: Path) -> Path:
    return jax.tree.map(lambda x: _unless(_gave_up(plan, report.status), x), path)


def following(problem: Problem, plan: Plan, change: Problem) -> Stepper:
    """Adaptive steps that carry a first tangent along."""
    stepper = Stepper.of(problem, plan, plan.directions)
    return dataclasses.replace(
        stepper, watcher=Shadow.tangent(stepper, chosen_part(problem, change), change)
    )


def tangent_saver(stepper: Stepper) -> Saver:
    assert isinstance(stepper.watcher, Shadow)
    return Saver(stepper, stepper.watcher.y0)


def tangent(problem: Problem, plan: Plan, change: Problem, varied: Problem | None = None) -> Path:
    """`varied` marks all that is differentiated, if this tangent is differentiated again."""
    if varied is None and problem.rtol is not None and not problem.events:
        stepper = following(problem, plan, change)
        (path,), report = stepper.run(tangent_saver(stepper))
        return unless_failed(plan, report, path)

    def solve(moved: Problem) -> Path:
        stepper = _stepper(eqx.combine(moved, problem), plan, varied or change, True)
        path, _, report = marks.run(stepper)
        return unless_failed(plan, report, path)

    return jax.jvp(solve, (chosen_part(problem, change),), (change,))[1]


def chosen_part(problem: Problem, like: Problem) -> Problem:
    """The arrays of `problem` where `like` has arrays, and None elsewhere."""
    return jax.tree.map(
        lambda x, y: None if x is None else y, like, problem, is_leaf=lambda x: x is None
    )


def gradient_like(wanted: Problem, model: tuple, y0: Array, ts: Array | None) -> Problem:
    """Assemble a gradient with the arrays that `wanted` has. Tolerances have none."""
    return dataclasses.replace(
        jax.tree.map(jnp.zeros_like, wanted),
        system=model[0],
        inputs=model[1],
        y0=None if wanted.y0 is None else y0,
        ts=None if wanted.ts is None else ts,
    )


def _from_checkpoints(pull_back: PullBack) -> Total:
    """Take the steps again, and go back over them."""
    stepper, cotangent = pull_back.stepper, pull_back.cotangent
    rows = lax.broadcasted_iota(jnp.int32, cotangent.ys.shape, 0)
    counts = (cotangent.ys != 0) | (cotangent.work[:, :1] != 0) | (cotangent.work[:, 1:] != 0)
    last_wanted: Int[Array, "*lanes"] = jnp.max(jnp.where(counts, rows, 0), axis=(0, 1))

    def solve(equations: Linearised, operator: Linear, rhs: Stacked) -> tuple[Stacked, None]:
        method = equations.solve if stepper.attach is None else equations.differentiably
        return method(operator, rhs), None

    def advance(state: tuple, workspace: Workspace) -> tuple:
        at, workspace, segment = stepper.advance(state[0], workspace)
        return (at, Record.of(segment), segment.hit), workspace

    def one_step(state: tuple, workspace: Workspace, total: Total) -> tuple:
        at, record, hit = state
        # A member that failed spoils the gradient only if a row that it missed is used.
        missed = last_wanted >= entry(stepper.grid.rows, at.gap)
        total = total._replace(
            state=_unless(_gave_up(stepper.plan, at.report.status) & missed, total.state)
        )
        if hit is not None:
            total = pull_back.through_events(total, hit)
        moved = record.span.length != 0
        if record.scale is not None:
            record = record._replace(scale=jnp.where(moved, record.scale, 1))
        unknowns = jnp.where(moved, at.previous.unknowns, 0)
        return workspace, pull_back(total, record, unknowns, workspace, solve)[0]

    start = stepper.start(stepper.problem.y0)
    zero, gap = jnp.zeros_like(start.previous.h), start.gap + 0
    span = Span(gap if stepper.control.reads else jnp.int32(0), zero, zero, zero > 0)
    hit = stepper.no_hit(start) if isinstance(stepper, EventStepper) else None
    first = start, Record(span, gap, start.y, None if stepper.watcher is None else start.y), hit
    is_one_step = stepper.plan.single_step and stepper.problem.rtol is None
    return reverse(
        advance,
        lambda state: stepper.unfinished(state[0]),
        one_step,
        first,
        stepper.workspace(),
        pull_back.start(),
        slots_for(first, 1 if is_one_step else _CHECKPOINTS),
    )


def adjoint(
    problem: Problem, plan: Plan, wanted: Problem, cotangent: Path, varied: Problem | None = None
) -> Problem:
    def afresh() -> Total:
        # The forward passes carry derivatives only if this adjoint is itself differentiated.
        stepper = _stepper(problem, plan, varied or wanted, differentiated=varied is not None)
        is_wave = stepper.kind.is_wave and varied is None and not problem.events
        if is_wave and isinstance(stepper.watcher, Shadow):
            shadow = stepper.watcher.for_wave(stepper, cotangent.ys)
            stepper = dataclasses.replace(stepper, watcher=shadow)
        return _from_checkpoints(PullBack(stepper, wanted, cotangent))

    if plan.tape is None or varied is not None:
        total = afresh()
    else:
        stepper = Stepper.of(problem, plan)
        replayed, is_doubtful = replay(plan.tape, PullBack(stepper, wanted, cotangent))
        total = lax.cond(is_doubtful, afresh, lambda: replayed)
    ts = None
    if total.times is not None:
        grid_of = jax.vjp(lambda ts: Grid.of(dataclasses.replace(problem, ts=ts)).times, problem.ts)
        (ts,) = grid_of[1](total.times)
    gradient = gradient_like(wanted, total.model, total.state + cotangent.ys[0], ts)
    return dataclasses.replace(gradient, events=total.events)
