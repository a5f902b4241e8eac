"""`fit`: from measurements to parameters."""

import contextlib
import dataclasses
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from ..api.arguments import Options, read_options
from ..arrays import on_device
from ..integrate.progress import bar_class
from ..system import PoissonSystem
from ..system.pairing import fits_built
from ..system.shapes import Shapes, as_tree
from ..system.states import takes_vectors
from .bounds import read_bounds
from .data import Data, as_arrays, read_data
from .descent import Minimiser
from .first_order import FromOptax, LimitedMemoryBFGS
from .levenberg import LevenbergMarquardt
from .loss import read_loss
from .model import SOLVE_OPTIONS, Events, Model, built
from .objective import Objective, Point, Task
from .parameters import Layout, Values, read_params, read_positive
from .result import Fit, report
from .search import search

# A change of the coordinates that is sure to show in a function that reads them.
_NUDGE = 0.1


def _read_solve_options(given: dict[str, Any]) -> Options:
    # Failed trial points never raise and a failed guess always does, whatever `throw` is.
    if unknown := sorted(given.keys() - {*SOLVE_OPTIONS, "throw"}):
        raise TypeError(
            f"`fit` has no argument `{unknown[0]}`. It passes on only {', '.join(SOLVE_OPTIONS)}."
        )
    dt, order, rtol, solver, inputs, max_steps, max_dt = map(given.get, SOLVE_OPTIONS[:-2])
    preserve = given.get("preserve", "energy")
    for function in inputs if isinstance(inputs, list | tuple) else [inputs]:
        options = read_options(
            [0],
            dt,
            order,
            rtol,
            solver,
            function,
            False,
            False,
            preserve,
            max_steps,
            max_dt,
            invariants=given.get("invariants"),
        )
    if isinstance(inputs, list | tuple) and None in inputs:
        raise TypeError("Every experiment needs `inputs` if one has them. Use `lambda t: 0.0`.")
    return dataclasses.replace(options, ts=None, inputs=inputs)


def _read_free(estimate_y0: PyTree, data: Data, shapes: Shapes) -> np.ndarray:
    if shapes.is_flat or np.isscalar(estimate_y0):
        flags = np.asarray(estimate_y0)
    else:
        flags = np.asarray(shapes.spread(estimate_y0, "estimate_y0", lambda x, _: np.asarray(x)))
    if flags.dtype != bool or flags.shape not in ((), data.y0.shape[1:], data.y0.shape):
        raise ValueError(
            f"`estimate_y0` must be a bool, or one for each of the {data.y0.shape[1]} entries of "
            f"the state; got {estimate_y0!r}."
        )
    return np.broadcast_to(flags, data.y0.shape)


def _first_state(
    y0: Callable[[PyTree], PyTree], layout: Layout, guess: Values, estimated: PyTree
) -> PyTree:
    """Running `y0` would compile each of its operations, and only a guess needs its value."""
    if any(map(np.any, jax.tree.leaves(estimated))):
        return y0(layout.tree(guess, on_device))
    like = jax.eval_shape(lambda values: as_tree(y0(layout.tree(values)), "y0"), guess)
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), like)


def _read_count(value: int | None, name: str, default: int, least: int) -> int:
    if value is not None and not (isinstance(value, numbers.Integral) and int(value) >= least):
        raise ValueError(f"`{name}` must be an integer of at least {least}; got {value!r}.")
    return default if value is None else int(value)


def _minimiser(
    objective: Objective,
    optimizer: optax.GradientTransformation | None,
    restarts: int | None,
    iterations: int | None,
) -> Minimiser:
    default = LevenbergMarquardt if objective.has_jacobian else LimitedMemoryBFGS
    found = default() if optimizer is None else FromOptax(optimizer)
    found.restarts = _read_count(restarts, "restarts", found.restarts, 0)
    found.iterations = _read_count(iterations, "max_iterations", found.iterations, 1)
    return found


def _has_own_unknowns(guess: Point) -> bool:
    """Whether the function `y0` reads a parameter that nothing else does."""
    model, coordinates = guess.objective.task.model, guess.objective.coordinates
    if model.start is None:
        return False
    nudge = (guess.gradient == 0) * np.random.default_rng(0).uniform(0, _NUDGE, len(guess.x))
    before, after = (
        jax.tree.leaves(model.start(model.layout.tree(coordinates.values(x), on_device)))
        for x in (guess.x, guess.x + nudge)
    )
    return not all(map(np.array_equal, before, after))


def fit(
    model: Callable[[PyTree], PoissonSystem],
    params: PyTree,
    ts: ArrayLike,
    observed: PyTree,
    *,
    y0: PyTree | Callable[[PyTree], PyTree],
    estimate_y0: PyTree = None,
    observe: Callable[[PyTree, PyTree], PyTree] | None = None,
    positive: PyTree = False,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = False,
    sigma: PyTree = None,
    restarts: int | None = None,
    max_iterations: int | None = None,
    segments: int | None = None,
    loss: str = "linear",
    f_scale: float | None = None,
    bounds: PyTree = None,
    events: Events | Callable[[PyTree], Events] = (),
    **solve_options: Any,
) -> Fit:
    """Find the parameters whose trajectory is closest to measurements, by least squares.

    It fits ever longer stretches of the record, and restarts while the residuals suggest a
    wrong minimum. Each call sees what its functions read now, and compiles nothing if only
    numbers have changed.

    Args:
        model: A function params -> system, written in JAX.
        params: The first guess: any pytree of numbers and arrays.
        ts: The times of the measurements. `ts[0]` is the time of `y0`.
        observed: One measurement for each time, with NaN for what is missing: an array, or a
            tree of them. Several experiments have a leading axis here and on `y0`, and may have
            one on `ts`.
        y0: The initial state, in any shapes that `solve` takes, or a function params -> state.
        estimate_y0: Whether `y0` is only a guess: a bool, or one for each entry. The default
            is true with `segments`, unless `y0` is a function with parameters of its own.
        observe: A function (params, y) -> one measurement. The default is the whole state.
        positive: Which parameters must stay above zero: a bool, or a tree of bools.
        optimizer: An Optax optimiser. The default is Levenberg–Marquardt for up to 64
            unknowns, and L-BFGS for more.
        progress: Whether to show a tqdm counter.
        sigma: The relative noise of the channels or samples, which divides their residuals.
        restarts: The most further starts to try: 40 for Levenberg–Marquardt, otherwise 0.
        max_iterations: The limit for each stretch: 200 for Levenberg–Marquardt, otherwise 3000.
        segments: Cut each record into this many, each with its own estimated initial state. For
            chaotic motion and imperfect models.
        loss: "linear" for least squares, or against outliers "soft_l1", "huber", "cauchy" or
            "arctan", as in SciPy's `least_squares`.
        f_scale: The residual, divided by `sigma`, beyond which `loss` counts it less. The
            default is twice the noise, as estimated from the residuals.
        bounds: A tuple (lower, upper) of numbers or of trees like `params`; or a tree like
            `params` with such a tuple for each branch. None, or a key left out, is no limit.
        events: `Event`s with resets, or a function from the parameters to those.
        **solve_options: `dt`, `order`, `rtol`, `solver`, `inputs`, `preserve`, `max_steps` and
            `max_dt`, as in `solve`. `inputs` may be a list with one function for each experiment.

    Raises:
        ValueError: If an argument is invalid.
        SolveError: If the solve fails at the first guess.

    Warns:
        RuntimeWarning: If the fit did not converge.
    """
    if not callable(model):
        raise TypeError(
            f"`model` must be a function params -> PoissonSystem; got {type(model).__name__}."
        )
    if observe is not None and not callable(observe):
        raise TypeError("`observe` must be a function, such as `lambda params, y: y[0]`.")
    layout, guess = read_params(params)
    estimated = segments is not None if estimate_y0 is None else estimate_y0
    state = _first_state(y0, layout, guess, estimated) if callable(y0) else y0

    def allows(shapes: Shapes) -> bool:
        return fits_built(lambda x: built(model, layout.tree(x)), guess, shapes)

    def takes(vector: jax.ShapeDtypeStruct) -> bool:
        found = []
        jax.eval_shape(
            lambda x: found.append(takes_vectors(built(model, layout.tree(x)), vector)), guess
        )
        return found[0]

    inputs = solve_options.get("inputs")
    observed, state, sigma, shapes, readings = as_arrays(
        ts, observed, state, sigma, inputs, allows, takes
    )
    data = read_data(ts, observed, state, sigma, inputs)
    count = _read_count(segments, "segments", 1, 1)
    free = _read_free(estimated, data, shapes)
    if not len(guess) and not free.any() and count == 1:
        raise ValueError("There is nothing to fit: `params` has no numbers, and `y0` is fixed.")
    if callable(y0) and free.any() and not free.all():
        raise ValueError("If `y0` is a function, put its unknown entries in `params`.")
    description = Model(
        model,
        observe,
        y0 if callable(y0) and (estimate_y0 is None or not free.any()) else None,
        dataclasses.replace(
            _read_solve_options(solve_options), shapes=None if shapes.is_flat else shapes
        ),
        layout,
        data.shape[len(data.batch) + 1 :],
        readings,
        events,
    )
    flags = read_positive(positive, layout, guess)
    limits = read_bounds(bounds, layout, guess, flags)
    task = Task(description, data, guess, flags, free, count, read_loss(loss, f_scale), limits)
    objective, choices = Objective(task), (optimizer, restarts, max_iterations)
    minimiser = _minimiser(objective, *choices)
    start = objective.begin()
    if free.any() and _has_own_unknowns(start):
        start = Objective(task._replace(estimated=~free)).begin()
        minimiser = _minimiser(start.objective, *choices)
    bar = bar_class()(desc="fit", unit=" solves") if progress else contextlib.nullcontext()
    with bar as start.objective.bar:
        found = search(minimiser, start)
    result = report(found, np.ndim(ts) == 1, segments is not None)
    if not result.converged:
        warnings.warn(f"The fit did not converge. {result.message}", RuntimeWarning, stacklevel=2)
    return result
