"""The user's tree of parameters as one vector, and the coordinates that optimisers move in."""

import dataclasses
import math
import numbers
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, PyTreeDef

from .data import host_array

Values = Float[np.ndarray, " unknowns"]
Flags = Bool[np.ndarray, " unknowns"]


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each number of a tree lies in a vector. Leaves of no shape are `constants`."""

    structure: PyTreeDef
    paths: tuple[str, ...]
    shapes: tuple[tuple[int, ...] | None, ...]
    constants: tuple[object, ...]

    def tree(self, vector: Array | np.ndarray, convert: Callable = lambda x: x) -> PyTree:
        leaves, start = [], 0
        for shape, constant in zip(self.shapes, self.constants, strict=True):
            end = start + (0 if shape is None else math.prod(shape))
            leaves.append(constant if shape is None else convert(vector[start:end].reshape(shape)))
            start = end
        return self.structure.unflatten(leaves)

    def names(self) -> list[str]:
        return [
            path + (str(list(index)) if index else "")
            for path, shape in zip(self.paths, self.shapes, strict=True)
            if shape is not None
            for index in np.ndindex(shape)
        ]


def _is_typed_array(x: object) -> bool:
    if not isinstance(x, list) or not x:
        return False
    return all(isinstance(v, numbers.Number) for v in x) or (
        all(map(_is_typed_array, x)) and len({np.shape(v) for v in x}) == 1
    )


def _is_constant(x: object) -> bool:
    return isinstance(x, bool | str) or callable(x)


def _path_name(path: jax.tree_util.KeyPath) -> str:
    name = "".join(f".{k.key}" if isinstance(k, jax.tree_util.DictKey) else str(k) for k in path)
    return name[1:] if name.startswith(".") else "params" + name


def read_params(params: PyTree) -> tuple[Layout, Values]:
    """A list of numbers is one array, and integers are numbers like any other."""
    pairs, structure = jax.tree.flatten_with_path(params, is_leaf=_is_typed_array)
    arrays = [None if _is_constant(x) else host_array(x, "params") for _, x in pairs]
    layout = Layout(
        structure,
        tuple(_path_name(path) for path, _ in pairs),
        tuple(None if x is None else x.shape for x in arrays),
        tuple(x if _is_constant(x) else None for _, x in pairs),
    )
    values = np.concatenate([np.zeros(0), *(x.ravel() for x in arrays if x is not None)])
    if not np.all(np.isfinite(values)):
        name = layout.names()[np.argmin(np.isfinite(values))]
        raise ValueError(f"`params` must hold finite guesses, but {name} is NaN or infinite.")
    return layout, values


def _flags(positive: PyTree, params: PyTree) -> list[np.ndarray]:
    if isinstance(params, np.ndarray) or isinstance(positive, bool | np.bool_):
        if np.asarray(positive).dtype != bool:
            raise TypeError(f"Expected bools; got {positive!r}.")
        arrays = [x for x in jax.tree.leaves(params) if isinstance(x, np.ndarray)]
        return [np.broadcast_to(positive, x.shape).ravel() for x in arrays]
    if params is None or _is_constant(params) and jax.tree.leaves(params) == [params]:
        return []
    structure: PyTreeDef
    children, structure = jax.tree.flatten(params, is_leaf=lambda x: x is not params)
    if isinstance(params, list | tuple) and isinstance(positive, list | tuple):
        flags = list(positive)
    else:
        flags = structure.flatten_up_to(positive)
    return [x for pair in zip(flags, children, strict=True) for x in _flags(*pair)]


def read_positive(positive: PyTree, layout: Layout, guess: Values) -> Flags:
    try:
        flags = np.concatenate([np.zeros(0, bool), *_flags(positive, layout.tree(guess))])
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`positive` must be a bool, or a tree like `params` with a bool for each branch, "
            f"array or entry. {error}"
        ) from error
    if np.any(wrong := flags & (guess <= 0)):
        index = np.argmax(wrong)
        raise ValueError(
            f"{layout.names()[index]} is marked `positive`, but its guess in `params` is "
            f"{guess[index]:g}. Guess a value above zero, or leave it unmarked in a tree of bools."
        )
    return flags


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Numbers x without units, zero at the guess: logarithms, or multiples of `unit`.

    `bounds` are the least and the greatest values.
    """

    guess: Values
    positive: Flags
    unit: Values
    bounds: tuple[Values, Values] | None = None

    def values(self, x: Values) -> Values:
        with np.errstate(over="ignore"):
            values = np.where(self.positive, self.guess * np.exp(x), self.guess + self.unit * x)
        # Rounding must not take a value past its bound, where the model may be invalid.
        return values if self.bounds is None else np.clip(values, *self.bounds)

    @np.errstate(divide="ignore", invalid="ignore")
    def limit(self, side: int) -> Values:
        """The least (0) or the greatest (1) x."""
        if self.bounds is None:
            return np.full(len(self.guess), (-np.inf, np.inf)[side])
        bound = self.bounds[side]
        logarithm = np.log(np.maximum(bound, 0) / self.guess)
        return np.where(self.positive, logarithm, (bound - self.guess) / self.unit)

    def slopes(self, x: Values) -> Values:
        return np.where(self.positive, self.values(x), self.unit)

    def scaled_by(self, logarithms: Values) -> Values:
        """The x at which each value is its guess times exp(`logarithms`), or the nearest bound."""
        x = np.where(self.positive, logarithms, self.guess * np.expm1(logarithms) / self.unit)
        return np.clip(x, self.limit(0), self.limit(1))

    def calibrated(self, effects: Values, negligible: float, least: Values) -> "Coordinates":
        """Widen each unit that has less than an effect of 1, such as an offset's, or than `least`.

        A guess of zero says nothing of size, so there the effect alone sets the unit.
        """
        unknown_size = self.guess == 0
        usable = ~self.positive & (effects > np.where(unknown_size, 0, negligible))
        factor = 1 / np.where(usable, effects, 1)
        factor = np.where(unknown_size, factor, np.maximum(factor, 1))
        return dataclasses.replace(self, unit=np.maximum(self.unit * factor, least))
