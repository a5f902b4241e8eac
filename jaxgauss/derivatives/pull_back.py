"""The adjoint of one step, and of what was saved from it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import is_known
from ..dynamics import Model
from ..events.event import Event
from ..events.jump import Hit, jump
from ..integrate.control import Span
from ..integrate.curve import Curve
from ..integrate.observers import gaps_passed, read_at_end_of
from ..integrate.problem import Path, Problem
from ..integrate.stepping import Segment, Stepper
from ..integrate.work import Work
from ..solvers.base import Step
from ..solvers.inverses import Linear
from ..stacked import Stacked, State
from ..tracing.control import anywhere, highest
from .implicit import Linearised, attach, residual, shifted

Remark = TypeVar("Remark")


class Record(NamedTuple):
    """What the adjoint needs to know of a pass, besides its unknowns. See `Segment`."""

    span: Span
    gap: Int[Array, "*lanes"]
    y: State
    scale: State | None

    @classmethod
    def of(cls, segment: Segment) -> "Record":
        return cls(segment.span, segment.gap, segment.curve.y, segment.scale)


class Total(NamedTuple):
    """The cotangents of the state and the work before a step; and the gradient so far, in the
    model, in the times of the grid and in the events."""

    state: State
    work: Work | None
    model: Model
    times: Float[Array, " gaps+1"] | None
    events: tuple[Event, ...]


def add_at_gap(times: Array, gap: Array, change: Array) -> Array:
    return lax.dynamic_update_slice(times, lax.dynamic_slice(times, [gap], [2]) + change, [gap])


@dataclasses.dataclass(frozen=True)
class PullBack:
    """`wanted` is like the problem, with None for the arrays that need no gradient."""

    stepper: Stepper
    wanted: Problem
    cotangent: Path

    @property
    def model(self) -> Model:
        return self.wanted.system, self.wanted.inputs

    def start(self) -> Total:
        work = self.cotangent.work
        counts = self.stepper.has_work and not (is_known(work) and not work.any())
        times = None if self.wanted.ts is None else self.stepper.grid.times
        parts = self.stepper.problem.y0, work[0] if counts else None, self.model, times
        return Total(*jax.tree.map(jnp.zeros_like, (*parts, self.wanted.events)))

    def step_of(self, record: Record, model: Model, y: State, ends: Array) -> Step:
        stepper, dynamics = self.stepper, self.stepper.dynamics.with_model(model)
        ends = lax.stop_gradient(ends) if self.wanted.ts is None else ends
        step = stepper.step_at(dynamics, ends, record.span, y)
        return stepper.control.for_derivative(step, record.scale)

    def __call__(
        self,
        total: Total,
        record: Record,
        unknowns: Stacked,
        workspace: object,
        solve: Callable[[Linearised, Linear, Stacked], tuple[Stacked, Remark]],
    ) -> tuple[Total, Remark]:
        """The total before the step, and what `solve` says besides its solution."""
        stepper, span = self.stepper, record.span
        point = self.model, record.y, stepper.ends(span)
        step = self.step_of(record, *point)
        if stepper.attach is not None:
            unknowns = step.unknowns(attach(step, step.increments(unknowns), workspace)[1])

        def curve_of(point: tuple, x: Stacked) -> Curve:
            at = self.step_of(record, *point)
            increments, nothing = at.increments(x), jnp.zeros((2, *at.h.shape), x.dtype)
            if total.work is None and not stepper.balance.has_derivatives:
                return Curve(at.y, increments, at.y + increments.sum(0), nothing, nothing, None)
            curve = Curve.of(shifted(at, increments), increments, nothing, stepper.control.reads)
            return stepper.balance.finished(at, curve)

        curve, through_curve = jax.vjp(curve_of, point, unknowns)
        seed = jax.tree.map(jnp.zeros_like, curve)._replace(end=total.state)
        if total.work is not None:
            seed = seed._replace(work=total.work, done=total.work)
        seed = self._with_saved_rows(seed, record, total.work is not None)
        direct, rhs = through_curve(seed)
        _, through_step = jax.vjp(
            lambda at, x: residual(self.step_of(record, *at), x), point, unknowns
        )
        equations = Linearised(*lax.stop_gradient((step, unknowns)), workspace, transposed=True)
        solved, remark = solve(equations, lambda z: through_step(z)[1], rhs)
        implied, _ = through_step(solved)
        model, state, ends = jax.tree.map(jnp.subtract, direct, implied)
        # A lane that stood still may have been given a state at which the model is not finite.
        moved = (span.length != 0) | (record.gap > span.gap)
        return Total(
            jnp.where(moved, state, total.state),
            None if total.work is None else seed.work,
            jax.tree.map(jnp.add, total.model, model),
            None if total.times is None else add_at_gap(total.times, highest(span.gap), ends),
            total.events,
        ), remark

    def through_events(self, total: Total, hit: Hit) -> Total:
        """The total before the events at the end of a step."""
        stepper, plan = self.stepper, self.stepper.plan

        def happen(model: Model, events: tuple[Event, ...], y: State) -> tuple:
            dynamics = stepper.dynamics.with_model(model)
            events = eqx.combine(events, stepper.problem.events)
            jumped = jump(dynamics, events, hit._replace(y=y), plan.depth, plan.dense)
            return jumped.y, jumped.work, jumped.marks

        def of_row(table: Array, row: Array, fired: Array) -> Array:
            found = jnp.take_along_axis(jnp.asarray(table), row[None, None], 0, mode="clip")
            return jnp.where(fired, found[0], 0)

        def pulled() -> Total:
            (_, work, _), back = jax.vjp(happen, self.model, self.wanted.events, hit.y)
            marks = tuple(map(of_row, self.cotangent.marks, hit.rows, hit.fired))
            work = jnp.zeros_like(work) if total.work is None else total.work
            *more, state = back((total.state, work, marks))
            model, events = jax.tree.map(jnp.add, [total.model, total.events], more)
            return total._replace(state=state, model=model, events=events)

        return lax.cond(anywhere(hit.fired), pulled, lambda: total)

    def _with_saved_rows(self, seed: Curve, record: Record, with_work: bool) -> Curve:
        stepper, grid, span = self.stepper, self.stepper.grid, record.span

        def add(gap: Array, seed: Curve) -> Curve:
            def saved(curve: Curve) -> tuple[State, Work]:
                y, done = read_at_end_of(gap, stepper, span, curve)
                return y, curve.work + done

            row, is_saved = grid.row_of(gap)
            counts: Bool[Array, "*lanes"] = is_saved & (span.gap <= gap) & (gap < record.gap)
            y = jnp.where(counts, jnp.asarray(self.cotangent.ys)[row], 0)
            work = jnp.where(counts, self.cotangent.work[row], 0) if with_work else seed.work * 0
            (more,) = jax.vjp(saved, seed)[1]((y, work))
            return jax.tree.map(jnp.add, seed, more)

        return lax.fori_loop(*gaps_passed(span, record.gap, len(grid.times)), add, seed)
