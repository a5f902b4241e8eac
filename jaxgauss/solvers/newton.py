"""Newton's method on a step's equations."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arrays import epsilon
from ..dynamics import Stacked
from ..operators.convert import is_state_function
from ..system import PoissonSystem
from .base import Stages, Step
from .cayley import MAX_ITERATIONS, CayleySolver
from .inverses import approximate_inverse, stage_inverse
from .sweeps import keep_if_converged, refine


class Newton(CayleySolver):
    """Newton's method, with Jacobian products from autodiff: quadratic convergence.

    For a quadratic energy every iterate keeps it, and the arguments are those of `FixedPoint`.
    For a general `H` it runs to round-off, and takes only `max_iterations`.
    """

    def check(self, system: PoissonSystem, size: int) -> None:
        if system.H is not None and any(x is not None for x in (self.inner, self.rtol, self.atol)):
            raise ValueError(
                "Newton's `inner`, `rtol` and `atol` need a quadratic energy ½ yᵀQy, but this "
                "system has a general `H`, which is kept only at convergence. Leave them out."
            )

    def stages(self, step: Step, guess: Stacked, workspace: Any) -> tuple[Stages, Any]:
        if step.dynamics.system.H is None:
            return super().stages(step, guess, workspace)
        return converge(step, guess, self.max_iterations or MAX_ITERATIONS), workspace

    def next_guess(
        self, step: Step, guess: Stacked, image: Stacked, memory: Any
    ) -> tuple[Stacked, Any]:
        residual, jacobian = jax.linearize(lambda x: x - step.sweep(x), image)
        correction = approximate_inverse(jacobian, image, step.dynamics.weights)(residual)
        return image - jnp.where(jnp.all(jnp.isfinite(correction)), correction, 0), memory


def converge(step: Step, start: Stacked, limit: int) -> Stages:
    """Sweeps whose updates are multiplied by an inverse Jacobian, run to round-off.

    Every other Jacobian holds J, R and G fixed. That update is the paper's Cayley map, which
    cannot gain energy and so keeps Newton's own from running away.
    """
    dynamics, system = step.dynamics, step.dynamics.system
    varies = any(map(is_state_function, (system.J, system.R, system.G)))

    def update(exact: Array | int, increments: Stacked) -> Stacked:
        def slopes(states: Stacked) -> Stacked:
            held = lax.stop_gradient(states)
            at = held + exact * (states - held) if varies else None
            return dynamics.slopes(states, step.times, step.weights, step.shift, at)

        swept, jacobian = jax.linearize(slopes, step.states(increments))
        inverse = stage_inverse(jacobian, step.tableau.mu, increments, dynamics.weights)
        return increments + inverse(swept - increments)

    def improve(x: Stacked) -> Stacked:
        return lax.fori_loop(0, 2, update, x) if varies else update(1, x)

    floor = dynamics.magnitude(step.y[None])
    increments, converged, count = refine(
        improve, start, dynamics.weights, floor, epsilon(start), limit, noise=0.6
    )
    increments = keep_if_converged(increments, converged, count)
    return Stages(increments, converged, count, count * start.shape[0] * (1 + varies))
