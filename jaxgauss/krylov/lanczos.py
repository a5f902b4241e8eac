"""The paper's Algorithm 1, without safeguards. `arnoldi.py` and `streaming.py` wrap it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..operators.base import Matvec, Vector, inner


def q_norm(v: Vector, effort: Vector) -> Float[Array, ""]:
    """‖v‖_Q, where `effort` is Q v."""
    return jnp.sqrt(jnp.maximum(inner(v, effort), 0))


def q_lanczos_step(
    coupling: Matvec, previous: Vector, qv: Vector, beta: Float[Array, ""]
) -> Vector:
    """From v_(k-1), Q v_k and h_(k,k-1), the vector w_k whose Q-norm is h_(k+1,k).

    `coupling` is the product with a skew J. Then H is skew and tridiagonal, so of the algorithm's
    inner loop only h_(k-1,k) = -h_(k,k-1) is left. The next vector is w_k / ‖w_k‖_Q.
    """
    return coupling(qv) + beta * previous


def q_arnoldi_step(
    coupling: Matvec, vectors: list[Vector], efforts: list[Vector]
) -> tuple[Vector, list[Float[Array, ""]]]:
    """w_k and the coefficients h_(i,k), from the `vectors` v_i up to v_k and their Q v_i."""
    w, column = coupling(efforts[-1]), []
    for v, qv in zip(vectors, efforts, strict=True):
        column.append(inner(qv, w))
        w = w - column[-1] * v
    return w, column
