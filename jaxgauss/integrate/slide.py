"""Steps of length zero, which carry the derivatives of a time that moves."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..dynamics import Dynamics
from ..gauss.pade import MAX_ORDER
from ..gauss.tableau import tableau
from ..solvers.base import Step
from ..stacked import State
from .work import step_work


class _Held(eqx.Module):
    inputs: Callable[[Array], Array]

    def __call__(self, t: Array) -> Array:
        return self.inputs(lax.stop_gradient(t))


def slide(dynamics: Dynamics, y: State, ends: Array, depth: int) -> tuple[State, Array]:
    """The change of the state and the work, right to `depth` derivatives in the equal `ends`."""
    known = jnp.isfinite(y[0])
    method = tableau(min(2 * ((depth + 1) // 2), MAX_ORDER), y.dtype)
    step = Step.of(dynamics, method, ends[0], ends[1] - ends[0], jnp.where(known, y, 1))
    if depth == 1:
        # A first derivative needs no derivative of the input, which may have none here.
        held = _Held(dynamics.inputs) if dynamics.inputs is not None else None
        step = dataclasses.replace(step, dynamics=dataclasses.replace(dynamics, inputs=held))
    # Each sweep from zero gets one more derivative right.
    increments = lax.fori_loop(0, depth, lambda _, x: step.sweep(x), step.zero())
    return jnp.where(known, increments.sum(0), 0), jnp.where(known, step_work(step, increments), 0)
