"""Errors from inside a compiled program, on all of its devices at once."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .internals import call_on_every_device, is_traced, unvmap_max
from .modes import usual_modes

T = TypeVar("T")


def _raise(messages: tuple[str, ...], code: np.ndarray) -> np.ndarray:
    raise RuntimeError(messages[int(code)])


@functools.partial(jax.jit, static_argnums=1)
def _one_unless(code: Int[Array, "..."], messages: tuple[str, ...]) -> Float[Array, ""]:
    worst = unvmap_max(code.astype(np.int32))
    # A device that went on would wait in its next collective for the one that raised.
    if axes := jax.sharding.get_abstract_mesh().manual_axes:
        worst = lax.pmax(worst, axes)

    def fail() -> Array:
        # Where a runtime swallows the error, the results are NaN.
        return call_on_every_device(functools.partial(_raise, messages), worst) * np.nan

    return lax.cond(worst > 0, fail, lambda: jnp.float32(1))


@usual_modes()
def raise_if(result: T, code: Array, messages: tuple[str, ...]) -> T:
    """`result`, unless `code` is positive in some member or on some device: `messages[code]`."""
    # Under a bare `vmap` the code is known, and the error need not wait until a result is read.
    is_manual = bool(jax.sharding.get_abstract_mesh().manual_axes)
    if not is_manual and not is_traced(worst := unvmap_max(code.astype(np.int32))):
        if index := int(worst):
            raise RuntimeError(messages[index])
        return result
    # As a factor, the check stays in the program even if only a gradient is used.
    one = _one_unless(code, messages)
    return jax.tree.map(lambda x: x * one.astype(x.dtype), result)
