"""Counting through the gaps of a grid, for routes that cross many steps at once."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..gauss.pade import step_angle
from ..solvers.qlanczos import QLanczos
from .grid import Grid
from .problem import Problem

# The exact flow counts its way through a gap in this many ticks.
_TICKS = 2**30


def follows_exact_flow(problem: Problem) -> bool:
    solver = problem.solver
    return problem.dt is None or (isinstance(solver, QLanczos) and solver.variant == "exponential")


@dataclasses.dataclass(frozen=True)
class Clock:
    """With `exact`, modes turn by their true angles, and not by those of Gauss steps."""

    grid: Grid
    order: int
    exact: bool

    @classmethod
    def of(cls, problem: Problem) -> "Clock":
        return cls(Grid.of(problem), problem.order, follows_exact_flow(problem))

    def steps_in(self, gaps: Int[Array, "*rows"]) -> Int[Array, "*rows"]:
        if self.grid.counts is None or self.exact:
            return jnp.full(gaps.shape, _TICKS, jnp.int32)
        return self.grid.counts[gaps]

    def step_size(self, gaps: Int[Array, "*rows"]) -> Float[Array, "*rows"]:
        widths = self.grid.times[gaps + 1] - self.grid.times[gaps]
        return widths / self.steps_in(gaps).astype(widths.dtype)

    def time(self, gap: Int[Array, ""], done: Int[Array, ""]) -> Float[Array, ""]:
        return self.grid.times[gap] + done * self.step_size(gap)

    def turn(
        self, frequencies: Float[Array, " modes"], gaps: Int[Array, "*rows"]
    ) -> Float[Array, "*rows modes"]:
        """The angles of one step."""
        angles = self.step_size(gaps)[..., None] * frequencies
        return angles if self.exact else step_angle(angles, self.order)
