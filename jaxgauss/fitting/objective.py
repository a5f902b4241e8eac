"""The misfit as a function of the coordinates, in NumPy, on top of the compiled programs."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ..status import Status
from .data import Data, solver_times
from .loss import SCALE_IN_DEVIATIONS, Loss, deviation
from .model import Model, trace_model
from .parameters import Coordinates, Flags, Values
from .programs import Candidate, Outcome, with_gradient, with_tangents
from .segments import Samples, check_count, cut

if TYPE_CHECKING:
    from tqdm import tqdm

# Beyond these, a Jacobian at every iteration costs more than the iterations that it saves.
_MAX_DIRECTIONS, _MAX_ENTRIES = 64, 10**8
# A system this much faster than both the guess and the sampling would only take long to solve.
_MAX_SPEED_UP = 30
# Enough to tell minima apart.
_COARSE_RTOL = 1e-3
# Relative differences below this may be the solver's own error.
_RESOLUTION = {"float32": 1e-4, "float64": 1e-8}
# Gradients that estimate the sizes of a large Jacobian's columns, to within a factor of two.
_PROBES = 6
# Columns of a large Jacobian worked out together: more would only take memory.
_DIRECTIONS_AT_ONCE = 16
# A value whose whole size changes the predictions by less than this share has no effect.
_NEGLIGIBLE = 1e-4
# A coordinate this near to a bound is on it.
_AT_BOUND = 1e-9

# A segment's own unknowns are the parameters, then its state if any state is estimated.
Own = Float[np.ndarray, "segments own"]
Blocks = Float[np.ndarray, "segments samples own"]


class Task(NamedTuple):
    """The arguments of `fit`, checked. Each record is cut into `segments`.

    `estimated` marks the unknown entries of the first one's state. Those of the others all are.
    """

    model: Model
    data: Data
    guess: Values
    positive: Flags
    estimated: Bool[np.ndarray, "experiments n"]
    segments: int
    loss: Loss
    bounds: tuple[Values, Values] | None = None


@dataclasses.dataclass(frozen=True)
class Point:
    """The weighted `errors` over the first `horizon` times of each segment, zero if not `used`.

    `jacobian` is that of the errors, and `gradient` that of half the `cost`.
    """

    objective: "Objective"
    x: Values
    horizon: int
    outcome: Outcome[np.ndarray]
    used: Bool[np.ndarray, "segments times channels"]
    errors: Samples
    loss: Loss
    gradient: Values
    jacobian: Blocks | None

    @functools.cached_property
    def residuals(self) -> Samples:
        """Their squares are the costs of the errors."""
        return self.loss.tamed(self.errors)

    @functools.cached_property
    def count(self) -> int:
        return int(self.used.sum())

    @functools.cached_property
    def cost(self) -> float:
        return float(np.sum(self.residuals**2))

    @functools.cached_property
    def squares(self) -> float:
        """The yardstick for changes of the cost: the cost itself, less what outliers add to it."""
        return float(np.sum(self.loss.influence(self.errors) ** 2))

    @property
    def variance(self) -> float:
        return self.squares / self.count

    @property
    @np.errstate(over="ignore")
    def rms(self) -> float:
        """In the units of the data."""
        stretch = np.s_[:, : self.horizon]
        errors = self.outcome.predicted[stretch] - self.objective.segments.observed[stretch]
        return float(np.sqrt(np.mean(errors[self.used] ** 2)))

    @property
    @np.errstate(over="ignore")
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.cost) and np.isfinite(self.gradient).all())

    def moved(self, x: Values) -> "Point | None":
        """The point at `x` whose cost can be compared with this one's."""
        return self.objective(x, self.horizon, self.loss)

    def like(self, other: "Point") -> "Point":
        """For comparing costs: this one over the horizon of `other`, and under its loss."""
        horizon = other.horizon
        used, errors = self.used[:, :horizon], self.errors[:, :horizon]
        return dataclasses.replace(self, horizon=horizon, used=used, errors=errors, loss=other.loss)

    def tamed(self, jacobian: Blocks) -> Blocks:
        """The Jacobian of the residuals, from that of the errors."""
        if not self.loss.is_robust:
            return jacobian
        influence, residuals = self.loss.influence(self.errors), self.residuals
        slopes = np.divide(influence, residuals, out=np.ones_like(residuals), where=residuals != 0)
        return jacobian * slopes.reshape(len(jacobian), -1, 1)


class Objective:
    """The unknowns are the parameters, then the entries of the segments' states that are `free`."""

    def __init__(self, task: Task):
        model, data, guess, positive, estimated, count, loss, bounds = task
        self.task, self.data, self.parameters, y0 = task, data, len(guess), data.y0
        self.segments = segments = cut(data, count, loss.is_robust)
        self.traces = traces = trace_model(model, y0[0], segments)
        if traces.is_complex:
            y0, estimated = np.hstack([y0.real, y0.imag]), np.hstack([estimated, estimated])
            check_count(data, count, y0.shape[1])
        self.loss = Loss(loss.name, loss.scale / segments.variation)
        self._y0 = y0[segments.experiment]
        free = estimated[segments.experiment] | ~segments.is_first[:, None]
        self._tied = ~free.any(1)
        self.free = free if free.any() else free[:, :0]
        guess, flags = np.append(guess, self._y0[free]), np.pad(positive, (0, free.sum()))
        if bounds is not None:
            unbounded = np.full(free.sum(), np.inf)
            bounds = np.append(bounds[0], -unbounded), np.append(bounds[1], unbounded)
        self.coordinates = Coordinates(guess, flags, np.where(guess == 0, 1, np.abs(guess)), bounds)
        self.size = len(guess)
        self.dtype = jnp.result_type(float)
        self.resolution = _RESOLUTION[self.dtype.name]
        self._rows = np.arange(segments.length)
        self._ts = solver_times(segments.ts, self.dtype, traces.reads_time)
        self.coarse = False
        self.bar: tqdm | None = None
        self._own = self.parameters + self.free.shape[1]
        entries = max(segments.observed.size, segments.length * self._y0.size) * self._own
        self.has_jacobian = self._own <= _MAX_DIRECTIONS and entries <= _MAX_ENTRIES
        self._rate_limit = np.inf
        # Each test is a solve, and the later segments may have thousands of unknowns.
        later = np.broadcast_to(~segments.is_first[:, None], free.shape)[free]
        self._sign_tested = np.append(positive, later)
        self._keeps_sign = np.zeros(self.size, bool)

    def begin(self) -> Point:
        """The point at the guess, which must be valid. It sets the units of the coordinates."""
        ts, length = self.data.ts, self.segments.length
        point = self._point(np.zeros(self.size), length, None)
        self._check_guess(point)
        gaps = np.abs(ts[:, -1] - ts[:, 0]) / max(ts.shape[1] - 1, 1)
        sampling = 1 / gaps[gaps > 0].min() if gaps.any() else np.inf
        self._rate_limit = _MAX_SPEED_UP * max(float(point.outcome.rate.max()), sampling)
        if self.coordinates.positive.all():
            return point
        squares = point.loss.influence(point.errors) ** 2
        counts, costs = (x.sum((1, 2))[:, None] for x in (point.used, squares))
        # A state is judged by its effect on its own segment, and by the sizes that it reaches.
        sizes = self.gathered(np.repeat(np.maximum(counts, costs), self._own, axis=1))
        effects = self._column_norms(point) / np.sqrt(np.maximum(sizes, 1))
        reach = () if point.outcome.reach is None else point.outcome.reach[self.free]
        least = np.append(np.zeros(self.parameters), reach)
        old = self.coordinates
        self.coordinates = old.calibrated(effects, _NEGLIGIBLE, least)
        ratio = self.coordinates.unit / old.unit
        own = self.scattered(ratio)[:, None]
        jacobian = None if point.jacobian is None else point.jacobian * own
        return dataclasses.replace(point, gradient=point.gradient * ratio, jacobian=jacobian)

    def coarsened(self, rows: Int[np.ndarray, " kept"]) -> "Objective":
        """At only these times of each segment, and only accurate enough to tell minima apart."""
        other = copy.copy(self)
        other.coarse, other._rows, other.segments = True, rows, self.segments.thinned(rows)
        return other

    def __call__(self, x: Values, horizon: int, loss: Loss | None = None) -> Point | None:
        """None where the model is invalid, its solve fails, or it is far too fast.

        Without `loss`, its scale is set afresh from the errors here.
        """
        point = self._point(x, horizon, loss)
        if not self._is_solved(point.outcome) or not point.is_finite:
            return None
        if self.bar is not None:
            text = f"rms {point.rms:.3g} over {horizon / self.segments.length:.0%} of the record"
            self.bar.set_postfix_str(text, refresh=False)
            self.bar.update()
        return point

    def loss_for(self, errors: Samples, used: np.ndarray) -> Loss:
        """The loss at the scale that was given, or else at that of the noise in `errors`."""
        given = self.loss.scale < np.inf
        if not self.loss.is_robust or (given and not self.coarse):
            return self.loss
        noise = max(deviation(errors[used]), self.resolution)
        if self.coarse:
            # The newest third of a stretch is still badly fitted, and must not pass for outliers.
            newest = np.s_[:, 2 * errors.shape[1] // 3 :]
            noise = max(noise, deviation(errors[newest][used[newest]]))
        return Loss(self.loss.name, max(SCALE_IN_DEVIATIONS * noise, given and self.loss.scale))

    def scattered(self, values: Values, fill: float = 0) -> Own:
        """Each segment's own entries of `values`, with `fill` for states that are not free."""
        own = np.full((len(self.free), self._own), fill, float)
        own[:, : self.parameters] = values[: self.parameters]
        own[:, self.parameters :][self.free] = values[self.parameters :]
        return own

    def gathered(self, own: Own) -> Values:
        """The transpose of `scattered`, which sums over segments for each parameter."""
        shared, states = own[:, : self.parameters], own[:, self.parameters :]
        return np.append(shared.sum(0, float), states[self.free])

    def with_states(
        self, x: Values, states: Float[np.ndarray, "segments n"], which: Flags
    ) -> Values:
        """`x`, with the free entries of the segments `which` taken from `states`."""
        own, coordinates = np.s_[self.parameters :], self.coordinates
        new = (states[self.free] - coordinates.guess[own]) / coordinates.unit[own]
        chosen = which[np.nonzero(self.free)[0]]
        return np.append(x[: self.parameters], np.where(chosen, new, x[own]))

    def states(self, point: Point) -> Inexact[np.ndarray, "segments n"]:
        """The initial states as the user writes them."""
        y0, size = point.outcome.y0, self.data.y0.shape[1]
        return y0[:, :size] + 1j * y0[:, size:] if self.traces.is_complex else y0

    def learn_signs(self, x: Values, failed: Values) -> bool:
        """Find unknowns whose change of sign the model refuses. Says whether there were any."""
        before, after = self.coordinates.values(x), self.coordinates.values(failed)
        suspects = np.flatnonzero((before >= 0) & (after < 0) & ~self._sign_tested)
        suspects = suspects[:_MAX_DIRECTIONS]
        for index in suspects:
            alone = np.where(np.arange(self.size) == index, failed, x)
            outcome = self._evaluate(alone, 1, self.loss)[0]
            self._keeps_sign[index] = not self._is_solved(outcome)
        self._sign_tested[suspects] = True
        return bool(self._keeps_sign[suspects].any())

    def longest_step(self, x: Values) -> Values:
        """About a factor of two in each value, or most of a unit."""
        return 0.7 * np.maximum(np.abs(self.coordinates.values(x) / self.coordinates.slopes(x)), 1)

    def lowest_step(self, x: Values) -> Values:
        """Unknowns that cannot be negative may go most of the way to zero, and any to a bound."""
        distance = self.coordinates.values(x) / self.coordinates.unit
        step = np.where(self._keeps_sign, -0.9 * np.where(distance > 1e-12, distance, 0), -np.inf)
        return np.maximum(step, np.minimum(self.coordinates.limit(0) - x, 0))

    def highest_step(self, x: Values) -> Values:
        return np.maximum(self.coordinates.limit(1) - x, 0)

    def is_pressed(self, x: Values, gradient: Values) -> Flags:
        """Which unknowns lie at a bound, and would go on past it."""
        lower, upper = (np.abs(self.coordinates.limit(side) - x) < _AT_BOUND for side in (0, 1))
        return (lower & (gradient > 0)) | (upper & (gradient < 0))

    def jacobian(self, point: Point) -> Blocks:
        """The point's Jacobian, which a large fit has to work out a few columns at a time."""
        if point.jacobian is not None:
            return point.jacobian
        blocks = np.empty((len(point.used), point.used[0].size, self._own))
        for start in range(0, self._own, _DIRECTIONS_AT_ONCE):
            directions = np.eye(_DIRECTIONS_AT_ONCE, self._own, start)
            tangents = self._run(with_tangents, point.x, point.horizon, directions)[1]
            columns = self._blocks(tangents[:, : self._own - start], point.horizon)
            blocks[..., start : start + _DIRECTIONS_AT_ONCE] = columns
        return blocks

    def _run(
        self, program: Callable[..., object], x: Values, horizon: int, *more: np.ndarray | Loss
    ) -> tuple[Outcome[np.ndarray], np.ndarray]:
        """The results of a program, or of a larger one if this cannot finish the solve."""
        values, y0, ts = self.coordinates.values(x), self._y0.copy(), self._ts
        y0[:, : self.free.shape[1]][self.free] = values[self.parameters :]
        if not self.traces.needs_all_times:
            # Repeating the last time shortens the solve and keeps the shapes.
            ts = ts[:, self._rows[np.minimum(np.arange(ts.shape[1]), horizon - 1)]]
        finest = self.task.model.rtol(self.dtype)
        rtol = None if finest is None else max(float(finest), _COARSE_RTOL * self.coarse)
        units = self.scattered(self.coordinates.slopes(x))
        numbers = (values[: self.parameters], y0, units, ts, self._rate_limit, rtol), more
        with np.errstate(over="ignore"):
            fields, rest = jax.tree.map(lambda x: np.asarray(x, self.dtype), numbers)
        candidate = Candidate._make((*fields, self.segments.experiment, self._tied))
        outcome, derivatives = jax.device_get(program(self.traces, candidate, *rest))
        verdict, options = outcome.verdict, self.task.model.options
        # A derivative that takes steps of its own has no status, and gives NaN if they run out.
        ran_out = (verdict.code == 0) & np.isnan(derivatives).reshape(len(ts), -1).any(1)
        ran_out |= verdict.code == Status.TOO_MANY_STEPS
        is_stiff = options.dt is None and options.solver is None and ran_out.any()
        if self.traces.spare_steps is not None and (is_stiff or verdict.try_again.any()):
            self.traces = dataclasses.replace(self.traces, spare_steps=None)
            return self._run(program, x, horizon, *more)
        return outcome, derivatives

    def _evaluate(
        self, x: Values, horizon: int, loss: Loss, target: Samples | None = None
    ) -> tuple[Outcome[np.ndarray], np.ndarray]:
        if self.has_jacobian:
            return self._run(with_tangents, x, horizon, np.eye(self._own))
        segments = self.segments
        weights = segments.weights * (np.arange(segments.length) < horizon)[:, None]
        target = segments.observed if target is None else target
        return self._run(with_gradient, x, horizon, target, weights, loss)

    def _blocks(self, tangents: np.ndarray, horizon: int) -> Blocks:
        """Columns of the Jacobian of the errors, from the derivatives of the predictions."""
        weights = self.segments.weights[:, None, :horizon]
        rows = np.where(weights > 0, tangents[:, :, :horizon] * weights, 0)
        return rows.reshape(*rows.shape[:2], -1).mT

    @np.errstate(invalid="ignore", over="ignore")
    def _point(self, x: Values, horizon: int, loss: Loss | None) -> Point:
        segments, assumed = self.segments, loss or self.loss
        outcome, derivatives = self._evaluate(x, horizon, assumed)
        used, weights = segments.present[:, :horizon], segments.weights[:, :horizon]
        errors = outcome.predicted[:, :horizon] - segments.observed[:, :horizon]
        errors = np.where(used, errors * weights, 0)
        loss, jacobian = loss or self.loss_for(errors, used), None
        if self.has_jacobian:
            jacobian = self._blocks(derivatives, horizon)
            influence = loss.influence(errors).reshape(len(errors), 1, -1)
            gradient = self.gathered((influence @ jacobian)[:, 0])
        else:
            if loss != assumed:
                derivatives = self._evaluate(x, horizon, loss)[1]
            gradient = self.gathered(derivatives)
        return Point(self, x, horizon, outcome, used, errors, loss, gradient, jacobian)

    def _column_norms(self, point: Point) -> Values:
        if point.jacobian is not None:
            return np.sqrt(self.gathered(np.sum(point.jacobian**2, axis=1)))
        # With white noise for residuals, a gradient's mean square is the column's squared norm.
        random, squares = np.random.default_rng(0), np.zeros(self.size)
        weights = np.where(point.used, self.segments.weights, 1)
        for _ in range(_PROBES):
            noise = random.normal(size=weights.shape) / weights
            target = noise + point.outcome.predicted
            gradients = self._evaluate(point.x, point.horizon, Loss(self.loss.name), target)[1]
            squares += self.gathered(gradients) ** 2 / _PROBES
        return np.sqrt(squares)

    def _is_solved(self, outcome: Outcome[np.ndarray]) -> bool:
        return not outcome.verdict.code.any() and bool(outcome.rate.max() <= self._rate_limit)

    def _check_guess(self, point: Point) -> None:
        verdict = point.outcome.verdict
        if verdict.code.any():
            index = int(np.argmax(verdict.code > 0))
            which = f" for experiment {self.segments.experiment[index]}" if self.data.batch else ""
            raise verdict.error(
                int(verdict.code[index]), f"The first guess cannot be solved{which}. {{}}"
            )
        if not np.isfinite(point.cost):
            raise ValueError(
                "`observe` gives NaN or infinity at the first guess. Check it along the "
                "trajectory that `solve` gives for `params`."
            )
        if not point.is_finite:
            raise ValueError(
                "The derivatives at the first guess are not finite. Look in `model` and `observe` "
                "for a square root or a norm at zero; with `dt`, try a smaller one."
            )
