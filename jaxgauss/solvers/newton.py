"""Newton's method, with each iterate passed through the Cayley map."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..dynamics import Stacked, State
from ..krylov.gmres import gmres_cycle
from .base import Step
from .cayley import CayleySolver
from .direct import dense_solver

_DENSE_UNKNOWNS = 512


def approximate_inverse(
    operator: Callable[[Stacked], Stacked], like: Stacked, weights: State
) -> Callable[[Stacked], Stacked]:
    """For linearised stage equations: dense LU if they are few, and a GMRES cycle if not."""
    if like.shape[0] * like.shape[1] <= _DENSE_UNKNOWNS:
        return dense_solver(operator, like, weights)

    def flat(v: jax.Array) -> jax.Array:
        return (operator(v.reshape(like.shape) / weights) * weights).ravel()

    return lambda rhs: (
        gmres_cycle(flat, (rhs * weights).ravel(), 1e-7).reshape(like.shape) / weights
    )


class Newton(CayleySolver):
    """Newton's method, with Jacobian products from autodiff: quadratic convergence.

    Every iterate keeps the energy. Takes the same arguments as `FixedPoint`.
    """

    def next_guess(
        self, step: Step, guess: Stacked, image: Stacked, memory: Any
    ) -> tuple[Stacked, Any]:
        residual, jacobian = jax.linearize(lambda x: x - step.sweep(x), image)
        correction = approximate_inverse(jacobian, image, step.dynamics.weights)(residual)
        return image - jnp.where(jnp.all(jnp.isfinite(correction)), correction, 0), memory
