"""A user's state, which is any tree of arrays, and the one vector that the solvers see."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PyTree, PyTreeDef

from ..arrays import number_array, on_host

Shape = tuple[int, ...]
_LEAF = jax.tree.structure(0)


def _is_number(x: object) -> bool:
    if hasattr(x, "shape"):
        return x.shape == ()
    return x is None or np.isscalar(x) or hasattr(x, "__float__")


def _is_typed_array(x: object) -> bool:
    """A list or a tuple of numbers, or a list of those."""
    if not isinstance(x, list | tuple) or hasattr(x, "_fields"):
        return False
    is_nested = isinstance(x, list) and all(map(_is_typed_array, x))
    return len(x) > 0 and (is_nested or all(map(_is_number, x)))


def as_tree(value: PyTree, name: str, read: Callable = number_array) -> PyTree:
    """With arrays for leaves. Numbers in a list or a tuple are one array."""
    if hasattr(value, "shape") or (isinstance(value, tuple) and all(map(_is_number, value))):
        tree = read(value, name)
    else:
        tree = jax.tree.map_with_path(
            lambda path, x: read(x, name + jax.tree_util.keystr(path)),
            value,
            is_leaf=_is_typed_array,
        )
    if not any(x.size for x in jax.tree.leaves(tree)):
        raise ValueError(f"`{name}` must hold at least one number, but is empty.")
    return tree


def _branches(node: PyTree) -> tuple[dict[str, PyTree], PyTreeDef]:
    pairs, kind = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)
    return {jax.tree_util.keystr(path): x for path, x in pairs}, kind


def _matched(like: PyTree, value: PyTree, path: str, spreads: bool) -> Iterator[tuple[str, PyTree]]:
    """What `value` has in the place of each leaf of `like`, and the path to it."""
    if jax.tree_util.all_leaves([like]):
        if not (jax.tree_util.all_leaves([value]) or isinstance(value, list | tuple)):
            raise ValueError(f"`{path}` must be one array; got {type(value).__name__}.")
        yield path, value
        return
    wanted, kind = _branches(like)
    if spreads and _is_number(value):
        found = [value] * len(wanted)
    elif isinstance(like, list | tuple) and (
        isinstance(value, list | tuple) or (spreads and getattr(value, "ndim", 0) == 1)
    ):
        if len(found := list(value)) != len(wanted):
            raise ValueError(f"`{path}` must have {len(wanted)} parts; got {len(found)}.")
    elif (given := _branches(value))[1] == kind:
        found = list(given[0].values())
    elif type(value) is type(like) and (odd := sorted(wanted.keys() ^ given[0].keys())):
        fault = "is missing" if odd[0] in wanted else "has no counterpart"
        raise ValueError(f"`{path}{odd[0]}` {fault}: the parts must be {', '.join(wanted)}.")
    else:
        raise ValueError(
            f"`{path}` must be a {type(like).__name__} with the parts {', '.join(wanted)}; got "
            f"{type(value).__name__}."
        )
    for (key, own), other in zip(wanted.items(), found, strict=True):
        yield from _matched(own, other, path + key, spreads)


def _joined(parts: list[Array]) -> Array:
    if len(parts) == 1:
        return parts[0]
    return (np if all(isinstance(x, np.ndarray) for x in parts) else jnp).concatenate(parts, -1)


@dataclasses.dataclass(frozen=True)
class Shapes:
    """The vector holds the leaves in JAX's order, each flattened row by row."""

    structure: PyTreeDef
    shapes: tuple[Shape, ...]

    @classmethod
    def of(cls, tree: PyTree, batch_axes: int = 0) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(x.shape[batch_axes:] for x in leaves))

    @classmethod
    def flat(cls, size: int) -> Self:
        return cls(_LEAF, ((size,),))

    @property
    def is_array(self) -> bool:
        return self.structure == _LEAF

    @property
    def is_flat(self) -> bool:
        return self.is_array and len(self.shapes[0]) == 1

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def __str__(self) -> str:
        kind = "shape" if self.is_array else "arrays of the shapes"
        return f"{kind} {', '.join(map(str, self.shapes))}"

    def _leaves(self, value: PyTree, name: str, spreads: bool = False) -> Iterator[tuple]:
        like = self.structure.unflatten(range(len(self.shapes)))
        return zip(_matched(like, value, name, spreads), self.shapes, strict=True)

    def unpack(self, vectors: Inexact[Array | np.ndarray, "*batch n"]) -> PyTree:
        if self.is_flat:
            return vectors
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))[:-1]
        xp = np if isinstance(vectors, np.ndarray) else jnp
        parts = zip(xp.split(vectors, ends, -1) if ends else [vectors], self.shapes, strict=True)
        return self.structure.unflatten(
            x.reshape(*x.shape[:-1], *s) if s else x[..., 0] for x, s in parts
        )

    def pack(
        self, value: PyTree, name: str, batch: Shape = (), read: Callable = number_array
    ) -> Inexact[Array, "*batch n"]:
        """The inverse of `unpack`. A number may stand for an array of one entry."""
        parts = []
        for (path, leaf), shape in self._leaves(value, name):
            x, wanted = read(leaf, path), (*batch, *shape)
            if x.shape != wanted and not x.size == math.prod(wanted) == 1:
                raise ValueError(f"`{path}` must have shape {wanted}; got shape {x.shape}.")
            parts.append(x.reshape(*batch, math.prod(shape)))
        return _joined(parts)

    def pack_any(self, value: PyTree, name: str) -> Inexact[Array, "*batch n"]:
        """`pack`, for states along any leading axes."""
        (path, leaf), shape = next(self._leaves(value, name))
        first = number_array(leaf, path).shape
        return self.pack(value, name, first[: max(len(first) - len(shape), 0)])

    def spread(self, value: PyTree, name: str, read: Callable = number_array) -> Array:
        """A number for each entry. Arrays broadcast from their first axis, as masses must."""
        if getattr(value, "shape", None) == (self.size,):
            return read(value, name)
        parts = []
        for (path, leaf), shape in self._leaves(value, name, spreads=True):
            x, xp = on_host(read(leaf, path))
            padded = x.shape + (1,) * (len(shape) - x.ndim)
            if x.ndim > len(shape) or any(
                a not in (1, b) for a, b in zip(padded, shape, strict=True)
            ):
                raise ValueError(
                    f"`{path}` has shape {x.shape}, which does not broadcast to {shape} from the "
                    "first axis. Give one number, one for each row, or one for each entry."
                )
            parts.append(xp.broadcast_to(x.reshape(padded), shape).ravel())
        return _joined(parts)

    def half(self, name: str) -> "Shapes":
        """The shapes of q, in a state that is q and then p."""
        if self.is_flat:
            if self.size % 2:
                raise ValueError(
                    f"The state is q and then p, so its length must be even; got {self.size}."
                )
            return Shapes.flat(self.size // 2)
        pair = self.structure.unflatten(jax.ShapeDtypeStruct(s, np.float32) for s in self.shapes)
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            found = f"an array of {self}" if self.is_array else f"a {type(pair).__name__}"
            raise ValueError(
                f"`{name}` of a mechanical system must be a tuple (q, p), or one vector with q and "
                f"then p; got {found}. `system.state(q, v, like=q)` gives a pair. For many states "
                "at once, use `solve_batch`."
            )
        half = Shapes.of(pair[0])
        for (path, leaf), shape in half._leaves(pair[1], f"{name}[1]"):
            if getattr(leaf, "shape", None) != shape:
                got = f"shape {leaf.shape}" if hasattr(leaf, "shape") else type(leaf).__name__
                raise ValueError(f"`{path}` must have the shape {shape} that q has; got {got}.")
        return half


def packed(tree: PyTree, name: str, batch_axes: int = 0) -> tuple[Array, Shapes]:
    """A tree of arrays as vectors, which keep its first `batch_axes`."""
    shapes, first = Shapes.of(tree, batch_axes), jax.tree.leaves(tree)[0]
    if shapes.is_flat:
        return tree, shapes
    return shapes.pack(tree, name, first.shape[:batch_axes], lambda x, _: x), shapes
