"""Many saved times of one small system: long steps first, then a side step to each time.

A side step is a Gauss step from the start of the long step that holds its time, so it keeps the
energy. Side steps do not depend on each other, and run as lanes.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..arrays import epsilon, nonzero
from ..dynamics import TINY, Stacked, State, stage_sum
from ..packing import packed_loop
from ..solvers.base import mix
from ..solvers.picard import Picard
from ..status import Status
from ..system.poisson import is_timed
from ..tracing.capture import shared_axes
from ..tracing.control import anywhere
from .control import Span, status_code
from .energy import step_work
from .problem import Path, Plan, Problem, Report
from .stepping import Position, Stepper, solve_step

# Below this many saved times, side steps save less in a hundred solves than they take to compile.
_MANY_TIMES = 256
# Side steps are solved this many at a time, so that their stages stay in the nearest cache.
_LANES = 32


class _Long(NamedTuple):
    """A long step."""

    t: Float[Array, "*lanes"]
    h: Float[Array, "*lanes"]
    y: State
    work: Float[Array, "2 *lanes"]
    increments: Stacked


def suits(problem: Problem, plan: Plan) -> bool:
    """Where anything depends on time, saved times end steps, so that they can mark pulses."""
    small = problem.y0.ndim == 1 and len(problem.y0) <= TINY and len(problem.ts) > _MANY_TIMES
    alone = problem.inputs is None and not (is_timed(problem.system) or shared_axes(problem.system))
    return small and alone and problem.dt is None and isinstance(plan.solver, Picard | None)


def _long_steps(stepper: Stepper, ts: Array) -> tuple[_Long, Array, Report]:
    """For each saved time the step that holds it, and whether the solve got that far."""
    start, end = stepper.grid.times

    def record(at: Position, before: Position) -> _Long:
        t = start + at.last.span.start * (end - start)
        return _Long(t, at.previous.h, at.last.y, before.work, at.previous.increments)

    def one_pass(carry: tuple) -> tuple:
        before, workspace, table, first = carry
        at, workspace = stepper.advance(before, workspace)
        stepper.report_progress(at)
        # A step is filed under the first saved time that no earlier one holds.
        step = record(at, before)
        table = lax.dynamic_update_index_in_dim(table, ravel(step), first, 0)
        reach = jnp.where(at.last.span.closes, jnp.inf, jnp.abs(step.t + step.h - start))

        def holds(row: Array) -> Array:
            return at.last.accepted & (row < len(ts)) & (jnp.abs(ts[row] - start) <= reach)

        last = lax.while_loop(lambda row: anywhere(holds(row)), lambda row: row + holds(row), first)
        return at, workspace, table, last

    def ravel(step: _Long) -> Array:
        return jnp.concatenate([jnp.ones_like(ts[:1]), *map(jnp.ravel, step)])

    at = stepper.start(stepper.problem.y0)
    example = record(at, at)
    table = jnp.zeros((len(ts) + 1, len(ravel(example))), ts.dtype)
    first = at, stepper.workspace(), table, jnp.int32(0)
    at, _, table, reached = packed_loop(lambda c: stepper.unfinished(c[0]), one_pass, first, at.gap)
    rows = jnp.arange(len(ts), dtype=jnp.int32)
    owners = lax.cummax(jnp.where((table[:-1, 0] > 0) & (rows < reached), rows, 0))
    columns, parts = table[owners, 1:], []
    for x in example:
        parts.append(columns[:, : x.size].reshape(len(ts), *x.shape))
        columns = columns[:, x.size :]
    return _Long(*parts), rows < reached, at.report


def _side_steps(stepper: Stepper, long: _Long, ts: Array) -> tuple:
    """One in each lane: the states, the work, whether they converged, and their iterations."""
    method, dynamics = stepper.tableau, stepper.dynamics
    weights = jnp.broadcast_to(dynamics.weights[:, None], long.y.shape)
    dynamics = dataclasses.replace(dynamics, weights=weights)
    whole = Span(jnp.zeros_like(ts), jnp.ones_like(ts), jnp.ones(ts.shape, bool))
    step = stepper.step_at(dynamics, jnp.stack([long.t, ts]), whole, long.y)
    # No step follows these, so their errors cannot add up.
    step = dataclasses.replace(step, tolerance=4 * epsilon(ts) * whole.length)

    part = step.h / nonzero(long.h)
    polynomial = mix(method.slope_polynomial().astype(method.c.dtype), long.increments)
    nodes = method.c[:, None, None] * part - 0.5
    terms = jnp.unstack(lax.optimization_barrier(polynomial))[::-1]
    guess = (
        method.b[:, None, None] * part * functools.reduce(lambda x, term: x * nodes + term, terms)
    )
    step, stages, _, _ = solve_step(stepper.solver, step, guess, None, whole.start)
    work = long.work + step_work(step, stages.increments)
    return long.y + stage_sum(stages.increments), work, stages.converged, stages.iterations


def run(problem: Problem, plan: Plan) -> tuple[Path, Report]:
    ts = problem.ts
    stepper = Stepper.of(dataclasses.replace(problem, ts=jnp.stack([ts[0], ts[-1]])), plan)
    long, reached, report = _long_steps(stepper, ts)

    def in_lanes(x: Array) -> Array:
        padded = jnp.pad(x, [(0, -len(ts) % _LANES)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return jnp.moveaxis(padded.reshape(-1, _LANES, *x.shape[1:]), 1, -1)

    def in_rows(x: Array) -> Array:
        return jnp.moveaxis(x, -1, 1).reshape(-1, *x.shape[1:-1])[: len(ts)]

    chunks = jax.tree.map(in_lanes, (long, jnp.where(reached, ts, long.t)))
    results = lax.map(lambda chunk: _side_steps(stepper, *chunk), chunks)
    ys, work, converged, iterations = map(in_rows, results)
    failed = status_code((jnp.any(reached & ~converged), Status.NOT_CONVERGED))
    status = jnp.where(report.status == Status.OK.value, failed, report.status)
    count = jnp.sum(reached * iterations)
    stats = report.stats.plus(0, count, count * stepper.tableau.stages)
    ys = jnp.where((reached & converged)[:, None], ys, jnp.nan).at[0].set(problem.y0)
    return Path(ys, jnp.where(reached[:, None], work, 0)), report._replace(
        status=status, stats=stats
    )
