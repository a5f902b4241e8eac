"""The ever longer stretches of each segment that a search fits in turn."""

import numpy as np

from .objective import Objective
from .point import Point
from .segments import Segments

# The fit to one stretch still predicts one this many times as long.
_GROWTH = 1.7
# The first stretch has this many times at least, and this share of a segment at most.
_FEWEST, _LONGEST_START = 3, 1 / 16
# A stretch that is over this share of the next is not worth fitting by itself.
_NEARLY_ALL = 0.8


def _half_period(segments: Segments) -> int:
    """In samples, of the swing that dominates the data: their autocorrelation's first zero × 2."""
    present, values = segments.present, segments.observed * segments.weights
    means = values.sum(1, keepdims=True) / np.maximum(present.sum(1, keepdims=True), 1)
    power = np.abs(np.fft.rfft(present * (values - means), 2 * segments.length, axis=1)) ** 2
    correlations = np.fft.irfft(power.sum((0, 2)))[: segments.length]
    negative = np.flatnonzero(correlations < -0.01 * correlations[0])
    return 2 * int(negative[0]) if len(negative) else segments.length


class Horizons:
    """Numbers of times, from about half a period of the fastest mode to all."""

    def __init__(self, objective: Objective, guess: Point):
        segments = objective.segments
        radians = np.abs(segments.ts - segments.ts[:, :1]) * guess.outcome.rate[:, None]
        # The guess's rate can be near zero where a nonlinear motion starts, so the data count too.
        half_period = min(int(np.searchsorted(radians.max(0), np.pi)), _half_period(segments))
        self._first = min(half_period, _LONGEST_START * segments.length)
        self._counts = np.cumsum(segments.present.sum((0, 2)))

    def starting_at(self, half_periods: float) -> list[int]:
        """After their first, all lists have the same horizons, at which starts can be compared."""
        lengths = [max(half_periods * self._first, _FEWEST)]
        rung, whole = max(self._first, _FEWEST), len(self._counts)
        while rung < whole:
            if _NEARLY_ALL * rung > lengths[0]:
                lengths.append(rung)
            rung *= _GROWTH
        # Times before the first measurement, and stretches without any, are passed over.
        skipped, horizons = int(np.argmax(self._counts > 0)), list[int]()
        for end in (skipped + round(length) for length in lengths):
            if end >= _NEARLY_ALL * whole:
                break
            if not horizons or self._counts[end - 1] > self._counts[horizons[-1] - 1]:
                horizons.append(end)
        return [*horizons, whole]
