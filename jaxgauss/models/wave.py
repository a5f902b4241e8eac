"""The wave equation on a rectangle, matrix-free."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..arrays import real_array
from ..operators.base import Operator, Vector
from ..operators.sparse import from_entries
from ..system import SecondOrderSystem
from ..tracing.modes import usual_modes
from .parameters import not_negative, positive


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

    def diagonal(self, dtype: Any) -> Vector:
        return jnp.full(self.shape[0], 4, dtype)


def _point_loads(forced: Any, grid: tuple[int, int], dtype: Any) -> Operator | None:
    points = np.asarray(forced)
    if not points.size:
        return None
    is_pairs = points.ndim == 2 and points.shape[1] == 2 and points.dtype.kind in "iu"
    if not is_pairs or np.any((points >= grid) | (points < np.negative(grid))):
        raise ValueError(
            f"`forced` must list (row, column) pairs inside the grid of shape {grid}, such as "
            f"[(0, 0)]; got {forced!r}."
        )
    rows, count = np.ravel_multi_index(tuple(points.T), grid, mode="wrap"), len(points)
    ones: Any = np.ones(count, dtype)
    return from_entries(rows, np.arange(count), ones, (grid[0] * grid[1], count))


@usual_modes()
def wave_2d(
    speeds: Any, spacing: Any = 1.0, damping: Any = None, forced: Sequence[tuple[int, int]] = ()
) -> SecondOrderSystem:
    """(w'' + damping · w') / speed² = Δw + point forces, with w = 0 around the grid.

    Fields are flattened row by row: start from `system.state(w.ravel())`, and read
    `system.positions(ys).reshape(-1, *speeds.shape)`.

    Args:
        speeds: The wave speed at each interior point. Its 2-D shape sets the grid.
        spacing: The distance between neighbouring points, in both directions.
        damping: The rate of viscous damping at each point, or one number for all.
        forced: The (row, column) of the points that the inputs push, one for each input.
    """
    speeds, spacing = real_array(speeds, "speeds"), real_array(spacing, "spacing")
    if speeds.ndim != 2 or not speeds.size or spacing.ndim:
        raise ValueError(
            "`speeds` must be a 2-D array, such as `jnp.full((rows, columns), c)`, and `spacing` "
            f"one number; got shapes {speeds.shape} and {spacing.shape}."
        )
    grid = speeds.shape[0], speeds.shape[1]
    requirements = [positive(speeds, "speeds"), positive(spacing, "spacing")]
    masses, C = (spacing.astype(speeds.dtype) / speeds.ravel()) ** 2, None
    if damping is not None:
        damping = real_array(damping, "damping")
        if damping.shape not in ((), grid):
            raise ValueError(
                f"`damping` must be one number or have the shape of `speeds`, {grid}; got shape "
                f"{damping.shape}."
            )
        requirements.append(not_negative(damping, "damping"))
        C = damping.ravel().astype(speeds.dtype) * masses
    loads = _point_loads(forced, grid, speeds.dtype)
    return SecondOrderSystem(masses, FivePoint(grid), C, loads, requirements=tuple(requirements))
