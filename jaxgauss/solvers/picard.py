"""Explicit fixed-point sweeps."""

from typing import Any, ClassVar

from jax import lax
from jaxtyping import Array, Float

from ..arrays import euclidean_norm
from ..dynamics import Stacked
from .base import IterativeSolver, Stages, Step, WhenStiff
from .sweeps import keep_if_converged, repeat

_MAX_SWEEPS = 100


def sweep_stages(step: Step, guess: Stacked, limit: int, wanted: Any = True) -> Stages:
    dynamics = step.dynamics
    increments, converged, count = repeat(
        step.sweep,
        guess,
        dynamics.weights,
        dynamics.magnitude(step.y[None]),
        step.tolerance,
        limit,
        may_outgrow=dynamics.inputs is not None or dynamics.system.H is not None,
        wanted=wanted,
    )
    return Stages(increments, converged, count, count * step.tableau.stages)


class Picard(IterativeSolver):
    """Explicit sweeps with no linear solve: the cheapest solver where steps are not stiff.

    Its iterates keep the energy only once converged, so it always runs to round-off:
    `rtol` and `atol` have no effect. A step that fails leaves the state where it was.

    Args:
        max_iterations: The most sweeps in a step. The default is 100.
    """

    when_stiff: ClassVar[WhenStiff] = "shortens"
    leaks_if_stopped_early: ClassVar[bool] = True

    def stages(self, step: Step, guess: Stacked, workspace: Any) -> tuple[Stages, Any]:
        found = sweep_stages(step, guess, self.max_iterations or _MAX_SWEEPS)
        increments = keep_if_converged(found.increments, found.converged, found.iterations)
        return found._replace(increments=increments), workspace

    def iterates(self, step: Step, count: int) -> tuple[Float[Array, "count n"], Array]:
        def iterate(increments: Stacked, _: None) -> tuple:
            new = step.sweep(increments)
            return new, (step.y + increments.sum(0), euclidean_norm(new - increments))

        return lax.scan(iterate, step.sweep(step.zero()), length=count)[1]
