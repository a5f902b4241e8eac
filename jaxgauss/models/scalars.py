"""Parameters that are one number, or that may have either sign."""

from typing import Any

from jaxtyping import Array

from ..arrays import on_device, on_host, real_array
from ..status import Requirement, require


def single(value: Any, name: str, shape: tuple[int, ...] = ()) -> Array:
    value = real_array(value, name)
    if value.size != 1:
        raise ValueError(
            f"`{name}` must be one number; got shape {value.shape}. For many systems, use "
            "`solve_batch` with `params`."
        )
    return on_device(on_host(value)[0].reshape(shape))


def finite(value: Array, name: str) -> Requirement:
    value, xp = on_host(value)
    return require(xp.isfinite(value), f"`{name}` must be finite.")
