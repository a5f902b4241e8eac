"""Explicit fixed-point sweeps."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..arrays import euclidean_norm
from ..stacked import Stacked
from .base import IterativeSolver, Stages, Step, WhenStiff
from .sweeps import approach, keep_if_converged, repeat

_MAX_SWEEPS = 100
# Sweeps that may stop short of round-off get this share of the limit.
_ROUGH_SHARE = 2


def sweep_stages(
    step: Step,
    sweep: Callable[[Stacked], Stacked],
    guess: Stacked,
    limit: int,
    wanted: Array | None = None,
) -> Stages:
    """Its `increments` are only the step's `unknowns`."""
    dynamics = step.dynamics
    if step.scale is not None:
        # An entry may be all noise, and no sweep settles that. But a stiff step would magnify it.
        allowance = jnp.where(step.fallback, 1, jnp.maximum(1, step.noise / step.tolerance))
        weights, scale = step.unknowns(jnp.stack([dynamics.weights, allowance * step.scale]))
        start, most = step.unknowns(guess), -(-limit // _ROUGH_SHARE)
        found = approach(sweep, start, weights, scale, step.tolerance, most, wanted)
        x, converged, count, _, contraction = found
        return Stages(x, converged, count, count * step.tableau.stages, contraction)
    floor = dynamics.magnitude(step.y[None])
    may_outgrow = dynamics.inputs is not None or dynamics.system.H is not None
    runs = wanted is None or wanted
    increments, converged, count = repeat(
        sweep, guess, dynamics.weights, floor, step.tolerance, limit, may_outgrow, runs
    )
    return Stages(increments, converged, count, count * step.tableau.stages)


class Picard(IterativeSolver[None]):
    """Explicit sweeps with no linear solve: the cheapest solver where steps are not stiff.

    Its iterates keep the energy only once converged, so its own `rtol` and `atol` have no
    effect: it stops where the default solver does. A step that fails leaves the state where it was.

    Args:
        max_iterations: The most sweeps in a step. The default is 100.
    """

    when_stiff: ClassVar[WhenStiff] = "shortens"
    leaks_if_stopped_early: ClassVar[bool] = True

    def stages(self, step: Step, guess: Stacked, workspace: None) -> tuple[Stages, None]:
        found = sweep_stages(step, step.sweeper(), guess, self.max_iterations or _MAX_SWEEPS)
        increments = step.increments(found.increments)
        increments = keep_if_converged(increments, found.converged, found.iterations)
        return found._replace(increments=increments), workspace

    def iterates(self, step: Step, count: int) -> tuple[Float[Array, "count n"], Array]:
        def iterate(increments: Stacked, _: None) -> tuple:
            new = step.sweep(increments)
            return new, (step.y + increments.sum(0), euclidean_norm(new - increments))

        return lax.scan(iterate, step.sweep(step.zero()), length=count)[1]
