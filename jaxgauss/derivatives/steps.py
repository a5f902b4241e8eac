"""The tangent and the adjoint of the step loop."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..integrate.energy import step_work
from ..integrate.grid import Grid
from ..integrate.problem import Path, Plan, Problem
from ..integrate.stepping import Position, Stepper
from ..status import Status
from .implicit import attach
from .reversal import reverse, slots_for
from .shadow import Shadow

# The most checkpoints of the step loop. With these, 300,000 steps are each taken four times.
_CHECKPOINTS = 128


def _stepper(problem: Problem, plan: Plan, varied: Any, differentiated: bool = True) -> Stepper:
    shadow = Shadow.of(problem, plan, chosen_part(problem, varied))
    return Stepper.of(problem, plan, attach if differentiated else None, shadow)


def _unless_failed(plan: Plan, status: Array, value: Array) -> Array:
    """NaN if the steps failed that the derivative needs, which may not be those of the value."""
    gave_up = (status == Status.STEP_COLLAPSED.value) | (status == Status.TOO_MANY_STEPS.value)
    gave_up |= (status == Status.NOT_CONVERGED.value) & (plan.solver is None)
    return value * jnp.where(gave_up, jnp.nan, 1).astype(value.dtype)


def tangent(problem: Problem, plan: Plan, change: Any, varied: Any) -> Path:
    def solve(moved: Any) -> Path:
        path, report = _stepper(eqx.combine(moved, problem), plan, varied).run()
        return Path(*(_unless_failed(plan, report.status, x) for x in path))

    return jax.jvp(solve, (chosen_part(problem, change),), (change,))[1]


def chosen_part(problem: Problem, like: Any) -> Any:
    """The arrays of `problem` where `like` has arrays, and None elsewhere."""
    return jax.tree.map(
        lambda x, y: None if x is None else y, like, problem, is_leaf=lambda x: x is None
    )


def gradient_like(wanted: Any, model: Any, y0: Array, ts: Array) -> Any:
    """Assemble a gradient with the arrays that `wanted` has. Tolerances have none."""
    return dataclasses.replace(
        jax.tree.map(jnp.zeros_like, wanted),
        system=model[0],
        inputs=model[1],
        y0=None if wanted.y0 is None else y0,
        ts=None if wanted.ts is None else ts,
    )


def add_at_gap(times: Array, gap: Array, change: Array) -> Array:
    return lax.dynamic_update_slice(times, lax.dynamic_slice(times, [gap], [2]) + change, [gap])


def adjoint(problem: Problem, plan: Plan, wanted: Any, cotangent: Path, varied: Any) -> Any:
    # The forward passes carry derivatives only if this adjoint is itself differentiated.
    stepper = _stepper(problem, plan, varied or wanted, differentiated=varied is not None)
    grid, model = stepper.grid, (wanted.system, wanted.inputs)

    def pull_back(at: Position, workspace: Any, total: tuple) -> tuple:
        state, work, gradient, times = total
        (y, gap, span, accepted), alive = at.last, stepper.is_alive(at.report.status)
        saved = (at.gap > gap) & grid.saved[gap] & alive
        state = state + jnp.where(saved, cotangent.ys[grid.rows[gap]], 0)
        state = _unless_failed(plan, at.report.status, state)
        work = work + jnp.where(saved, cotangent.work[grid.rows[gap]], 0)
        span = span._replace(length=jnp.where(accepted, span.length, 0))
        y = jnp.where(accepted | alive, y, 1)
        solved = jnp.where(accepted, at.previous.increments, 0)

        def one_step(model: Any, y: Array, ends: Array) -> tuple[Array, Array]:
            system, inputs = eqx.combine(model, (problem.system, problem.inputs))
            dynamics = dataclasses.replace(stepper.dynamics, system=system, inputs=inputs)
            ends = lax.stop_gradient(ends) if wanted.ts is None else ends
            step = stepper.step_at(dynamics, ends, span, y)
            slack = stepper.control.instruct(at.memory, step).slack
            step, increments = attach(dataclasses.replace(step, slack=slack), solved, workspace)
            return increments.sum(0), step_work(step, increments)

        more, change, ends = jax.vjp(one_step, model, y, grid.ends(gap))[1]((state, work))
        state = state + jnp.where(accepted, change, 0)
        gradient = jax.tree.map(jnp.add, gradient, more)
        return workspace, (state, work, gradient, add_at_gap(times, gap, ends))

    start = stepper.start(problem.y0)
    zeros = jax.tree.map(jnp.zeros_like, (problem.y0, cotangent.work[0], model, grid.times))
    slots = slots_for(start, 1 if plan.single_step and problem.rtol is None else _CHECKPOINTS)
    state, _, gradient, times = reverse(
        stepper.advance,
        stepper.unfinished,
        pull_back,
        start,
        stepper.workspace(),
        zeros,
        slots,
        apart=start.gap,
    )
    _, through_grid = jax.vjp(
        lambda ts: Grid.of(dataclasses.replace(problem, ts=ts)).times, problem.ts
    )
    return gradient_like(wanted, gradient, state + cotangent.ys[0], through_grid(times)[0])
