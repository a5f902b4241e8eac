"""A `while_loop` whose small values are computed together."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

T = TypeVar("T")
# XLA fuses the operands of a concatenation into it only if they are no more than this.
MOST_FUSED = 8


def packed_loop(
    goes_on: Callable[[T], Array], body: Callable[[T], T], start: T, apart: Any = None
) -> T:
    """`lax.while_loop`, with the scalars of its state stacked into a few vectors.

    On a CPU each value that a loop carries is a kernel of its own, which takes as long to compile
    for a counter as for a matrix. `apart` is a scalar of `start` to leave out: under `vmap`, a
    pack belongs to each member as soon as one of its values does.
    """
    given, structure = jax.tree.flatten(start)
    leaves = list(map(jnp.asarray, given))
    loose = [x.ndim > 0 or old is apart for x, old in zip(leaves, given, strict=True)]
    kinds: dict[Any, list[int]] = {}
    for i, x in enumerate(leaves):
        if not loose[i]:
            kinds.setdefault(jnp.dtype(jnp.int32) if x.dtype == bool else x.dtype, []).append(i)
    packs = [
        (dtype, members[first : first + MOST_FUSED])
        for dtype, members in kinds.items()
        for first in range(0, len(members), MOST_FUSED)
    ]

    def pack(state: T) -> tuple[list[Array], list[Any]]:
        values = structure.flatten_up_to(state)
        stacks = [
            jnp.stack([jnp.asarray(values[i], dtype) for i in members]) for dtype, members in packs
        ]
        return stacks, [x if kept else None for x, kept in zip(values, loose, strict=True)]

    def unpack(packed: tuple[list[Array], list[Any]]) -> T:
        values = list(packed[1])
        for stack, (_, members) in zip(packed[0], packs, strict=True):
            for row, i in enumerate(members):
                values[i] = lax.index_in_dim(stack, row, keepdims=False).astype(leaves[i].dtype)
        return structure.unflatten(values)

    return unpack(
        lax.while_loop(lambda x: goes_on(unpack(x)), lambda x: pack(body(unpack(x))), pack(start))
    )
