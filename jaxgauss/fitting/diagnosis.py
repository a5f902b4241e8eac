"""Whether a point is a minimum, and whether what it leaves unexplained is noise."""

import numpy as np
import scipy.special

from .goal import Goal
from .levenberg import Linearisation
from .objective import Objective, Point

_LAGS = 12
# How often pure noise may be mistaken for a pattern.
_FALSE_ALARMS = 1e-4


def systematic_misfit(point: Point) -> float:
    """The RMS of the part of the residuals that is correlated in time, relative to the data.

    It is zero if a portmanteau test finds no correlation. Neighbours are neighbouring
    measurements, however many missing ones lie between them.
    """
    if point.variance < 1e-12:
        return float(np.sqrt(point.variance))
    # One row for each experiment and channel, with its measurements moved to the front.
    used, rows = (
        np.moveaxis(x, 1, 2).reshape(-1, x.shape[1]) for x in (point.used, point.residuals)
    )
    rows = np.take_along_axis(rows, np.argsort(~used, axis=1, kind="stable"), axis=1)
    counts = used.sum(1)
    lags = np.arange(1, min(_LAGS, counts.max() // 3) + 1)
    if not len(lags):
        return 0.0
    products = np.array([np.sum(rows[:, k:] * rows[:, :-k], axis=1) for k in lags])
    pairs = np.maximum(counts - lags[:, None], 0)
    variances = np.sum(rows**2, axis=1) / np.maximum(counts, 1)
    scores = products / np.where(pairs * variances > 0, np.sqrt(pairs) * variances, np.inf)
    tests = np.count_nonzero(pairs)
    if scipy.special.chdtrc(tests, np.sum(scores**2)) > _FALSE_ALARMS:
        return 0.0
    return float(np.sqrt(np.abs(products).max(0).sum() / point.count))


def is_minimum(objective: Objective, point: Point) -> bool:
    """Whether the minimum is within a fraction of a standard error, or of the precision."""
    if point.variance < objective.resolution**2:
        return True
    if point.jacobian is not None:
        linear = Linearisation(objective, point, Goal(point.x, 0, 0, rough=False))
        step = linear.step(0)
        gain = linear.gain(step)
    else:
        step, gain = _steepest_descent(objective, point)
    return bool(gain <= 0.25 * point.variance or np.max(np.abs(step)) < 1e-5)


def _steepest_descent(objective: Objective, point: Point) -> tuple[np.ndarray, float]:
    """The best step down the gradient and its gain, with the curvature from a nearby point."""
    blocked = (point.gradient > 0) & (objective.lowest_step(point.x) > -1e-3)
    gradient = np.where(blocked, 0, point.gradient)
    if not gradient.any():
        return gradient, 0.0
    probe = -gradient * 1e-3 / np.max(np.abs(gradient))
    if (nearby := objective(point.x + probe, point.horizon)) is None:
        return probe, np.inf
    length = -(gradient @ probe) / np.sum((nearby.residuals - point.residuals) ** 2)
    return length * probe, float(-length * (gradient @ probe))


def conclusion(objective: Objective, point: Point, starts: int, hits: int) -> tuple[bool, str]:
    """Whether the fit has converged, and why."""
    if not is_minimum(objective, point):
        return False, (
            "The optimiser stopped short of a minimum. Raise `max_iterations`, or change the "
            "optimiser's learning rate; if the model fails just beyond these values, mark "
            "parameters `positive` or use a smaller `dt`."
        )
    misfit = systematic_misfit(point)
    if misfit < max(1e-5, 10 * objective.resolution):
        return True, "The residuals show no pattern beyond noise and the solver's error."
    found = (
        f"A systematic misfit of {100 * misfit:.2g}% of the data's variation remains, and "
        f"{hits} of {starts} starts ended here"
    )
    if misfit > (0.5 if hits > 1 else 0.1):
        return False, (
            f"{found}: this is a local minimum, or the model does not describe the data. Improve "
            "the guess, raise `restarts`, or check the model, `y0` and `observe`."
        )
    return True, f"{found}. The standard errors assume independent noise, so they are too small."
