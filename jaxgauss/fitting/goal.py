"""What a local optimiser is asked to do."""

import dataclasses
from typing import Protocol

import numpy as np

from .objective import Objective
from .parameters import Values
from .point import Point


@dataclasses.dataclass(frozen=True)
class Goal:
    """Minimise the cost plus `pull` · ‖x - `anchor`‖², in at most `iterations`.

    A `rough` minimum need only be good enough to start the next, longer horizon from.
    The first `held` unknowns stay as they are.
    """

    anchor: Values
    pull: float
    iterations: int
    rough: bool
    held: int = 0

    def value(self, point: Point) -> float:
        return point.cost + self._penalty(point)

    def size(self, point: Point) -> float:
        """The yardstick for changes of `value`, which outliers do not inflate."""
        return point.squares + self._penalty(point)

    def _penalty(self, point: Point) -> float:
        return self.pull * float(np.sum((point.x - self.anchor) ** 2))

    def half_gradient(self, point: Point) -> Values:
        gradient = point.gradient + self.pull * (point.x - self.anchor)
        gradient[: self.held] = 0
        return gradient


class Minimiser(Protocol):
    """`rough_iterations` and `iterations` are its budgets for rough and for final minima."""

    rough_iterations: int
    iterations: int

    def __call__(
        self, objective: Objective, point: Point, goal: Goal, history: list[float]
    ) -> Point:
        """The best point found. The RMS misfit of each iteration is added to `history`."""
