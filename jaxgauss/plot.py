"""Plots of solutions, iterates and fits. Needs the `plot` extra.

Each function draws on the axes that it is given, or on a new figure, and returns them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
    from matplotlib.typing import ColorType
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        '`jaxgauss.plot` needs Matplotlib. Install it with: pip install "jaxgauss[plot]"',
        name=error.name,
    ) from error

from .api.single_step import Iterates
from .api.solution import Solution
from .fitting.result import Fit

__all__ = ["convergence", "energy", "fit", "states"]

# More than these are slow to draw and impossible to read.
_MAX_COMPONENTS, _MAX_MEMBERS = 8, 50

Members = Float[np.ndarray, "members points"]


def _expect(value: object, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"Expected the result of {source}; got {type(value).__name__}.")


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _members(values: ArrayLike, axes: int = 1) -> np.ndarray:
    """`values` with exactly one batch axis before its last `axes`."""
    values = np.asarray(values)
    return values.reshape(-1, *values.shape[-axes:])


def _entries(tree: PyTree, leading: int, name: str) -> tuple[np.ndarray, Callable[[int], str]]:
    """The arrays joined along one axis after their `leading` ones, and the name of each entry."""
    pairs = [
        (jax.tree_util.keystr(path), np.asarray(x)) for path, x in jax.tree.leaves_with_path(tree)
    ]
    parts = [x.reshape(*x.shape[:leading], -1) for _, x in pairs]
    starts = np.cumsum([0, *(x.shape[-1] for x in parts)])

    def label(index: int) -> str:
        leaf = np.searchsorted(starts, index % starts[-1], "right") - 1
        path, array = pairs[leaf]
        if len(pairs) == 1 and array.ndim <= leading + 1:
            return f"{name}{path}[{index}]"
        place = np.unravel_index(index % starts[-1] - starts[leaf], array.shape[leading:])
        return name + path + (str(list(map(int, place))) if place else "")

    return _members(np.concatenate(parts, -1), 2), label


def _draw(ax: Axes, x: Members, y: Members, label: str | None, **style: Any) -> ColorType:
    """One curve for each member, with one colour and one legend entry. Returns the colour."""
    x, y = np.broadcast_arrays(x, y)
    if len(y) > _MAX_MEMBERS:
        shown = np.linspace(0, len(y) - 1, _MAX_MEMBERS).astype(int)
        ax.set_title(f"{_MAX_MEMBERS} of {len(y)} members", loc="right", fontsize="small")
        x, y = x[shown], y[shown]
    style["alpha"] = max(0.2, len(y) ** -0.5)
    (first,) = ax.plot(x[0], y[0], label=label, **style)
    style["color"] = first.get_color()
    ax.plot(x[1:].T, y[1:].T, **style)
    return style["color"]


def _legend(ax: Axes, title: str | None = None) -> None:
    if ax.get_legend_handles_labels()[0]:
        for line in ax.legend(title=title).get_lines():
            line.set_alpha(1)


def _visible(errors: np.ndarray) -> np.ndarray:
    """Exact zeros have no place on a log scale, so they are drawn at the unit round-off."""
    return np.where(errors == 0, np.finfo(errors.dtype).eps / 2, errors)


def _select(
    size: int,
    components: int | Sequence[int] | None,
    labels: Sequence[str] | None,
    name: Callable[[int], str],
) -> tuple[list[tuple[int, str]], str | None]:
    """The components to draw with their labels, and a note if some were left out unasked."""
    note = None
    if components is None:
        components = range(min(size, _MAX_COMPONENTS) if labels is None else size)
        note = f"first {len(components)} of {size}" if len(components) < size else None
    indices = np.atleast_1d(components)
    is_list = indices.ndim == 1 and indices.dtype.kind in "iu"
    if not is_list or np.any((indices < -size) | (indices >= size)):
        raise ValueError(f"`components` must list indices below {size}; got {components!r}.")
    if labels is None:
        labels = list(map(name, indices))
    if isinstance(labels, str) or len(labels) != len(indices):
        raise ValueError(f"`labels` must list one name for each of {len(indices)} components.")
    return list(zip(indices.tolist(), labels, strict=True)), note


def states(
    solution: Solution,
    components: int | Sequence[int] | None = None,
    *,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Components of the state against time. A batch shows up to 50 evenly spaced members.

    A complex component is drawn as its real part (solid) and its imaginary part (dashed).

    Args:
        solution: From `solve` or `solve_batch`.
        components: Indices into the entries of the state, leaf by leaf and row by row.
            The default is the first 8.
        labels: A name for each component drawn.
        ax: Where to draw.
    """
    _expect(solution, Solution, "`solve` or `solve_batch`")
    ts, (ys, name) = _members(solution.ts), _entries(solution.ys, np.ndim(solution.ts), "y")
    chosen, note = _select(ys.shape[-1], components, labels, name)
    ax = _axes(ax)
    for index, label in chosen:
        colour = _draw(ax, ts, ys[..., index].real, label)
        if np.iscomplexobj(ys):
            _draw(ax, ts, ys[..., index].imag, None, color=colour, linestyle="--")
    parts = ": real (solid), imaginary (dashed)" if np.iscomplexobj(ys) else ""
    ax.set(xlabel="time", ylabel="state" + parts)
    _legend(ax, note)
    return ax


def energy(solution: Solution, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The relative energy error; or, if damped or driven, the terms of the energy balance.

    Where the energy is zero to within its error, that error is absolute. For a batch, the error
    is the largest among the members at each time. The balance shows up to 50 members, and its
    title gives the largest defect of all.

    Args:
        solution: From `solve` or `solve_batch`.
        label: The name in the legend, to tell several solutions on the same axes apart.
        ax: Where to draw.
    """
    _expect(solution, Solution, "`solve` or `solve_batch`")
    ts, stored, supplied, dissipated = map(
        _members, (solution.ts, solution.energy, solution.supplied, solution.dissipated)
    )
    defect = np.abs(stored - stored[:, :1] - supplied + dissipated)
    exchanges = {"supplied": supplied, "dissipated": dissipated}
    exchanges = {name: x for name, x in exchanges.items() if np.any(np.abs(x) > 0)}
    # `fmax` passes over the NaN of states that a failed solve never reached.
    scale = np.fmax.reduce(np.abs(stored if exchanges else stored[:, :1]), axis=1, keepdims=True)
    is_zero = scale <= (0 if exchanges else np.fmax.reduce(defect, axis=1, keepdims=True))
    errors = defect / np.where(is_zero, 1, scale)
    ax = _axes(ax)
    if exchanges:
        for name, values in ({"stored": stored} | exchanges).items():
            _draw(ax, ts, values, name if label is None else f"{label}: {name}")
        worst = np.fmax.reduce(errors, axis=None)
        ax.set_title(f"balance defect: {worst:.0e} of the peak", loc="left", fontsize="small")
        ax.set(xlabel="time", ylabel="energy")
    else:
        if np.all(ts == ts[0]):
            ts, errors = ts[:1], np.fmax.reduce(errors, keepdims=True)
        _draw(ax, ts, _visible(errors), label)
        largest = "largest " if len(errors) < len(stored) else ""
        kind = "absolute" if is_zero.all() else "relative"
        note = " (absolute where H is 0)" if is_zero.any() and not is_zero.all() else ""
        ax.set(xlabel="time", ylabel=f"{largest}{kind} energy error{note}", yscale="log")
        # Zoomed in on round-off, a perfect result would look like a wild one.
        ax.update_datalim([(ts[0, 0], 1e3 * np.finfo(errors.dtype).eps)])
        ax.autoscale_view()
    if failed := np.sum(~np.asarray(solution.ok)):
        ax.set_xlabel(f"time ({failed} of {len(stored)} solves failed)")
    _legend(ax)
    return ax


def convergence(iterates: Iterates, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The residual (solid) and the energy error (dotted) of each iterate.

    Args:
        iterates: From `iterates`, possibly under `vmap`.
        label: The name in the legend, to tell several solvers on the same axes apart.
        ax: Where to draw.
    """
    _expect(iterates, Iterates, "`iterates`")
    residuals, errors = _members(iterates.residuals), _members(iterates.energy_errors)
    counts, ax = np.arange(1, residuals.shape[1] + 1)[None], _axes(ax)
    colour = _draw(ax, counts, _visible(residuals), label)
    _draw(ax, counts, _visible(errors), None, color=colour, linestyle=":")
    ax.set(xlabel="iteration", ylabel="residual (solid), energy error (dotted)", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend(ax)
    return ax


def fit(
    result: Fit,
    components: int | Sequence[int] | None = None,
    *,
    labels: Sequence[str] | None = None,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes]:
    """Measurements (dots) with the fitted model (lines), and the residuals below them.

    Several experiments are drawn over each other. Ticks below the residuals mark the start of
    each segment.

    Args:
        result: From `fit`.
        components: Indices into one measurement. The default is the first 8.
        labels: A name for each component drawn.
        axes: Where to draw the fit, and where to draw the residuals.
    """
    _expect(result, Fit, "`fit`")
    ts = _members(result.ts)
    leading = 1 + result._has_experiments
    observed, name = _entries(result.observed, leading, "observed")
    predicted = _entries(result.predicted, leading, "")[0]
    chosen, note = _select(observed.shape[-1], components, labels, name)
    if axes is None:
        axes = pyplot.subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")[1]
    if np.shape(np.asarray(axes, object)) != (2,):
        raise ValueError("`axes` must be two axes: one for the fit and one for the residuals.")
    above, below = axes
    dots = {"linestyle": "none", "marker": ".", "markersize": 3}
    for index, label in chosen:
        data, model = observed[..., index], predicted[..., index]
        colour = _draw(above, ts, model, label, linewidth=1)
        _draw(above, ts, data, None, color=colour, **dots)
        _draw(below, ts, data - model, None, color=colour, **dots)
    below.axhline(0, color="0.3", linewidth=0.8)
    if result.segment_ts is not None:
        place = below.get_xaxis_transform()
        below.vlines(np.unique(result.segment_ts), 0, 0.1, "0.3", linewidth=0.8, transform=place)
    if not result.converged:
        above.set_title("not converged", loc="left", fontsize="small")
    above.set(ylabel="measured (dots), fitted (lines)")
    below.set(xlabel="time", ylabel="residual")
    _legend(above, note)
    return above, below
