"""Optax's optimisers, stepped from Python so that a new one compiles no new solve."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from .goal import Goal
from .objective import Objective
from .point import Point

_MAX_HALVINGS, _MAX_BACKTRACKS = 20, 10


class _Loss:
    """The goal as a JAX function of concrete values, for line searches. Infinite on failure."""

    def __init__(self, objective: Objective, start: Point, goal: Goal):
        self.objective, self.goal, self.last = objective, goal, start

    def point(self, x: Any) -> Point | None:
        x = np.asarray(x, float)
        # A line search has usually just been where the optimiser then steps to.
        if np.allclose(x, self.last.x, rtol=4 * np.finfo(self.objective.dtype).eps, atol=0):
            return self.last
        with jax.disable_jit(False):
            point = self.objective.moved(self.last, x)
        self.last = point or self.last
        return point

    def value_and_gradient(self, point: Point | None) -> tuple[Array, Array]:
        value, gradient = np.inf, np.zeros(self.objective.size)
        if point is not None:
            value = self.goal.value(point) / point.count
            gradient = 2 * self.goal.half_gradient(point) / point.count
        return jnp.asarray(value, self.objective.dtype), jnp.asarray(gradient, self.objective.dtype)

    def function(self) -> Callable[[Array], Array]:
        loss = jax.custom_vjp(lambda x: self.value_and_gradient(self.point(x))[0])
        loss.defvjp(
            lambda x: self.value_and_gradient(self.point(x)),
            lambda gradient, cotangent: (cotangent * gradient,),
        )
        return lambda x: loss(x)

    def towards(self, point: Point, step: np.ndarray) -> Point | None:
        """The point after `step`, or after as much of it as can be solved."""
        for _ in range(_MAX_HALVINGS):
            x = point.x + np.maximum(step, self.objective.lowest_step(point.x))
            if (reached := self.point(x)) is not None:
                return reached
            if not self.objective.learn_signs(point.x, x):
                step = step / 2
        return None


class FirstOrder:
    rough_iterations, iterations = 40, 3000

    def __init__(self, optimizer: Any):
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(
                "`optimizer` must be None or an Optax optimiser, such as `optax.adam(0.01)` or "
                f"`optax.lbfgs()`; got {optimizer!r}."
            )
        self.optimizer = optax.with_extra_args_support(optimizer)

    def __call__(
        self, objective: Objective, point: Point, goal: Goal, history: list[float]
    ) -> Point:
        loss, best = _Loss(objective, point, goal), point
        function, values = loss.function(), [goal.value(point)]
        state = self.optimizer.init(jnp.asarray(point.x, objective.dtype))
        for _ in range(goal.iterations):
            value, gradient = loss.value_and_gradient(point)
            x = jnp.asarray(point.x, objective.dtype)
            with jax.disable_jit():
                step, state = self.optimizer.update(
                    gradient, state, x, value=value, grad=gradient, value_fn=function
                )
            if (reached := loss.towards(point, np.asarray(step, float))) is None:
                break
            point = reached
            best = min(best, point, key=goal.value)
            history.append(point.rms)
            values.append(goal.value(point))
            if _has_settled(values, goal, best, objective.resolution):
                break
        return best


_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_lbfgs_start, _lbfgs_update = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


class LimitedMemoryBFGS:
    """Optax's directions, compiled, with a line search that needs no compiling."""

    rough_iterations, iterations = FirstOrder.rough_iterations, FirstOrder.iterations

    def __call__(
        self, objective: Objective, point: Point, goal: Goal, history: list[float]
    ) -> Point:
        state, values = _lbfgs_start(point.x.astype(objective.dtype)), [goal.value(point)]
        for _ in range(goal.iterations):
            gradient, x = np.array([goal.half_gradient(point), point.x], objective.dtype)
            direction, state = _lbfgs_update(gradient, state, x)
            if (lower := _backtrack(objective, point, goal, -np.asarray(direction, float))) is None:
                if state.count == 1:
                    break
                state = _lbfgs_start(x)
                continue
            point = lower
            history.append(point.rms)
            values.append(goal.value(point))
            if _has_settled(values, goal, point, objective.resolution):
                break
        return point


def _backtrack(objective: Objective, point: Point, goal: Goal, step: np.ndarray) -> Point | None:
    """A point along `step` that meets Armijo's condition."""
    step = step / max(np.max(np.abs(step) / objective.longest_step(point.x)), 1)
    for _ in range(_MAX_BACKTRACKS):
        allowed = np.maximum(step, objective.lowest_step(point.x))
        if not (slope := 2 * goal.half_gradient(point) @ allowed) < 0:
            break
        trial = objective.moved(point, point.x + allowed)
        if trial is not None and goal.value(trial) < goal.value(point) + 1e-4 * slope:
            return trial
        if trial is not None or not objective.learn_signs(point.x, point.x + allowed):
            step = step / 3
    return None


def _has_settled(values: list[float], goal: Goal, best: Point, resolution: float) -> bool:
    """Methods with momentum overshoot and come back, so they are given longer to improve."""
    if best.variance < resolution**2:
        return True
    worthwhile = 0.02 * goal.size(best) if goal.rough else 1e-3 * best.variance * len(best.x)
    descends = bool(np.all(np.diff(values) <= worthwhile))
    patience = (3 if goal.rough else 8) * (1 if descends else 12)
    return len(values) > patience and min(values[:-patience]) - min(values) <= worthwhile
