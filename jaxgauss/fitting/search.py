"""Past the local minima of oscillations: a growing horizon, and restarts.

Over half a period the misfit has few minima, and the fit to each stretch predicts a longer
one well enough to start from. A pull to the start holds what a short stretch cannot determine.
"""

import dataclasses

import numpy as np

from .diagnosis import is_explained, systematic_misfit
from .goal import Goal, Minimiser
from .objective import Objective, Point
from .parameters import Values

_GROWTH = 1.7
# How far a guess is taken to be off, and how far restarts stray from it, as logarithms.
_DOUBT, _SCATTER = 1.0, 0.7
# A start whose cost over a stretch is this many times the best fit's is given up.
_HOPELESS = 2.0
# Random starts drawn in search of one that is valid, and slow enough for the sampling.
_DRAWS = 6
# The systematic misfit with which an attempt may go on, and its growth with each start.
_TOLERATED, _RELAXATION = 0.02, 1.15


@dataclasses.dataclass(frozen=True)
class Result:
    """`hits` of the `starts` ended at `point`. `history` is that of the best of them."""

    point: Point
    history: list[float]
    starts: int = 1
    hits: int = 1


def _horizons(objective: Objective, guess: Point, stretch: float) -> list[int]:
    """Numbers of times, from about `stretch` half-periods of the fastest mode to all."""
    data = objective.data
    radians = np.max(np.abs(data.ts - data.ts[:, :1]) * guess.outcome.rate[:, None], axis=0)
    first = stretch * min(int(np.searchsorted(radians, np.pi)), data.length / 16)
    counts = np.cumsum(data.present.sum((0, 2)))
    horizon, horizons = max(first, 3), list[int]()
    # Times before the first measurement, and stretches without any, are passed over.
    skipped = int(np.argmax(counts > 0))
    while (end := skipped + round(horizon)) < 0.8 * data.length:
        if not horizons or counts[end - 1] > counts[horizons[-1] - 1]:
            horizons.append(end)
        horizon *= _GROWTH
    return [*horizons, data.length]


class _Attempt:
    """One start, on its way through ever longer stretches."""

    def __init__(self, start: Values, horizons: list[int]):
        self.start, self.x, self.horizons = start, start, horizons
        self.history: list[float] = []
        self.point: Point | None = None
        self.misfit = 0.0

    def advance(self, objective: Objective, minimise: Minimiser, iterations: int) -> None:
        """Fit the next stretch. If it cannot be solved, `point` is None."""
        self.point = point = objective(self.x, self.horizons.pop(0))
        if point is None:
            return
        iterations = min(minimise.rough_iterations, iterations)
        goal = Goal(self.start, max(point.variance, 1e-4) / _DOUBT**2, iterations, rough=True)
        self.point = minimise(objective, point, goal, self.history)
        if not self.horizons:
            goal = Goal(self.start, 0, iterations, rough=False)
            self.point = minimise(objective, self.point, goal, self.history)
        self.x, self.misfit = self.point.x, systematic_misfit(self.point)

    def is_hopeless(self, best: Result | None) -> bool:
        if self.point is None or best is None:
            return self.point is None
        rival = np.sum(best.point.residuals[:, : self.point.horizon] ** 2)
        return bool(self.point.cost > _HOPELESS * (rival + 1e-3 * self.point.count))


def _attempt(objective: Objective, guess: Point, number: int) -> _Attempt:
    """The guess; then random parameters around it, with a first stretch of random length."""
    if not number:
        return _Attempt(guess.x, _horizons(objective, guess, 1))
    random = np.random.default_rng(number)
    horizons = _horizons(objective, guess, 2 ** random.uniform(-0.5, 2))
    for _ in range(_DRAWS):
        logarithms = random.normal(0, _SCATTER, objective.size)
        logarithms[objective.parameters :] = 0
        start = objective.coordinates.scaled_by(logarithms)
        point = objective(start, horizons[0])
        if point is not None and not _may_be_aliased(objective, point):
            break
    return _Attempt(start, horizons)


def _may_be_aliased(objective: Objective, point: Point) -> bool:
    """A mode above the Nyquist frequency can pass for a slower one in the samples."""
    gaps = np.median(np.abs(np.diff(objective.data.ts, append=objective.data.ts[:, -1:])), axis=1)
    return bool(np.any(point.outcome.rate * gaps > np.pi))


def _is_settled(objective: Objective, best: Result | None) -> bool:
    """Whether only noise is left, or so many starts agree that the rest is the model's fault."""
    if best is None:
        return False
    misfit = systematic_misfit(best.point)
    if is_explained(objective, misfit) and not _may_be_aliased(objective, best.point):
        return True
    return best.hits >= (3 if misfit < 0.005 else 8)


def _merge(best: Result | None, point: Point, history: list[float]) -> Result:
    if best is None or point.cost < 0.99 * best.point.cost:
        return Result(point, history)
    return dataclasses.replace(best, hits=best.hits + (point.cost < 1.01 * best.point.cost))


def _explore(
    objective: Objective, minimise: Minimiser, guess: Point, restarts: int, iterations: int
) -> Result:
    """Long stretches are dear, so an attempt that fits badly waits while others are tried.

    What counts as bad is relaxed with each start, as the model itself may be at fault.
    """
    waiting: list[_Attempt] = []
    best, starts = None, 0
    while not _is_settled(objective, best):
        waiting.sort(key=lambda attempt: attempt.misfit)
        tolerated = _TOLERATED * _RELAXATION**starts
        if waiting and (waiting[0].misfit <= tolerated or (starts > restarts and best is None)):
            attempt = waiting.pop(0)
        elif starts <= restarts:
            attempt, starts = _attempt(objective, guess, starts), starts + 1
        else:
            break
        attempt.advance(objective, minimise, iterations)
        if attempt.horizons:
            waiting.append(attempt)
        elif attempt.point is not None:
            best = _merge(best, attempt.point, attempt.history)
        waiting = [attempt for attempt in waiting if not attempt.is_hopeless(best)]
    if best is None or best.point.cost > 1.01 * guess.cost:
        best = Result(guess, [])
    return dataclasses.replace(best, starts=starts)


def search(
    objective: Objective, minimise: Minimiser, guess: Point, restarts: int, iterations: int
) -> Result:
    objective.coarse = True
    best = _explore(objective, minimise, guess, restarts, iterations)
    objective.coarse = False
    history, point = [guess.rms, *best.history], objective(best.point.x, guess.horizon) or guess
    point = minimise(objective, point, Goal(guess.x, 0, iterations, rough=False), history)
    if history[-1] != point.rms:
        history.append(point.rms)
    return dataclasses.replace(best, point=point, history=history)
