"""The energy that is supplied and dissipated in a step."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..dynamics import Dynamics
from ..operators.base import Vector
from ..solvers.base import Step
from ..stacked import PerLane, Stacked, State, stage_sum
from ..system import PoissonSystem
from ..system.equations import energy_at

# The energy supplied, and that dissipated.
Work: TypeAlias = Float[Array, "2 *lanes"]


def exchanges_energy(dynamics: Dynamics) -> bool:
    return dynamics.system.R is not None or dynamics.inputs is not None or dynamics.has_timed_energy


def both_ends(
    step: Step, increments: Stacked, compensation: State | float = 0.0
) -> tuple[Stacked, Float[Array, "2 *lanes"]]:
    """The states and the times at which a step begins and ends."""
    times = jnp.stack([step.t + step.margin, step.t + step.h - step.margin])
    return jnp.stack([step.y, step.y + (stage_sum(increments) + compensation)]), times


def work_of_time(step: Step, increments: Stacked) -> PerLane:
    """∫ ∂H/∂t along the step. At a fixed state it is exact, so a jump of H counts in full."""
    states, times = both_ends(step, increments)
    middle, stages = (states[0] + states[1]) / 2, step.states(increments)

    def rate(system: PoissonSystem, y: Vector, middle: Vector, t: Array) -> Array:
        def gap(t: Array) -> Array:
            return energy_at(system, y, t) - energy_at(system, middle, t)

        return jax.grad(gap)(t[0])[None]

    held = step.dynamics.energies(jnp.stack([middle, middle]), times)[0]
    middles = jnp.broadcast_to(middle, stages.shape)
    rates = step.dynamics.evaluate(rate, stages, middles, step.times[:, None])
    return held[1] - held[0] + jnp.sum(step.weights * rates, axis=(0, 1))


def port_work(step: Step, increments: Stacked) -> Float[Array, "2 *lanes"]:
    if step.dynamics.system.R is None and step.dynamics.inputs is None:
        return jnp.zeros((2, *step.h.shape), step.h.dtype)
    powers = step.dynamics.powers(step.states(increments), step.times, step.shift)
    return stage_sum(step.weights * powers)


def step_work(step: Step, increments: Stacked) -> Float[Array, "2 *lanes"]:
    """The energy supplied and dissipated in a step, by its own quadrature.

    For a `Timed` H, the first leaves out the step's change of H. The solution adds the whole
    change back, which then takes in the jumps of H between steps.
    """
    work = port_work(step, increments)
    if not step.dynamics.has_timed_energy:
        return work
    before, after = step.dynamics.energies(*both_ends(step, increments))[0]
    return jnp.stack([work[0] + (work_of_time(step, increments) - (after - before)), work[1]])
