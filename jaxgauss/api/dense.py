"""What `dense=True` keeps, and the states at any time that follow from it."""

from typing import Protocol

import equinox as eqx
from jaxtyping import Array, ArrayLike, PyTree


class Layout(Protocol):
    """Turns flat states, with any leading axes, into the user's tree. It is hashable."""

    def unpack(self, x: Array) -> PyTree: ...


class Dense(eqx.Module):
    layout: Layout | None = eqx.field(static=True, default=None)

    def at(self, t: ArrayLike) -> PyTree:
        raise NotImplementedError
