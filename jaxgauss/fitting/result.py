"""What `fit` returns."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from ..api.arguments import Inputs
from ..arrays import on_device
from ..display import html_table, text_table
from .data import reported_times
from .diagnosis import conclusion
from .loss import Loss
from .objective import Objective, Point, Task
from .parameters import Layout, Values
from .prediction import Kept, Predictor
from .search import Result
from .uncertainty import Uncertainty, uncertainty

# A model that gives a misfit this far from the fit's, as a share of the data, is another model.
_SAME_MISFIT = 1e-3
_ROWS_SHOWN = 12


class Deferred:
    """The uncertainty of a large fit, which is worked out only when it is asked for.

    A pickle holds the user's functions instead of their traces, which cannot be pickled.
    """

    def __init__(self, point: Point, names: list[str]):
        objective = point.objective
        self.task, self.coordinates, self.names = objective.task, objective.coordinates, names
        self.x, self.loss, self.predicted = point.x, point.loss, point.outcome.predicted
        self.objective: Objective | None = objective

    @classmethod
    def from_first_release(cls, old: functools.partial) -> "Deferred":
        """Version 0.1 pickled its whole objective and point."""
        objective, point, names = old.args
        coordinates, count = objective.coordinates, objective.parameters
        guess, positive = coordinates.guess[:count], coordinates.positive[:count]
        objective.task = Task(
            objective.model, objective.data, guess, positive, objective.free, 1, Loss()
        )
        vars(point).update(objective=objective, loss=Loss())
        deferred = cls(point, names)
        deferred.objective = None
        return deferred

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"objective": None}

    def __call__(self) -> Uncertainty:
        objective = self.objective or Objective(self.task)
        objective.coordinates, segments = self.coordinates, objective.segments
        point = objective(self.x, segments.length, self.loss)
        if point is not None:
            change = ((point.outcome.predicted - self.predicted) * segments.weights)[point.used]
            if np.sqrt(np.mean(change**2)) < _SAME_MISFIT:
                return uncertainty(point, self.names)
        raise ValueError(
            "The model no longer gives the predictions of this fit, so its standard errors cannot "
            "be worked out. Restore what `model`, `observe`, `y0` and `inputs` read, or fit again."
        )


@dataclasses.dataclass(eq=False, repr=False)
class Fit:
    """Fitted parameters, and how far to trust them.

    Attributes:
        params: The estimates, in a tree like the guess.
        y0: The initial states, as given or as estimated.
        ts: The times of the measurements: a NumPy array if JAX's precision cannot hold them.
        observed: The measurements, with NaN where they are missing.
        predicted: The fitted model's measurements, also where `observed` has none.
        rms: The root mean square of `predicted - observed`.
        history: The RMS misfit at the guess, then at each iteration of the best start over
            the stretch of the record that it was fitting. The last is `rms`.
        converged: Whether this is a minimum of the misfit, with no sign of being a wrong one.
        message: Why, and what to do if not.
        segment_ts: The time at which each segment starts, or None without `segments`.
        segment_y0: The state there, or None without `segments`.
    """

    params: PyTree
    y0: PyTree
    ts: Float[Array, "*experiments times"]
    observed: PyTree
    predicted: PyTree
    rms: float
    history: Float[Array, " iterations"]
    converged: bool
    message: str
    _layout: Layout
    _names: list[str]
    _values: Values
    _uncertainty: Uncertainty | Callable[[], Uncertainty]
    segment_ts: Float[Array, "*experiments segments"] | None = None
    segment_y0: PyTree = None
    _state_axes: int = 1
    _predictor: Kept = Kept(None)  # noqa: RUF009

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if isinstance(self._uncertainty, functools.partial):
            self._uncertainty = Deferred.from_first_release(self._uncertainty)

    @property
    def stderr(self) -> PyTree:
        """Standard errors, in a tree like `params`. Infinite for what is not determined.

        A fit that ran without Jacobians works one out on first use, which can take minutes.
        """
        return self._layout.tree(self._known_uncertainty().stderr, on_device)

    @property
    def unidentifiable(self) -> list[str]:
        """Each change of the unknowns that leaves the predictions as they are, in words."""
        return self._known_uncertainty().unidentifiable

    def predict(
        self,
        ts: ArrayLike | None = None,
        *,
        y0: PyTree = None,
        inputs: Inputs | list[Inputs] | None = None,
    ) -> PyTree:
        """The fitted model's measurements, in the form of `observed`.

        What is left out is as in the fit. Several runs have a leading axis, as experiments do.

        Args:
            ts: The times. Without `y0`, the run starts from the fitted state at the start of the
                record, and does not start again at each segment.
            y0: The state at `ts[0]`.
            inputs: A function t -> u, or a list with one for each run.
        """
        return self._predictor.get()(self.params, ts, y0, inputs)

    @property
    def _has_experiments(self) -> bool:
        return jax.tree.leaves(self.y0)[0].ndim > self._state_axes

    def _known_uncertainty(self) -> Uncertainty:
        if callable(self._uncertainty):
            self._uncertainty = self._uncertainty()
        return self._uncertainty

    def _rows(self) -> list[tuple[str, str]]:
        known = None if callable(self._uncertainty) else self._uncertainty
        rows = [("converged", f"{'yes' if self.converged else 'NO'}. {self.message}")]
        rows.append(("rms", f"{self.rms:.3g}"))
        for i, name in enumerate(self._names[:_ROWS_SHOWN]):
            error = "" if known is None else f" ± {known.stderr[i]:.2g}"
            rows.append((name, f"{self._values[i]:.6g}{error}"))
        if len(self._names) > _ROWS_SHOWN:
            rows.append(("…", f"{len(self._names) - _ROWS_SHOWN} more"))
        combinations = [] if known is None else known.unidentifiable[:_ROWS_SHOWN]
        return rows + [("unidentifiable", text) for text in combinations]

    def __repr__(self) -> str:
        return text_table("Fit", self._rows())

    def _repr_html_(self) -> str:
        return html_table("Fit", self._rows())


def _state_names(objective: Objective) -> list[str]:
    data, is_cut, names = objective.data, objective.segments.is_cut, []
    parts = (".real", ".imag") if objective.traces.is_complex else ("",)
    count = len(objective.free) // len(data.y0)
    for segment, column in np.argwhere(objective.free).tolist():
        part, entry = divmod(column, data.y0.shape[1])
        index = [segment // count] * len(data.batch) + [segment % count] * is_cut + [entry]
        names.append(f"{'segment_y0' if is_cut else 'y0'}{index}{parts[part]}")
    return names


def report(result: Result, shared_ts: bool, by_segment: bool) -> Fit:
    point, objective = result.point, result.point.objective
    task, data, segments = objective.task, objective.data, objective.segments
    model, layout, ts = task.model, task.model.layout, data.ts[0] if shared_ts else data.ts
    names = layout.names() + _state_names(objective)
    values = objective.coordinates.values(point.x)
    states = objective.states(point).reshape(*data.batch, task.segments, -1)
    starts = segments.ts[:, 0].reshape(*data.batch, -1)
    converged, message = conclusion(point, result.starts, result.hits)
    if len(pressed := np.flatnonzero(objective.is_pressed(point.x, point.gradient))):
        listed = ", ".join(names[i] for i in pressed[:_ROWS_SHOWN])
        message += f" Held by `bounds`, which the standard errors ignore: {listed}."
    return Fit(
        layout.tree(values, on_device),
        model.as_states(states[..., 0, :]),
        reported_times(ts, data.ts),
        model.as_observed(data.observed, data.batch),
        model.as_observed(point.outcome.predicted[segments.owned], data.batch),
        point.rms,
        on_device(np.array(result.history)),
        converged,
        message,
        layout,
        names,
        values,
        uncertainty(point, names) if objective.has_jacobian else Deferred(point, names),
        reported_times(starts, data.ts) if by_segment else None,
        model.as_states(states) if by_segment else None,
        len(model.options.shapes.shapes[0]) if model.options.shapes else 1,
        Kept(Predictor(model, ts, states[..., 0, :], objective.traces.reads_time)),
    )
