"""Broyden's method on the Cayley map."""

import jax.numpy as jnp

from ..arrays import nonzero
from ..operators.base import Vector, dot
from .secant import History, SecantSolver


class Broyden(SecantSolver):
    """Broyden's rank-one updates, which need no symmetry and so converge faster than `BFGS`.

    Every iterate keeps the energy. Takes the same arguments as `FixedPoint`.
    """

    def update(self, history: History, step: Vector, change: Vector) -> History:
        image = self.inverse_times(history, change)
        row = self.inverse_times(History(history.right, history.left, history.size), step)
        overlap = dot(step, image)
        sound = jnp.abs(overlap) > 0.01 * jnp.linalg.norm(step) * jnp.linalg.norm(image)
        return history.add((step - image) / nonzero(overlap), row, sound)

    def inverse_times(self, history: History, v: Vector) -> Vector:
        used = jnp.arange(len(history.left)) < history.size
        return v + dot(jnp.where(used, dot(history.right, v), 0), history.left)
