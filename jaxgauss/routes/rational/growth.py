"""Growing a basis until what is computed from it no longer changes."""

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from ...status import Status
from .basis import Basis
from .structure import Refusal, Rows

# A round adds this share of the basis, and at least so many vectors. Smaller rounds would
# change the result too little to show its error.
_GROWTH, _FEWEST = 0.35, 6
# The change in a round is about the error before it. Where convergence is slow, the error
# after it is not much less, and can be this much more than the change.
_SAFETY = 2
# Samples of the residual beyond the directions expected in it, to reveal new ones.
_SPARE_SAMPLES = 2


class Approximation(abc.ABC):
    """Something that is computed in a basis."""

    @abc.abstractmethod
    def distance(self, coarser: Self) -> float:
        """The relative change since a shorter basis."""

    @abc.abstractmethod
    def residuals(self, count: int, random: np.random.Generator) -> Rows:
        """Random combinations of the forces that the basis leaves out of balance."""


A = TypeVar("A", bound=Approximation)


class Grown(NamedTuple, Generic[A]):
    result: A
    basis: Basis
    error: float


def converge(
    approximate: Callable[[Basis], A], basis: Basis, sources: int, tolerance: float, limit: int
) -> Grown[A]:
    """The first result whose estimated error meets `tolerance`, or that with `limit` vectors.

    `sources` is a guess at the number of directions in the first residual.
    """
    result, error, random = approximate(basis), np.inf, np.random.default_rng(0)
    for _ in range(limit):
        count, room = max(_FEWEST, int(_GROWTH * len(basis))), limit - len(basis)
        if error <= tolerance or room <= 0:
            break
        # The last round takes all that is left, as a short one would prove nothing.
        count = room if room < 1.5 * count else count
        forces = result.residuals(min(count, sources + _SPARE_SAMPLES), random)
        if not np.all(np.isfinite(forces)):
            raise Refusal(Status.NOT_FINITE)
        longer, seeds = basis.grown(forces, count)
        if not seeds:
            return Grown(result, basis, 0.0)
        coarser, result, basis = result, approximate(longer), longer
        spans_all = len(basis) == basis.vectors.shape[1]
        error, sources = 0.0 if spans_all else _SAFETY * result.distance(coarser), 2 * seeds - 1
    return Grown(result, basis, error)


def padded_difference(finer: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    """Of coordinates in two bases, the one of which begins with the other."""
    difference = finer.copy()
    difference[tuple(map(slice, coarser.shape))] -= coarser
    return difference


def ratio(size: float, scale: float) -> float:
    return float(size / scale) if size else 0.0


def displacement_distance(basis: Basis, finer: np.ndarray, coarser: np.ndarray) -> float:
    """The largest change over the largest displacement, in the mass norm.

    That norm cannot see coordinates with no mass, so theirs is measured by its energy.
    """
    unit = np.max(np.abs(finer), initial=0) or 1
    change, finer = padded_difference(finer, coarser) / unit, finer / unit

    def peak(history: np.ndarray, metric: np.ndarray) -> float:
        return np.sqrt(np.max(np.sum(history @ metric * history, axis=1)))

    distances = [ratio(peak(change, basis.mass), peak(finer, basis.mass))]
    if basis.massless.any():
        distances += [ratio(peak(change, np.diag(basis.massless)), peak(finer, basis.shifted))]
    return float(np.max(distances))
