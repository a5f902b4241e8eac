"""The settings of JAX under which this library's code is traced, whatever the caller's are."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def usual_modes() -> Iterator[None]:
    """NumPy's broadcasting and JAX's usual promotion, and matrix products at full precision.

    A GPU's default products have too few digits to keep the energy.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield
