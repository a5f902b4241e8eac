"""Turning what users type into arrays, and small array utilities."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


def real_array(value: Any, name: str) -> Float[Array, "..."]:
    """`value` as a float array. Takes lists, ranges, integers, NumPy and pandas data."""
    if not isinstance(value, jax.Array):
        traced = isinstance(value, list | tuple) and any(
            isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)
        )
        try:
            value = jnp.asarray(value) if traced else np.asarray(value)
            if value.dtype == object and None not in value:
                value = value.astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{name}` must be a rectangular array of real numbers.") from error
    if value.dtype.kind == "c":
        raise ValueError(
            f"`{name}` is complex, but must be real. Write a complex system in terms of its "
            "real and imaginary parts."
        )
    if value.dtype.kind not in "fiub" and not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"`{name}` must hold real numbers; got {value.dtype} data.")
    single = jnp.issubdtype(value.dtype, jnp.floating) and value.dtype.itemsize <= 4
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64)
    if value.dtype != dtype:
        value = value.astype(dtype)
    return value if isinstance(value, jax.Array) else jax.device_put(value)


def epsilon(like: Any) -> float:
    """The spacing of floats near 1, in the precision of an array."""
    return float(jnp.finfo(like.dtype).eps)


def nonzero(x: Array) -> Array:
    """`x`, with ones for its zeros: a safe divisor."""
    return jnp.where(x == 0, 1, x)


def one_minus_cos(angles: Array) -> Array:
    """Without cancellation at small angles."""
    return 2 * jnp.sin(angles / 2) ** 2


def euclidean_norm(x: Array) -> Float[Array, ""]:
    """Without overflow or underflow in the squares."""
    scale = lax.stop_gradient(nonzero(jnp.max(jnp.abs(x))))
    return scale * jnp.linalg.norm(x / scale)


def dither(y: Float[Array, " n"]) -> Float[Array, ""]:
    """A number in [1, 2) that changes erratically with the state.

    On a regular problem every step would round the same small matrices the same way, and the
    energy would drift. Scaled by this, the errors differ from step to step and average out.
    """
    info = jnp.finfo(y.dtype)
    bits = lax.bitcast_convert_type(jnp.max(jnp.abs(y)), jnp.dtype(f"int{info.bits}"))
    # An odd divisor fills the whole mantissa.
    return 1 + (bits % 65521).astype(y.dtype) / 65521


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def probe(size: int, seed: int, dtype: Any) -> Float[Array, " size"]:
    """A fixed, irregular vector with entries of magnitude ½ to 1.

    An integer hash, because `jax.random` would add much to every compile.
    """
    x = jnp.arange(size, dtype=jnp.uint32) + np.uint32((seed + 1) * 2654435769 % 2**32)
    for multiplier in (2246822507, 3266489909):
        x = (x ^ (x >> 15)) * np.uint32(multiplier)
    centred = (x >> 8).astype(dtype) / 2**24 - 0.5
    return centred + jnp.where(centred < 0, -0.5, 0.5).astype(dtype)
