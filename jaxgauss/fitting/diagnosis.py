"""Whether a point is a minimum, and whether what it leaves unexplained is noise."""

import numpy as np
import scipy.special
from jaxtyping import Float

from .goal import Goal
from .levenberg import Linearisation
from .objective import Objective, Point

_LAGS = 12
# About how often each test mistakes pure noise for a pattern.
_FALSE_ALARMS = 2e-4

# One row for each experiment and channel.
Rows = Float[np.ndarray, "series times"]


def _correlated_squares(rows: Rows, used: np.ndarray) -> float:
    """The part of the sum of squares that a portmanteau test finds correlated, or zero.

    Neighbours are neighbouring measurements, however many missing ones lie between them.
    """
    rows = np.take_along_axis(rows, np.argsort(~used, axis=1, kind="stable"), axis=1)
    counts = used.sum(1)
    lags = np.arange(1, min(_LAGS, counts.max() // 3) + 1)
    if not len(lags):
        return 0.0
    products = np.array([np.sum(rows[:, k:] * rows[:, :-k], axis=1) for k in lags])
    pairs = np.maximum(counts - lags[:, None], 0)
    variances = np.sum(rows**2, axis=1) / np.maximum(counts, 1)
    scores = products / np.where(pairs * variances > 0, np.sqrt(pairs) * variances, np.inf)
    chance = scipy.special.chdtrc(np.count_nonzero(pairs), np.sum(scores**2))
    return 0.0 if chance > _FALSE_ALARMS else float(np.abs(products).max(0).sum())


def _periodic_squares(rows: Rows, used: np.ndarray) -> float:
    """The part in peaks of the periodogram, which show a missed mode weaker than the noise."""
    peaks = np.max(np.abs(np.fft.rfft(rows, 2 * rows.shape[1])[:, 1:-1]) ** 2, axis=1, initial=0)
    significant = peaks > np.log(rows.size / _FALSE_ALARMS) * np.sum(rows**2, axis=1)
    return float(np.sum(2 * peaks[significant] / used.sum(1)[significant]))


def systematic_misfit(point: Point) -> float:
    """The RMS of the pattern in the residuals, relative to the data. Zero if they are noise."""
    used, rows = (
        np.moveaxis(x, 1, 2)[..., : point.horizon].reshape(-1, point.horizon)
        for x in (point.used, point.residuals)
    )
    squares = _correlated_squares(rows, used) or _periodic_squares(rows, used)
    return float(np.sqrt(squares / point.count))


def is_explained(objective: Objective, misfit: float) -> bool:
    """Whether a systematic misfit is small enough to be the solver's error."""
    return misfit < max(1e-5, 10 * objective.resolution)


def is_minimum(objective: Objective, point: Point) -> bool:
    """Whether the minimum is within a fraction of a standard error, or of the precision."""
    if point.variance < objective.resolution**2:
        return True
    if point.jacobian is not None:
        linear = Linearisation(objective, point, Goal(point.x, 0, 0, rough=False))
        # The linear model is not trusted for changes of more than about a percent.
        step = linear.step(point.variance / 0.01**2)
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
    if is_explained(objective, misfit):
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
