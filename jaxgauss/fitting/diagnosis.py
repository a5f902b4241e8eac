"""Whether to trust a point: whether it is a minimum, and its residuals are noise."""

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from .descent import Goal
from .levenberg import Linearisation
from .loss import deviation
from .objective import Objective, Point
from .segments import Samples

# Enough to see a swing that is sampled up to a few dozen times a period.
_LAGS = 12
# About how often each test mistakes pure noise for a pattern.
_FALSE_ALARMS = 2e-4
# Normal noise passes this many standard deviations once in 15,000 samples.
_OUTLYING = 4.0
# The fitted motion dominates a frequency where it has this many times the residuals' power.
_DOMINANT = 30
# A segment has strayed if its typical error is this many times that of the better segments, and
# this share of the data's variation: a model's small flaws differ less between segments.
_STRAY_RATIO, _STRAY_MISFIT = 5, 0.05
# With more than this share of the measurements as outliers, a robust fit may follow either part.
_MOST_OUTLIERS = 0.35
# The systematic misfits beyond which a fit is not believed: found once, and found repeatedly.
_LARGE_ALONE, _LARGE = 0.1, 0.5

# One row for each segment and channel.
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
    # A smooth misfit is in the first lag of all series alike, where the other lags would dilute it.
    pooled = scores[0].sum() / np.sqrt(np.count_nonzero(pairs[0]))
    chance = min(chance, scipy.special.ndtr(-pooled))
    return 0.0 if chance > _FALSE_ALARMS else float(np.abs(products).max(0).sum())


def _periodic_squares(rows: Rows, used: np.ndarray) -> float:
    """The part in peaks of the periodogram, which show a missed mode weaker than the noise."""
    peaks = np.max(np.abs(np.fft.rfft(rows, 2 * rows.shape[1])[:, 1:-1]) ** 2, axis=1, initial=0)
    significant = peaks > np.log(rows.size / _FALSE_ALARMS) * np.sum(rows**2, axis=1)
    return float(np.sum(2 * peaks[significant] / used.sum(1)[significant]))


def _rows(samples: np.ndarray) -> Rows:
    return np.moveaxis(samples, 1, 2).reshape(-1, samples.shape[1])


def _inlying_errors(point: Point) -> Samples:
    """Under a robust loss, outliers are cut down to the size of the other errors."""
    if not point.loss.is_robust:
        return point.errors
    limit = _OUTLYING * deviation(point.errors[point.used])
    return np.clip(point.errors, -limit, limit)


def systematic_misfit(point: Point) -> float:
    """The RMS of the pattern in the residuals, relative to the data. Zero if they are noise."""
    rows, used = _rows(_inlying_errors(point)), _rows(point.used)
    squares = _correlated_squares(rows, used) or _periodic_squares(rows, used)
    return float(np.sqrt(squares / point.count))


def follows_the_motion(point: Point) -> bool:
    """Whether most of the pattern lies at frequencies that the fit has all but explained.

    Small flaws of a model bend the amplitude and phase of the motion that it has. A wrong
    minimum misses a mode, or adds one, and leaves that mode's frequency unexplained.
    """
    rows, used = _rows(_inlying_errors(point)), _rows(point.used)
    weights = _rows(point.objective.segments.weights).sum(1) / np.maximum(used.sum(1), 1)
    motion = _rows(point.outcome.predicted[:, : point.horizon].astype(float)) * weights[:, None]
    # Without a window, the strong modes would leak into every frequency.
    window = np.hanning(rows.shape[1] + 2)[1:-1]
    left, explained = (
        np.abs(np.fft.rfft(window * (x - x.mean(1, keepdims=True)))) ** 2 for x in (rows, motion)
    )
    # White noise has the same mean power everywhere, and its median is ln 2 times that.
    noise = np.median(left, axis=1, keepdims=True) / np.log(2)
    pattern = left - noise
    return bool(pattern[explained > _DOMINANT * left].sum() > pattern.sum() / 2 > 0)


def stray_segments(point: Point) -> Bool[np.ndarray, " segments"]:
    """Those of a cut record that are fitted far worse than the rest, as from a wrong state."""
    if not point.objective.segments.is_cut:
        return np.zeros(len(point.used), bool)
    sizes = np.where(point.used, np.abs(point.errors), np.inf).reshape(len(point.used), -1)
    counts = point.used.sum((1, 2))
    # An upper quartile ignores a few outliers, but not a segment that strays halfway through.
    typical = np.sort(sizes)[range(len(sizes)), 3 * counts // 4]
    usual = np.quantile(typical[counts > 0], 0.25)
    return (counts > 0) & (typical > max(_STRAY_RATIO * usual, _STRAY_MISFIT))


def is_explained(objective: Objective, misfit: float) -> bool:
    """Whether a systematic misfit is small enough to be the solver's error."""
    return misfit < max(1e-5, 10 * objective.resolution)


def _is_minimum(point: Point) -> bool:
    """Whether the minimum is within a fraction of a standard error, or of the precision."""
    if point.variance < point.objective.resolution**2:
        return True
    if point.jacobian is not None:
        linear = Linearisation(Goal(point.x), point)
        # The linear model is not trusted for changes of more than about a percent.
        step = linear.step(point.variance / 0.01**2)
        gain = linear.gain(step)
    else:
        step, gain = _steepest_descent(point)
    return bool(gain <= 0.25 * point.variance or np.max(np.abs(step)) < 1e-5)


def _steepest_descent(point: Point) -> tuple[np.ndarray, float]:
    """The best step down the gradient and its gain, with the curvature from a nearby point."""
    blocked = (point.gradient > 0) & (point.objective.lowest_step(point.x) > -1e-3)
    blocked |= (point.gradient < 0) & (point.objective.highest_step(point.x) < 1e-3)
    gradient = np.where(blocked, 0, point.gradient)
    if not gradient.any():
        return gradient, 0.0
    probe = -gradient * 1e-3 / np.max(np.abs(gradient))
    if (nearby := point.moved(point.x + probe)) is None:
        return probe, np.inf
    length = -(gradient @ probe) / np.sum((nearby.residuals - point.residuals) ** 2)
    return length * probe, float(-length * (gradient @ probe))


def _describe_strays(objective: Objective, strays: np.ndarray) -> str:
    segments, first = objective.segments, int(np.argmax(strays))
    which = f" of experiment {segments.experiment[first]}" if objective.data.batch else ""
    return (
        f"{strays.sum()} of {len(strays)} segments fit far worse than the rest, first the one "
        f"from t = {segments.ts[first, 0]:.12g}{which}. Its state may be in a local minimum: use "
        "more `segments`, or observe more of the state. If the model does not hold there, make "
        "those measurements NaN."
    )


def conclusion(point: Point, starts: int, hits: int) -> tuple[bool, str]:
    """Whether the fit has converged, and why."""
    if not _is_minimum(point):
        return False, (
            "The optimiser stopped short of a minimum. Raise `max_iterations`, or change the "
            "optimiser's learning rate; if the model fails just beyond these values, mark "
            "parameters `positive` or use a smaller `dt`."
        )
    if (strays := stray_segments(point)).any():
        return False, _describe_strays(point.objective, strays)
    outliers = np.count_nonzero(_inlying_errors(point) != point.errors) / point.count
    note = f" {100 * outliers:.2g}% of the measurements count as outliers." if outliers else ""
    cure = "Improve the guess, raise `restarts`, or check the model, `y0` and `observe`."
    if outliers > _MOST_OUTLIERS:
        return False, f"The fit follows only part of the data.{note} {cure}"
    misfit = systematic_misfit(point)
    if is_explained(point.objective, misfit):
        return True, "The residuals show no pattern beyond noise and the solver's error." + note
    found = (
        f"A systematic misfit of {100 * misfit:.2g}% of the data's variation remains, and "
        f"{hits} of {starts} starts ended here"
    )
    if misfit > (_LARGE if hits > 1 else _LARGE_ALONE):
        return False, (
            f"{found}: this is a local minimum, or the model does not describe the data. {cure} "
            "If the motion is chaotic, use more `segments`."
        )
    return True, (
        f"{found}. The standard errors assume independent noise, so they are too small.{note}"
    )
