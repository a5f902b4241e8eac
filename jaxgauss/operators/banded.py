"""Solving with a sparse matrix that some ordering of the unknowns makes banded."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .base import EXACT, Matvec, dot

# Blocks are stored with their number last, so that tiny blocks vectorise.
Blocks = Inexact[Array, "b b blocks"]
_DENSE_SIZE = 96
_UNROLLED_WIDTH = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Ordering:
    """An order of the unknowns in which a pattern is block tridiagonal."""

    order: Int[np.ndarray, " n"]
    width: int

    @classmethod
    def of(cls, pattern: Any) -> "Ordering":
        symmetric = (pattern + pattern.T).tocsr()
        order = reverse_cuthill_mckee(symmetric, symmetric_mode=True)
        entries = symmetric[order][:, order].tocoo()
        return cls(order, max(1, int(np.max(entries.row - entries.col, initial=0))))

    @property
    def blocks(self) -> int:
        """The number of blocks, padded so that it halves evenly down to a dense matrix."""
        count, levels = -(-len(self.order) // self.width), 0
        while count > 1 and count * self.width > _DENSE_SIZE:
            count, levels = -(-count // 2), levels + 1
        return count << levels

    def gather(self, v: Inexact[Array, " n"]) -> Inexact[Array, "b blocks"]:
        slots = np.full(self.blocks * self.width, len(v))
        slots[: len(v)] = self.order
        return jnp.pad(v, (0, 1))[slots.reshape(self.blocks, self.width).T]

    def scatter(self, blocked: Inexact[Array, "b blocks"]) -> Inexact[Array, " n"]:
        block, row = np.divmod(np.argsort(self.order), self.width)
        return blocked.ravel()[row * self.blocks + block]

    def tridiagonal(self, matvec: Matvec, dtype: Any) -> tuple[Blocks, Blocks, Blocks]:
        """The lower, diagonal and upper blocks of a matrix, from 3 · width products."""
        b, numbers = self.width, np.arange(self.blocks)
        colours = jnp.asarray(np.argsort(self.order) % (3 * b))
        probes = (colours == jnp.arange(3 * b)[:, None]).astype(dtype)
        images = jax.vmap(lambda v: self.gather(matvec(v)), out_axes=1)(probes)
        by_colour = jnp.split(images, 3, axis=1)
        lower, diagonal, upper = (
            jnp.select([(numbers + offset) % 3 == k for k in range(3)], by_colour)
            for offset in (-1, 0, 1)
        )
        return lower, diagonal, upper

    def padding(self) -> np.ndarray:
        """Identity rows for the unknowns that only fill up the last blocks."""
        unused = np.arange(self.blocks * self.width) >= len(self.order)
        return np.eye(self.width, dtype=bool)[:, :, None] & unused.reshape(-1, self.width).T


class _Level(NamedTuple):
    """One round of cyclic reduction, which eliminates the odd blocks."""

    inverse: Blocks
    from_previous: Blocks
    from_next: Blocks
    odd_lower: Blocks
    odd_upper: Blocks


class Factors(NamedTuple):
    levels: list[_Level]
    last_inverse: Inexact[Array, "m m"]


def _times(left: Blocks, right: Array) -> Array:
    """Block by block: a matrix times a matrix, or times a vector."""
    if len(left) > _UNROLLED_WIDTH:
        return jnp.einsum("ijn,j...n->i...n", left, right, precision=EXACT)
    left = left if right.ndim == 2 else left[:, :, None]
    return sum((left[:, j] * right[j] for j in range(1, len(right))), left[:, 0] * right[0])


def _shift(blocks: Array, by: int) -> Array:
    edges = [(0, 0, 0)] * (blocks.ndim - 1) + [(by, -by, 0)]
    return jax.lax.pad(blocks, np.zeros((), blocks.dtype), edges)


def factorise(lower: Blocks, diagonal: Blocks, upper: Blocks) -> Factors:
    """Block cyclic reduction: log(n) vectorised rounds, where elimination takes n in a row."""
    levels = []
    while diagonal.shape[-1] > 1 and diagonal[0].size > _DENSE_SIZE:
        inverse = jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(diagonal[..., 1::2], -1, 0)), 0, -1)
        odd_lower, odd_upper = _times(inverse, lower[..., 1::2]), _times(inverse, upper[..., 1::2])
        level = _Level(inverse, lower[..., ::2], upper[..., ::2], odd_lower, odd_upper)
        diagonal = (
            diagonal[..., ::2]
            - _times(level.from_previous, _shift(odd_upper, 1))
            - _times(level.from_next, odd_lower)
        )
        lower = -_times(level.from_previous, _shift(odd_lower, 1))
        upper = -_times(level.from_next, odd_upper)
        levels.append(level)
    count, size = diagonal.shape[-1], diagonal[0].size
    dense = sum(
        blocks[:, :, None, :].swapaxes(1, 3) * np.eye(count, k=k, dtype=bool)[:, :, None]
        for k, blocks in ((-1, lower), (0, diagonal), (1, upper))
    )
    return Factors(levels, jnp.linalg.inv(jnp.swapaxes(dense, 2, 3).reshape(size, size)))


def substitute(factors: Factors, rhs: Inexact[Array, "b blocks"]) -> Inexact[Array, "b blocks"]:
    """Solve with factors from `factorise`."""
    eliminated = []
    for level in factors.levels:
        odd = _times(level.inverse, rhs[:, 1::2])
        rhs = rhs[:, ::2] - _times(level.from_previous, _shift(odd, 1))
        rhs = rhs - _times(level.from_next, odd)
        eliminated.append(odd)
    x = dot(factors.last_inverse, rhs.ravel()).reshape(rhs.shape)
    for level, odd in zip(factors.levels[::-1], eliminated[::-1], strict=True):
        odd = odd - _times(level.odd_lower, x) - _times(level.odd_upper, _shift(x, -1))
        x = jnp.stack([x, odd], axis=-1).reshape(len(x), -1)
    return x
