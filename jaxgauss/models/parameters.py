"""Reading and checking the physical parameters of a model."""

from typing import Any

from jaxtyping import Array, Float

from ..arrays import on_device, on_host, real_array
from ..status import Requirement, is_not_negative, is_positive, require


def per_element(given: dict[str, Any], size: int | None = None) -> list[Float[Array, " size"]]:
    """Arrays of one length, where a single number stands for all elements."""
    arrays = {name: real_array(value, name) for name, value in given.items()}
    shapes = {x.shape for x in arrays.values() if x.ndim} | (set() if size is None else {(size,)})
    shape = next(iter(shapes), (1,))
    if len(shapes) > 1 or len(shape) != 1 or not shape[0]:
        listed = ", ".join(f"`{name}` has shape {x.shape}" for name, x in arrays.items())
        length = "one length" if size is None else f"length {size}"
        raise ValueError(f"Expected numbers or 1-D arrays of {length}, but {listed}.")
    return [x if x.ndim else _spread(x, shape) for x in arrays.values()]


def _spread(number: Array, shape: tuple[int, ...]) -> Array:
    number, xp = on_host(number)
    return on_device(xp.full(shape, number))


def positive(value: Array, name: str) -> Requirement:
    return require(is_positive(value), f"`{name}` must be positive and finite.")


def not_negative(value: Array, name: str) -> Requirement:
    return require(is_not_negative(value), f"`{name}` must be finite and not negative.")
