"""The shift of ∇H by which fixed steps keep a general H.

A Gauss step keeps only quadratic energies. For any other, one small vector is added to ∇H at
all stages, such that Σ Lᵢ · (∇H(Yᵢ) + shift) = H(y₁) - H(y₀). docs/methods.md has the reasons.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arrays import epsilon, nonzero
from ..operators.base import Vector, inner
from ..solvers.base import Solver, Stages, Step, Workspace
from ..stacked import PerLane, Stacked, State, stage_sum
from ..system import PoissonSystem
from ..system.equations import effort_at, energy_at
from ..tracing.control import anywhere, select
from ..tracing.rounding import with_rounding
from .work import both_ends, port_work, work_of_time

# A pass gains two digits or more wherever the step resolves the motion.
_MAX_PASSES = 40
# A defect that has stopped falling counts as round-off up to this many times its estimate.
_STALLED = 32
# No more than this many times the round-off of H is carried into the next step. What a stalled
# step leaves must fit, or it would be forgotten and add up.
_MOST_DEFICIT = 2 * _STALLED


class Correction(NamedTuple):
    """The `deficit` is the round-off that earlier steps left in H. As in compensated summation, the
    next step's defect takes it in, so that it cannot add up to a drift."""

    shift: State
    deficit: PerLane


class _Defect(NamedTuple):
    """`value` is `change` less what the unshifted stages account for; a shift of `direction`
    accounts for 1. `turnover` is the energy that the step moves between the coordinates."""

    value: PerLane
    change: PerLane
    direction: State
    turnover: PerLane
    noise: PerLane


def _defect(step: Step, increments: Stacked, compensation: State | float = 0.0) -> _Defect:
    def at_end(system: PoissonSystem, y: Vector, t: Array) -> Array:
        value, gradient, terms = with_rounding(lambda y: energy_at(system, y, t[0]), y)
        return jnp.concatenate([value[None], terms[None], gradient])

    def at_stage(system: PoissonSystem, y: Vector, increment: Vector, t: Array) -> Array:
        return inner(increment, effort_at(system, y, t[0]))[None]

    dynamics, timed = step.dynamics, step.dynamics.has_timed_energy
    ends, times = both_ends(step, increments, compensation)
    start, end = dynamics.evaluate(at_end, ends, times[:, None])
    change = end[0] - start[0] - (work_of_time(step, increments) if timed else 0)
    parts = dynamics.evaluate(at_stage, step.states(increments), increments, step.times[:, None])
    # Each coordinate takes a part of the shift by the energy that it turns over. That needs no
    # norm, so it does not depend on units, and it is the same for the step run backwards.
    efforts = end[2:] - start[2:]
    turnovers = efforts * stage_sum(increments)
    largest = lax.stop_gradient(jnp.max(jnp.abs(turnovers), axis=0))
    shares = turnovers / nonzero(largest)
    # The divisor is near 1 in any units, as its derivative may square it.
    direction = efforts / nonzero(largest) * shares / nonzero(jnp.sum(shares * shares, axis=0))
    noise = lax.stop_gradient(epsilon(change) * (start[1] + end[1]) * (1 if timed else 0.5))
    return _Defect(change - stage_sum(parts)[0], change, direction, largest, noise)


def exact_shift(step: Step, increments: Stacked) -> State:
    """The shift as a function of the increments, for derivatives. Zero where it would be noise."""
    defect = _defect(step, increments)
    clear = defect.noise <= epsilon(step.y) ** 0.75 * defect.turnover
    counts = (clear | (jnp.abs(defect.value) > defect.noise)) & (defect.turnover > 0)
    return jnp.where(counts, defect.value * defect.direction, 0)


def solve_keeping_energy(
    solver: Solver[Workspace],
    step: Step,
    guess: Stacked,
    workspace: Workspace,
    deficit: PerLane,
    compensation: State | float,
) -> tuple[Stages, Correction, Workspace]:
    """Solve with the shift held, and renew the shift, until H is kept to its own round-off.

    A defect within that round-off is left alone. Near an equilibrium, or beside a large constant
    in H, removing it would put far larger errors into the state.

    With the `compensation` that summation will add to it, H is taken at the very state that the
    next step starts from, so its changes sum to the whole change without rounding.
    """
    eps = epsilon(step.y)

    def is_running(carry: tuple) -> Array:
        # Read from the stored verdict: XLA may round two copies of one test differently.
        count, hopeful, stages = carry[:3]
        return hopeful & ((count <= 1) | ~stages.converged)

    def one_pass(carry: tuple) -> tuple:
        count, _, old, shift, (last, before), _, _, workspace = carry
        running = is_running(carry)
        # The first shift needs only half the digits of the stages.
        tolerance = jnp.where(count == 0, eps**0.5, step.tolerance)
        shifted = dataclasses.replace(step, shift=shift, tolerance=tolerance)
        new, workspace = solver.stages(shifted, old.increments, workspace)
        increments = jnp.where(running, new.increments, old.increments)
        defect = _defect(step, increments, jnp.where(step.h != 0, compensation, 0))
        # A step that turns over too little energy would need a large shift to repay anything.
        wanted = defect.value + jnp.where(
            defect.noise <= eps ** (1 / 3) * defect.turnover, deficit, 0
        )
        left = jnp.abs(wanted - jnp.sum(shift * stage_sum(increments), axis=0))
        # One small defect can be luck, as it passes through zero, so progress is judged by two.
        recent = jnp.maximum(last, before)
        stalls = (count > 1) & (left > 0.9 * recent)
        kept = left <= defect.noise * jnp.where(stalls, _STALLED, 1)
        hopeful = running & new.converged & jnp.isfinite(left) & (count < _MAX_PASSES)
        hopeful &= ~(stalls & (left > recent) & ~kept)
        # An H that is not finite must show, although its gradient may be.
        new = Stages(
            increments + 0 * jnp.where(jnp.isfinite(defect.change), 0, defect.change),
            jnp.where(running, new.converged & kept, old.converged),
            old.iterations + running * new.iterations,
            old.matvecs + running * new.matvecs,
        )
        shift = jnp.where(hopeful & ~kept, wanted * defect.direction, shift)
        return count + 1, hopeful, new, shift, (left, last), defect.change, defect.noise, workspace

    no, zero = jnp.zeros(step.h.shape, bool), jnp.zeros_like(step.h)
    nothing = Stages(guess, no, no.astype(jnp.int32), no.astype(jnp.int32))
    first = jnp.int32(0), ~no, nothing, jnp.zeros_like(step.y), (zero, zero), zero, zero
    _, _, stages, shift, _, change, noise, workspace = lax.while_loop(
        lambda carry: anywhere(is_running(carry)), one_pass, (*first, workspace)
    )
    # Like a sweep that fails, a step that cannot keep H leaves the state where it was.
    increments = jnp.where(stages.converged, stages.increments, 0 * stages.increments)
    supplied, dissipated = port_work(dataclasses.replace(step, shift=shift), increments)
    most = _MOST_DEFICIT * noise
    left = jnp.clip(deficit + (change - supplied + dissipated), -most, most)
    correction = select(stages.converged, Correction(shift, left), Correction(0 * step.y, deficit))
    return stages._replace(increments=increments), correction, workspace
