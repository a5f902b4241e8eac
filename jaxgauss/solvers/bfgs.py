"""The paper's Cayley-BFGS method."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arrays import nonzero
from ..operators.base import Vector, dot
from .secant import History, SecantSolver


class BFGS(SecantSolver):
    """BFGS updates on the Cayley map's fixed-point equation. Every iterate keeps the energy.

    Takes the same arguments as `FixedPoint`.
    """

    def update(self, history: History, step: Vector, change: Vector) -> History:
        # The Jacobian is not symmetric, so the curvature can vanish or turn negative.
        curvature = dot(step, change)
        sound = curvature > 0.05 * jnp.linalg.norm(step) * jnp.linalg.norm(change)
        root = jnp.sqrt(nonzero(jnp.abs(curvature)))
        return history.add(step / root, change / root, sound)

    def inverse_times(self, history: History, v: Vector) -> Vector:
        steps, changes, count = history

        def newest_first(i: Array, carry: tuple) -> tuple:
            j, (v, shares) = count - 1 - i, carry
            share = dot(steps[j], v)
            return v - share * changes[j], shares.at[j].set(share)

        v, shares = lax.fori_loop(0, count, newest_first, (v, jnp.zeros(len(steps), v.dtype)))
        return lax.fori_loop(
            0, count, lambda j, v: v + (shares[j] - dot(changes[j], v)) * steps[j], v
        )
