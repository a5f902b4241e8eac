"""Levenberg–Marquardt with bounded steps.

A segment's residuals depend only on the parameters and on its own state. So each state is
eliminated by a small QR factorisation, and the cost is linear in the number of segments.
"""

from collections.abc import Iterator

import numpy as np
import scipy.optimize
from jaxtyping import Float

from .descent import Goal, Minimiser
from .objective import Point
from .parameters import Values

# The norm of a column of the Jacobian that counts as no effect at all.
_NO_EFFECT = 1e-4
# Rounds of damping the states whose steps are too long. What is still too long is clipped.
_ROUNDS = 6
# Each round aims this far inside the bound, and shortens a step by at most this factor.
_MARGIN, _MOST_SHORTENING = 1.1, 1e6
# Each rejection about halves the step, and this many iterations show whether a fit only crawls.
_MAX_REJECTIONS, _PATIENCE = 12, 12
# The share of the goal that a step must promise: before a longer stretch, before two starts are
# compared, and at the end, where it is a thousandth of a standard error for 1,000 samples.
_ROUGH, _COARSE, _FINE = 0.02, 5e-4, 1e-9


class Linearisation:
    """The goal near a point as a linear least-squares problem, solved a segment at a time.

    `triangles` hold each segment's columns: its state, the parameters, the residuals.
    """

    def __init__(self, goal: Goal, point: Point):
        self.objective = objective = point.objective
        self.goal, self.x = goal, point.x
        self.gradient, count = goal.half_gradient(point), objective.parameters
        jacobian = point.tamed(objective.jacobian(point))
        residuals = point.residuals.reshape(len(jacobian), -1, 1)
        columns = np.concatenate([jacobian[..., count:], jacobian[..., :count], residuals], axis=2)
        self.triangles = np.linalg.qr(columns, mode="r")
        self.states = jacobian.shape[2] - count
        squares = np.roll(np.sum(self.triangles[..., :-1] ** 2, axis=1), count, axis=1)
        # Keeps round-off from driving steps in directions that the data do not see.
        floor = objective.resolution * (np.sqrt(objective.gathered(squares)) + _NO_EFFECT)
        self.stiffness = goal.pull + floor**2

    def step(self, damping: float) -> Values:
        """The best step within the bounds, with `damping` · ‖step‖² added to the goal."""
        longest, count = self.objective.longest_step(self.x), self.objective.parameters
        lowest = np.maximum(-longest, self.objective.lowest_step(self.x))
        longest = np.minimum(longest, self.objective.highest_step(self.x))
        stiffness = self.stiffness + damping
        for _ in range(_ROUNDS):
            step, precision = self._solve(stiffness, lowest[:count], longest[:count])
            allowed = np.clip(step, lowest, longest)
            over = np.flatnonzero(step[count:] != allowed[count:]) + count
            if not len(over):
                break
            share = np.maximum(allowed[over] / step[over], 1 / _MOST_SHORTENING)
            stiffness[over] += precision[over] * (_MARGIN / share - 1)
        return allowed

    def gain(self, step: Values) -> float:
        own = np.roll(self.objective.scattered(step), self.states, axis=1)
        change = self.triangles[..., :-1] @ own[..., None]
        return float(-2 * self.gradient @ step - np.sum(change**2) - self.stiffness @ step**2)

    def _solve(self, stiffness: Values, lowest: Values, longest: Values) -> tuple[Values, Values]:
        """The step, and how firmly the problem holds each entry of the states."""
        objective, size, count = self.objective, self.states, self.objective.parameters
        roots = np.sqrt(stiffness)
        offsets = self.goal.pull * (self.x - self.goal.anchor) / roots
        rows = np.zeros((len(self.triangles), size, size + count + 1))
        # An entry that is not estimated has no column, so any weight keeps its step at zero.
        rows[:, range(size), range(size)] = objective.scattered(roots, 1)[:, count:]
        rows[..., -1] = objective.scattered(offsets)[:, count:]
        triangles = np.linalg.qr(np.concatenate([self.triangles, rows], axis=1), mode="r")
        shared = np.zeros(count)
        if self.goal.held < count:
            reduced = triangles[:, size:, size:].reshape(-1, count + 1)
            own = np.column_stack([np.diag(roots[:count]), offsets[:count]])
            shared = _bounded(np.vstack([reduced, own]), lowest, longest)
        inverses = np.linalg.inv(triangles[:, :size, :size])
        states = -inverses @ (triangles[:, :size, size:] @ np.append(shared, 1))[..., None]
        precision = 1 / np.sum(inverses**2, axis=2)
        return (
            np.append(shared, states[objective.free, 0]),
            np.append(np.zeros(count), precision[objective.free]),
        )


def _bounded(rows: Float[np.ndarray, "rows columns"], lowest: Values, longest: Values) -> Values:
    """The step within the bounds that minimises ‖rows · (step, 1)‖."""
    triangle = np.linalg.qr(rows, mode="r")[: len(lowest)]
    # The bounded solver's tolerance is absolute, so it works on a problem of size 1.
    scale = np.linalg.norm(triangle[:, -1]) or 1
    solution = scipy.optimize.lsq_linear(
        triangle[:, :-1], -triangle[:, -1] / scale, (lowest / scale, longest / scale), "bvls"
    )
    return solution.x * scale


class LevenbergMarquardt(Minimiser):
    rough_iterations, iterations, restarts = 8, 200, 40

    def iterates(self, goal: Goal, point: Point) -> Iterator[Point]:
        damping = 0.0
        while found := _improve(goal, point, damping):
            point, damping = found
            yield point

    def has_settled(self, goal: Goal, values: list[float], best: Point) -> bool:
        """Crawling along a valley that the data hardly determine changes nothing of note."""
        return len(values) > _PATIENCE and values[-_PATIENCE] - values[-1] < 0.01 * best.variance


def _corrected(goal: Goal, trial: Point, damping: float) -> Point:
    """Frequencies are known far better than the rest, so valleys are narrow and curved.

    A straight step climbs the wall, and a short second one comes back to the floor.
    """
    second = trial.moved(trial.x + Linearisation(goal, trial).step(damping))
    return min(trial, second or trial, key=goal.value)


def _improve(goal: Goal, point: Point, damping: float) -> tuple[Point, float] | None:
    """A better point, unless there is too little to gain, and the damping to go on with."""
    objective, linear, value = point.objective, Linearisation(goal, point), goal.value(point)
    share = _ROUGH if goal.rough else _COARSE if objective.coarse else _FINE
    worthwhile = share * goal.size(point)
    for _ in range(_MAX_REJECTIONS):
        step = linear.step(damping)
        expected = linear.gain(step)
        if expected <= worthwhile or np.max(np.abs(step)) < objective.resolution / 100:
            break
        trial = point.moved(point.x + step)
        if trial is None and objective.learn_signs(point.x, point.x + step):
            continue
        if trial is not None and value - goal.value(trial) < 0.25 * expected:
            trial = _corrected(goal, trial, max(damping, expected / (step @ step)))
        quality = -1 if trial is None else (value - goal.value(trial)) / expected
        if quality < 0.25:
            # About the damping that halves this step.
            damping = max(4 * damping, expected / (step @ step))
        elif quality > 0.6:
            damping /= 5
        if trial is not None and quality > 0:
            return trial, damping
        # What is left to gain may be below the solver's error.
        worthwhile = max(worthwhile, 1e-3 * point.variance)
    return None
