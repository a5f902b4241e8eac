"""The wave equation on a rectangle, matrix-free."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike

from ..operators.base import Operator, Vector
from ..system import SecondOrderSystem
from ..tracing.modes import usual_modes
from .parameters import Numbers, Parameters, as_given, point_loads


class FivePoint(Operator):
    """-spacing² Δ on a grid with zeros all around it."""

    semidefinite_by_construction: ClassVar[bool] = True
    grid: tuple[int, int] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        size = self.grid[0] * self.grid[1]
        return size, size

    def mv(self, v: Vector) -> Vector:
        w = jnp.pad(v.reshape(self.grid), 1)
        neighbours = w[:-2, 1:-1] + w[2:, 1:-1] + w[1:-1, :-2] + w[1:-1, 2:]
        return 4 * v - neighbours.ravel()

    def diagonal(self, dtype: DTypeLike) -> Vector:
        return jnp.full(self.shape[0], 4, dtype)


@usual_modes()
def wave_2d(
    speeds: Numbers,
    spacing: Numbers = 1.0,
    damping: Numbers | None = None,
    forced: Sequence[tuple[int, int]] = (),
) -> SecondOrderSystem:
    """(w'' + damping · w') / speed² = Δw + point forces, with w = 0 around the grid.

    `system.state(w)` is a state, for a field w of the shape of `speeds` or that flattened.

    Args:
        speeds: The wave speed at each interior point. Its 2-D shape sets the grid.
        spacing: The distance between neighbouring points, in both directions.
        damping: The rate of viscous damping at each point, or one number for all.
        forced: The (row, column) of the points that the inputs push, one for each input.
    """
    given = Parameters(as_given(speeds=speeds, spacing=spacing, damping=damping))
    speeds, spacing = given.positive("speeds"), given.positive("spacing")
    if speeds.ndim != 2 or not speeds.size or spacing.ndim:
        raise ValueError(
            "`speeds` must be a 2-D array, such as `jnp.full((rows, columns), c)`, and `spacing` "
            f"one number; got shapes {speeds.shape} and {spacing.shape}."
        )
    grid = speeds.shape[0], speeds.shape[1]
    M = (spacing.astype(speeds.dtype) / speeds.ravel()) ** 2
    if (C := given.damping("damping")) is not None:
        if C.shape not in ((), grid):
            raise ValueError(
                f"`damping` must be one number or have the shape of `speeds`, {grid}; got shape "
                f"{C.shape}."
            )
        C = C.ravel().astype(M.dtype) * M
    pairs = f"(row, column) pairs inside the grid of shape {grid}, such as [(0, 0)]"
    B = point_loads(forced, grid, M.dtype, pairs)
    return SecondOrderSystem(M, FivePoint(grid), C, B, requirements=given.requirements)
