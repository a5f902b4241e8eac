"""Standard errors, and the combinations of unknowns that the data do not determine."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .objective import Objective, Point
from .parameters import Values

_NAMES_SHOWN = 12


class Uncertainty(NamedTuple):
    stderr: Values
    unidentifiable: list[str]


def _noise_variances(point: Point, leverages: np.ndarray) -> np.ndarray:
    """For each sample, that of its channel: sensors differ. Few samples borrow from the rest."""
    channels, freedom = np.nonzero(point.used)[2], point.count - leverages.sum()
    if freedom < 0.5:
        return np.full(point.count, np.nan)
    squares = np.bincount(channels, point.residuals[point.used] ** 2)
    own = np.bincount(channels, 1 - leverages)
    return np.where(own >= 10, squares / np.maximum(own, 10), point.cost / freedom)[channels]


def _separated(null: Float[np.ndarray, "k unknowns"], tolerance: float) -> np.ndarray:
    """A basis of the same space in which each vector has an unknown of its own."""
    if not len(null):
        return null
    pivots = np.sort(scipy.linalg.qr(null, mode="r", pivoting=True)[1][: len(null)])
    basis = np.linalg.solve(null[:, pivots], null)
    return np.where(np.abs(basis) > tolerance, basis, 0)


def _listed(items: list[str]) -> str:
    if len(items) > _NAMES_SHOWN:
        items = [*items[: _NAMES_SHOWN - 1], f"{len(items) - _NAMES_SHOWN + 1} more"]
    return ", ".join(items[:-1]) + " and " + items[-1]


def _describe(change: Values, values: Values, names: list[str]) -> str:
    moved = np.flatnonzero(change)
    if len(moved) == 1:
        return f"{names[moved[0]]} has no effect"
    if np.all(values[moved] != 0):
        relative = change[moved] / values[moved]
        if np.allclose(relative, relative[0], rtol=1e-2, atol=0):
            return f"scaling {_listed([names[i] for i in moved])} together"
    change = change / change[moved[0]]
    return f"changing {_listed([f'{names[i]} by {change[i]:+.3g}' for i in moved])} in proportion"


def uncertainty(objective: Objective, point: Point, names: list[str]) -> Uncertainty:
    coordinates, jacobian = objective.coordinates, objective.jacobian(point)
    slopes, tolerance = coordinates.slopes(point.x), 3 * objective.resolution
    norms = np.linalg.norm(jacobian, axis=0)
    # A positive value that has gone to zero is judged on the scale of its guess.
    effects = norms * np.maximum(coordinates.unit / slopes, 1)
    norms = np.where(effects > 1e-2 * tolerance * np.sqrt(point.count), norms, np.inf)
    jacobian = jacobian / norms
    _, singular, directions = np.linalg.svd(np.linalg.qr(jacobian, mode="r"))
    rank = np.count_nonzero(singular > tolerance * singular[0])
    inverse = directions[:rank].T / singular[:rank]
    left = jacobian @ inverse
    variances = _noise_variances(point, np.einsum("ij,ij->i", left, left))
    left *= np.sqrt(variances)[:, None]
    scales = slopes / np.where(np.isinf(norms), 1, norms)
    stderr = scales * np.sqrt(np.abs(np.sum(inverse @ (left.T @ left) * inverse, axis=1)))
    null = _separated(directions[rank:], 10 * tolerance)
    values = coordinates.values(point.x)
    return Uncertainty(
        np.where(null.any(0) | np.isnan(stderr), np.inf, stderr),
        [_describe(change * scales, values, names) for change in null],
    )
