"""Past the local minima of oscillations: a growing horizon, and restarts.

Over half a period the misfit has few minima, and the fit to each stretch predicts one twice as
long well enough to start from. A pull to the start holds what a short stretch cannot determine.
"""

import dataclasses

import numpy as np

from .diagnosis import systematic_misfit
from .goal import Goal, Minimiser
from .objective import Objective, Point
from .parameters import Values

_GROWTH = 2
# How far a guess is taken to be off, and how far restarts stray from it, as logarithms.
_DOUBT, _SCATTER = 0.5, 0.6
# A start whose cost over a stretch is this many times the best fit's is given up.
_HOPELESS = 2.0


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


def _follow(
    objective: Objective,
    minimise: Minimiser,
    start: Values,
    horizons: list[int],
    iterations: int,
    rival: Point | None,
) -> Result | None:
    """Fit ever longer stretches, unless the solve fails or `rival` is clearly better."""
    x, history = start, list[float]()
    for horizon in horizons:
        if (point := objective(x, horizon)) is None:
            return None
        pull = max(point.variance, 1e-4) / _DOUBT**2
        goal = Goal(start, pull, min(minimise.rough_iterations, iterations), rough=True)
        point = minimise(objective, point, goal, history)
        x = point.x
        if rival is not None:
            allowed = np.sum(rival.residuals[:, :horizon] ** 2) + 1e-3 * point.count
            if point.cost > _HOPELESS * allowed:
                return None
    assert point is not None
    goal = Goal(start, 0, min(2 * minimise.rough_iterations, iterations), rough=False)
    return Result(minimise(objective, point, goal, history), history)


def _is_settled(result: Result, resolution: float) -> bool:
    """Whether only noise is left, or so many starts agree that the rest is the model's fault."""
    misfit = systematic_misfit(result.point)
    return misfit < max(1e-5, 10 * resolution) or result.hits >= (3 if misfit < 0.1 else 5)


def _merge(best: Result, new: Result | None) -> Result:
    best = dataclasses.replace(best, starts=best.starts + 1)
    if new is None or new.point.cost > 1.01 * best.point.cost:
        return best
    hits = best.hits + 1 if new.point.cost > 0.99 * best.point.cost else 1
    winner = min(best, new, key=lambda result: result.point.cost)
    return dataclasses.replace(winner, starts=best.starts, hits=hits)


def search(
    objective: Objective, minimise: Minimiser, guess: Point, restarts: int, iterations: int
) -> Result:
    horizons = _horizons(objective, guess, 1)
    best = _follow(objective, minimise, guess.x, horizons, iterations, None)
    if best is None or best.point.cost > guess.cost:
        best = Result(guess, [])
    random = np.random.default_rng(0)
    for _ in range(restarts):
        if _is_settled(best, objective.resolution):
            break
        logarithms = random.normal(0, _SCATTER, objective.size)
        logarithms[objective.parameters :] = 0
        start = objective.coordinates.scaled_by(logarithms)
        horizons = _horizons(objective, guess, 2 ** random.uniform(-0.5, 2))
        best = _merge(best, _follow(objective, minimise, start, horizons, iterations, best.point))
    history = [guess.rms, *best.history]
    point = minimise(objective, best.point, Goal(guess.x, 0, iterations, rough=False), history)
    if history[-1] != point.rms:
        history.append(point.rms)
    return dataclasses.replace(best, point=point, history=history)
