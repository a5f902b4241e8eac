"""Optimisers that need only gradients. They step from Python, so none compiles a new solve."""

import collections
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jaxtyping import Array

from .descent import Goal, Minimiser
from .objective import Point
from .parameters import Values

_MAX_BACKTRACKS, _PAIRS = 12, 20


def _backtrack(
    goal: Goal, point: Point, step: Values, reach: Callable[[Values], Point | None], descends: bool
) -> Point | None:
    """The point after as much of `step` as can be solved, and meets Armijo's condition if it
    `descends`."""
    objective = point.objective
    for _ in range(_MAX_BACKTRACKS):
        allowed = np.clip(step, objective.lowest_step(point.x), objective.highest_step(point.x))
        slope = 2 * goal.half_gradient(point) @ allowed if descends else np.inf
        if descends and not slope < 0:
            break
        trial = reach(point.x + allowed)
        if trial is not None and goal.value(trial) < goal.value(point) + 1e-4 * slope:
            return trial
        if trial is not None or not objective.learn_signs(point.x, point.x + allowed):
            step = step / 3
    return None


class _FirstOrder(Minimiser):
    rough_iterations, iterations, restarts = 40, 3000, 0

    def has_settled(self, goal: Goal, values: list[float], best: Point) -> bool:
        """Methods with momentum overshoot and come back, so they are given longer to improve."""
        if best.variance < best.objective.resolution**2:
            return True
        worthwhile = 0.02 * goal.size(best) if goal.rough else 1e-3 * best.variance * len(best.x)
        descends = bool(np.all(np.diff(values) <= worthwhile))
        patience = (3 if goal.rough else 8) * (1 if descends else 12)
        return len(values) > patience and min(values[:-patience]) - min(values) <= worthwhile


class LimitedMemoryBFGS(_FirstOrder):
    def iterates(self, goal: Goal, point: Point) -> Iterator[Point]:
        pairs = collections.deque[Values](maxlen=_PAIRS)
        while True:
            gradient = goal.half_gradient(point)
            free = ~point.objective.is_pressed(point.x, gradient)
            gradient = gradient * free
            step = -gradient / max(np.linalg.norm(gradient), 1)
            if pairs:
                moves, changes = np.swapaxes(pairs, 0, 1)
                # SciPy's inverse starts from the identity, so the changes get the moves' size.
                scale = moves[-1] @ changes[-1] / (changes[-1] @ changes[-1])
                inverse = scipy.optimize.LbfgsInvHessProduct(moves, scale * changes)
                step = -scale * inverse.matvec(gradient) * free
            step /= max(np.max(np.abs(step) / point.objective.longest_step(point.x)), 1)
            lower = _backtrack(goal, point, step, point.moved, True)
            if lower is None:
                if not pairs:
                    return
                pairs.clear()
                continue
            pair = np.array([lower.x - point.x, goal.half_gradient(lower) * free - gradient])
            pairs += [pair] if pair[0] @ pair[1] > 0 else []
            yield (point := lower)


class _Probe:
    """The goal as Optax's line searches see it. It is infinite where the solve fails."""

    def __init__(self, goal: Goal, start: Point):
        self.goal, self.last, self.dtype = goal, start, start.objective.dtype

    def reach(self, x: Values) -> Point | None:
        # A line search has usually just been where the optimiser then steps to.
        if np.allclose(x, self.last.x, rtol=4 * np.finfo(self.dtype).eps, atol=0):
            return self.last
        with jax.disable_jit(False):
            point = self.last.moved(x)
        self.last = point or self.last
        return point

    def value_and_gradient(self, x: Array | Values) -> tuple[Array, Array]:
        value, gradient = np.inf, np.zeros(len(x))
        if (point := self.reach(np.asarray(x, float))) is not None:
            value = self.goal.value(point) / point.count
            gradient = 2 * self.goal.half_gradient(point) / point.count
        return jnp.asarray(value, self.dtype), jnp.asarray(gradient, self.dtype)


class FromOptax(_FirstOrder):
    def __init__(self, optimizer: optax.GradientTransformation):
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(
                "`optimizer` must be None or an Optax optimiser, such as `optax.adam(0.01)` or "
                f"`optax.lbfgs()`; got {optimizer!r}."
            )
        self.optimizer = optax.with_extra_args_support(optimizer)

    def iterates(self, goal: Goal, point: Point) -> Iterator[Point]:
        probe = _Probe(goal, point)
        loss = jax.custom_vjp(lambda x: probe.value_and_gradient(x)[0])
        loss.defvjp(probe.value_and_gradient, lambda gradient, cotangent: (cotangent * gradient,))
        state = self.optimizer.init(jnp.asarray(point.x, probe.dtype))
        while True:
            x = jnp.asarray(point.x, probe.dtype)
            value, gradient = probe.value_and_gradient(point.x)
            with jax.disable_jit():
                step, state = self.optimizer.update(
                    gradient, state, x, value=value, grad=gradient, value_fn=lambda x: loss(x)
                )
            reached = _backtrack(goal, point, np.asarray(step, float), probe.reach, False)
            if reached is None:
                return
            yield (point := reached)
