"""The misfit as a function of the coordinates, in NumPy, on top of the compiled programs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .data import Data, Samples
from .parameters import Coordinates, Flags, Values
from .programs import Candidate, Model, Outcome, with_gradient, with_tangents

# Beyond these, a Jacobian at every iteration costs more than the iterations that it saves.
_MAX_DIRECTIONS, _MAX_ENTRIES = 64, 10**8
# A system this much faster than both the guess and the sampling would only take long to solve.
_MAX_SPEED_UP = 30
# Far below the noise of measurements, and several times cheaper than the default of `solve`.
_RTOL, _COARSE_RTOL = {"float32": 1e-5, "float64": 1e-7}, 1e-3
_PROBES, _DIRECTIONS_AT_ONCE = 6, 16


@dataclasses.dataclass(frozen=True)
class Point:
    """The weighted misfit over the first `horizon` times. Residuals are zero elsewhere.

    `jacobian` has a row for each of the `count` samples that are `used`, and `gradient` is
    that of half the `cost`.
    """

    x: Values
    horizon: int
    outcome: Outcome
    used: Bool[np.ndarray, "experiments times channels"]
    residuals: Samples
    rms: float
    gradient: Values
    jacobian: Float[np.ndarray, "count unknowns"] | None

    @property
    def count(self) -> int:
        return int(self.used.sum())

    @property
    def cost(self) -> float:
        return float(np.sum(self.residuals**2))

    @property
    def variance(self) -> float:
        return self.cost / self.count


class Objective:
    """The unknowns are the parameters, then the entries of y0 that are `free`."""

    def __init__(
        self,
        model: Model,
        data: Data,
        guess: Values,
        positive: Flags,
        free: Bool[np.ndarray, "experiments n"],
    ):
        self.model, self.data, self.free, self.parameters = model, data, free, len(guess)
        self.coordinates = Coordinates.around(
            np.append(guess, data.y0[free]), np.append(positive, np.zeros(free.sum(), bool))
        )
        self.size = len(self.coordinates.guess)
        self.dtype = jnp.result_type(float)
        # Relative differences below this may be the solver's own error.
        self.resolution = 1e-4 if self.dtype == np.float32 else 1e-8
        # While `coarse`, solves are only accurate enough to tell minima apart.
        self.coarse = False
        self.on_evaluation: Callable[[Point], None] | None = None
        self._own = self.parameters + model.estimate_y0 * free.shape[1]
        entries = max(data.observed.size * self.size, data.length * data.y0.size * self._own)
        self.has_jacobian = self._own <= _MAX_DIRECTIONS and entries <= _MAX_ENTRIES
        self._rate_limit = np.inf
        self._sign_tested = self.coordinates.positive.copy()
        self._keeps_sign = np.zeros(self.size, bool)

    def begin(self) -> Point:
        """The point at the guess, which must be valid. It sets the units of the coordinates."""
        zero, length = np.zeros(self.size), self.data.length
        point = self._point(zero, length)
        self._check_guess(point)
        gaps = np.abs(self.data.ts[:, -1] - self.data.ts[:, 0]) / max(length - 1, 1)
        sampling = 1 / gaps[gaps > 0].min() if gaps.any() else np.inf
        self._rate_limit = _MAX_SPEED_UP * max(float(point.outcome.rate.max()), sampling)
        if self.coordinates.positive.all():
            return point
        effects = self._column_norms(point) / np.sqrt(max(point.count, point.cost))
        old, self.coordinates = self.coordinates, self.coordinates.calibrated(effects, 1e-4)
        ratio = self.coordinates.unit / old.unit
        jacobian = None if point.jacobian is None else point.jacobian * ratio
        return dataclasses.replace(point, gradient=point.gradient * ratio, jacobian=jacobian)

    def __call__(self, x: Values, horizon: int) -> Point | None:
        """None where the model is invalid, its solve fails, or it is far too fast."""
        point = self._point(x, horizon)
        if not self._is_solved(point.outcome) or not _is_finite(point):
            return None
        if self.on_evaluation is not None:
            self.on_evaluation(point)
        return point

    def learn_signs(self, x: Values, failed: Values) -> bool:
        """Find unknowns whose change of sign the model refuses. Says whether there were any."""
        before, after = self.coordinates.values(x), self.coordinates.values(failed)
        suspects = np.flatnonzero((before >= 0) & (after < 0) & ~self._sign_tested)
        suspects = suspects[:_MAX_DIRECTIONS]
        for index in suspects:
            alone = np.where(np.arange(self.size) == index, failed, x)
            self._keeps_sign[index] = not self._is_solved(self._derivatives(alone, 1)[0])
        self._sign_tested[suspects] = True
        return bool(self._keeps_sign[suspects].any())

    def longest_step(self, x: Values) -> Values:
        """About a factor of two in each value, or most of a unit."""
        return 0.7 * np.maximum(np.abs(self.coordinates.values(x) / self.coordinates.slopes(x)), 1)

    def lowest_step(self, x: Values) -> Values:
        """Unknowns that cannot be negative may go most of the way to zero."""
        distance = self.coordinates.values(x) / self.coordinates.unit
        return np.where(self._keeps_sign, -0.9 * np.where(distance > 1e-12, distance, 0), -np.inf)

    def jacobian(self, point: Point) -> Float[np.ndarray, "count unknowns"]:
        """The point's Jacobian, which a large fit has to work out a few columns at a time."""
        if point.jacobian is not None:
            return point.jacobian
        candidate, scales = self._candidate(point.x, point.horizon), self._own_scales(point.x)
        rows = np.empty((self._own, point.count))
        for start in range(0, self._own, _DIRECTIONS_AT_ONCE):
            directions = np.eye(_DIRECTIONS_AT_ONCE, self._own, start) * scales
            tangents = with_tangents(self.model, candidate, directions.astype(self.dtype))[1]
            chunk = rows[start : start + _DIRECTIONS_AT_ONCE]
            chunk[:] = np.moveaxis(np.asarray(tangents), 1, 0)[: len(chunk), point.used]
        return self._assemble(point.x, point.used, rows)

    def _candidate(self, x: Values, horizon: int) -> Candidate:
        values, y0 = self.coordinates.values(x), self.data.y0.copy()
        y0[self.free] = values[self.parameters :]
        # Repeating the last time shortens the solve and keeps the shapes.
        ts = self.data.ts[:, np.minimum(np.arange(self.data.length), horizon - 1)]
        candidate: Any = values[: self.parameters], y0, ts, self._rate_limit, self._rtol()
        with np.errstate(over="ignore"):
            return Candidate(*jax.tree.map(lambda part: np.asarray(part, self.dtype), candidate))

    def _rtol(self) -> float | None:
        options = self.model.options
        if options.dt is not None:
            return None
        rtol = _RTOL[self.dtype.name] if options.rtol is None else float(options.rtol)
        return max(rtol, _COARSE_RTOL) if self.coarse else rtol

    def _own_scales(self, x: Values) -> np.ndarray:
        slopes = self.coordinates.slopes(x)[: self.parameters]
        return np.append(slopes, np.ones(self._own - self.parameters))

    def _used(self, horizon: int) -> np.ndarray:
        return self.data.present & (np.arange(self.data.length) < horizon)[:, None]

    def _derivatives(self, x: Values, horizon: int, target: Samples | None = None) -> tuple:
        candidate = self._candidate(x, horizon)
        if self.has_jacobian:
            result = with_tangents(
                self.model, candidate, np.diag(self._own_scales(x)).astype(self.dtype)
            )
        else:
            target = np.nan_to_num(self.data.observed if target is None else target)
            weights = self.data.weights * self._used(horizon)
            result = with_gradient(
                self.model, candidate, target.astype(self.dtype), weights.astype(self.dtype)
            )
        return jax.device_get(result)

    def _assemble(self, x: Values, used: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The Jacobian, from each sample's derivatives in its own experiment's unknowns."""
        if self.model.estimate_y0:
            owners, entries = np.nonzero(self.free)
            slopes = self.coordinates.slopes(x)[self.parameters :, None]
            mine = owners[:, None] == np.nonzero(used)[0]
            states = rows[self.parameters + entries] * slopes * mine
            rows = np.concatenate([rows[: self.parameters], states])
        rows *= self.data.weights[used]
        return rows.T

    def _gradient(self, x: Values, gradients: np.ndarray) -> Values:
        shared, states = np.split(gradients.astype(float), [self.parameters], axis=1)
        states = states[self.free] if self.model.estimate_y0 else np.zeros(0)
        return np.append(shared.sum(0), states) * self.coordinates.slopes(x)

    @np.errstate(invalid="ignore", over="ignore")
    def _point(self, x: Values, horizon: int) -> Point:
        (outcome, derivatives), used = self._derivatives(x, horizon), self._used(horizon)
        residuals = np.where(used, (outcome.predicted - self.data.observed) * self.data.weights, 0)
        jacobian = None
        if self.has_jacobian:
            jacobian = self._assemble(
                x, used, np.moveaxis(derivatives, 1, 0)[:, used].astype(float)
            )
            gradient = residuals[used] @ jacobian
        else:
            gradient = self._gradient(x, derivatives)
        rms = self.data.rms(outcome.predicted, horizon)
        return Point(x, horizon, outcome, used, residuals, rms, gradient, jacobian)

    def _column_norms(self, point: Point) -> Values:
        if point.jacobian is not None:
            return np.linalg.norm(point.jacobian, axis=0)
        # With white noise for residuals, a gradient's mean square is the column's squared norm.
        random, squares = np.random.default_rng(0), np.zeros(self.size)
        weights = np.where(point.used, self.data.weights, 1)
        for _ in range(_PROBES):
            noise = random.normal(size=weights.shape) / weights
            target = noise + np.asarray(point.outcome.predicted)
            gradients = self._derivatives(point.x, point.horizon, target)[1]
            squares += self._gradient(point.x, gradients) ** 2 / _PROBES
        return np.sqrt(squares)

    def _is_solved(self, outcome: Outcome) -> bool:
        return not outcome.verdict.code.any() and bool(outcome.rate.max() <= self._rate_limit)

    def _check_guess(self, point: Point) -> None:
        verdict = point.outcome.verdict
        if verdict.code.any():
            index = int(np.argmax(verdict.code > 0))
            which = f" for experiment {index}" if self.data.batch else ""
            raise verdict.error(
                int(verdict.code[index]), f"The first guess cannot be solved{which}. {{}}"
            )
        if not np.isfinite(point.cost):
            raise ValueError(
                "`observe` gives NaN or infinity at the first guess. Check it along the "
                "trajectory that `solve` gives for `params`."
            )
        if not _is_finite(point):
            raise ValueError(
                "The derivatives at the first guess are not finite. Look in `model` and `observe` "
                "for a square root or a norm at zero; with `dt`, try a smaller one."
            )


def _is_finite(point: Point) -> bool:
    with np.errstate(over="ignore"):
        return bool(np.isfinite(point.cost) and np.isfinite(point.gradient).all())
