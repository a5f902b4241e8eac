"""Steps chosen to meet `rtol`, by comparison with the Gauss method one order away."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..arrays import epsilon, nonzero, probe
from ..dynamics import Dynamics, PerLane, Stacked, State, stage_sum
from ..gauss.pade import longest_angle
from ..gauss.tableau import Tableau, lobatto_rule, tableau
from ..solvers.automatic import MAX_SWEEPS
from ..solvers.base import Step, mix
from ..status import MAX_STEPS, Status
from ..system import apply_at
from .control import (
    Control,
    Outcome,
    Previous,
    Span,
    is_finite,
    predict,
    resample,
    round_off,
    status_code,
)

# A step held back by its sweeps adds 8 to the evidence of stiffness; any other takes off 1.
_STIFF_EVIDENCE = 96
# Attempts in a row at a pace that would pass the step limit, before giving up.
_PATIENCE = 1000
# A driven solve takes at least this many steps, so that it cannot leap over its input.
_DRIVEN_STEPS = 32


def companion_order(order: int) -> int:
    """A lower order is cheaper, but at low orders it would ask for far too many steps."""
    return order - 2 if order >= 8 else order + 2


class Memory(NamedTuple):
    h: PerLane
    done: PerLane
    floor: Float[Array, "2 *lanes"]
    stiffness: Int[Array, "*lanes"]
    crawling: Int[Array, "*lanes"]


@dataclasses.dataclass(frozen=True)
class AdaptiveSteps(Control):
    """With `for_derivatives`, steps also resolve what the trajectory does not excite.

    At rest, any step is exact for the state and none of the long ones is for its Jacobian.
    """

    rtol: Float[Array, ""]
    smooth_inputs: bool
    for_derivatives: bool

    @property
    def _companion(self) -> Tableau:
        return tableau(companion_order(self.tableau.order), self.tableau.c.dtype)

    @property
    def _weaker_order(self) -> int:
        return min(self.tableau.order, self._companion.order)

    @property
    def _duration(self) -> Array:
        return nonzero(jnp.abs(self.grid.times[-1] - self.grid.times[0]))

    def workspace(self, dynamics: Dynamics) -> Any:
        return super().workspace(dynamics), self.solver.workspace(dynamics, self._companion)

    def main_workspace(self, workspace: Any) -> Any:
        return workspace[0]

    def start(self, dynamics: Dynamics, y: State) -> Memory:
        zero, times = jnp.zeros_like(y[0]), self.grid.times
        slope = dynamics.slopes(y[None], times[0] + zero[None])[0]
        size, speed = _sizes(dynamics, jnp.stack([y, slope]))
        h = longest_angle(self.rtol, self._weaker_order) / 2 * size[0] / speed[0]
        h = jnp.where(h > 0, jnp.minimum(h, self._duration), self._duration)
        floor = epsilon(y) * size
        count = jnp.zeros(zero.shape, jnp.int32)
        return Memory(h, zero, floor, count, count)

    def propose(self, memory: Memory, gap: Array, dynamics: Dynamics, y: State) -> Span:
        h, width = memory.h, self.grid.width(gap)
        if dynamics.inputs is not None:
            h = jnp.minimum(h, self._duration / _DRIVEN_STEPS)
        if self.for_derivatives:
            rate = _fastest_rate(dynamics, y, self.grid.times[gap] + memory.done * width)
            radians = jnp.maximum(rate * self._duration, 1)
            per_radian = jnp.maximum(self.rtol / radians, epsilon(y) / 8)
            h = jnp.fmin(h, longest_angle(per_radian, self.tableau.order) / rate)
        left = 1 - memory.done
        pieces = jnp.maximum(jnp.ceil(left * jnp.abs(width) / h - 0.01), 1)
        # Rounded so that the fractions add up exactly.
        length = lax.optimization_barrier(memory.done + left / pieces) - memory.done
        return Span(memory.done, length, pieces <= 1)

    def attempt(
        self, memory: Memory, span: Span, step: Step, previous: Previous, workspace: Any
    ) -> tuple[Outcome, Memory, Any]:
        dynamics, eps, taken = step.dynamics, epsilon(step.y), jnp.abs(step.h)
        share = taken / self._duration
        # Error per unit step, except where the estimate is pessimistic or at a jump.
        generous = (self._companion.order < self.tableau.order) | (share < eps**0.5)
        allowed = jnp.maximum(self.rtol * jnp.maximum(share, 0.003 * generous), 4 * eps)
        step = dataclasses.replace(
            step,
            tolerance=round_off(self._duration / memory.h, step.y),
            fallback=memory.stiffness >= _STIFF_EVIDENCE,
            stiff=memory.stiffness >= _STIFF_EVIDENCE,
        )
        rough = dataclasses.replace(step, tableau=self._companion, tolerance=allowed / 4)
        other, spare = self.solver.stages(
            rough, predict(previous, self.tableau, rough), workspace[1]
        )
        guess = resample(other.increments, self._companion, self.tableau)
        stages, main = self.solver.stages(step, guess, workspace[0])

        change = stage_sum(stages.increments)
        vectors = jnp.stack([change - stage_sum(other.increments), step.y, step.y + change])
        error, before, after = _sizes(dynamics, vectors)
        if dynamics.inputs is not None:
            missed, push = _input_sizes(step)
            error = jnp.maximum(error, missed) if self.smooth_inputs else error
            # From rest, errors are relative to what the input can do in a short while.
            floor = jnp.where(jnp.isfinite(push), 1e-4 * self._duration * push, 0)
            memory = memory._replace(floor=jnp.maximum(memory.floor, floor))
        size = nonzero(jnp.maximum(jnp.maximum(before, after), memory.floor))
        excess = error / (allowed * size)
        if self._companion.order < self.tableau.order:
            # The two ends can agree by accident. The stages cannot, and have half the order.
            mismatch = dynamics.magnitude(stages.increments - guess) / size[1]
            excess = jnp.maximum(excess, jnp.stack([0 * mismatch, mismatch**2 / allowed]))
        if dynamics.inputs is not None and self.smooth_inputs and self.for_derivatives:
            excess = jnp.maximum(excess, _dormant_input_error(step, self._duration) / allowed)
        # The second norm is only there for the kernel of Q, so it gets some slack.
        excess = jnp.where(jnp.isfinite(excess[1]), jnp.maximum(excess[0], excess[1] / 8), jnp.nan)
        solved = stages.converged & other.converged & jnp.isfinite(excess)
        accepted = solved & (excess <= 1)
        factor = jnp.clip(0.9 * excess ** (-1 / (self._weaker_order + 1)), 0.2, 4)
        factor = jnp.where(solved, factor, 0.4)

        stiffness = memory.stiffness
        if self.solver.when_stiff != "copes":
            # Sweeps converge ever more slowly as the step grows, and then not at all.
            slow = ~step.fallback & (other.iterations + stages.iterations > MAX_SWEEPS * 2 // 3)
            held_back = ~solved | (slow & (factor > 1.5))
            factor = jnp.where(slow, jnp.minimum(factor, 1), factor)
            if self.solver.when_stiff != "shortens":
                stiffness = jnp.where(held_back | step.fallback, stiffness + 8, stiffness - 1)
                stiffness = jnp.clip(stiffness, 0, _STIFF_EVIDENCE)
        h = taken * factor
        if dynamics.system.is_linear:
            # A factorisation is worth more than a slightly longer step.
            h = jnp.where(accepted & (factor < 1.3), taken, h)
        # A step cut short by a saved time says nothing against the longer one.
        h = jnp.where(accepted & (factor >= 1), jnp.maximum(h, memory.h), h)

        crawling = jnp.where(h * MAX_STEPS < self._duration, memory.crawling + 1, 0)
        collapsed = (span.length <= 0) | (~accepted & (share < eps**1.5)) | (crawling > _PATIENCE)
        finite = is_finite(stages.increments) & is_finite(other.increments) & jnp.isfinite(error[0])
        too_stiff = (stiffness >= _STIFF_EVIDENCE) & (self.solver.when_stiff == "gives_up")
        status = status_code(
            (too_stiff, Status.NOT_CONVERGED),
            (collapsed & ~finite, Status.NOT_FINITE),
            (crawling > _PATIENCE, Status.TOO_MANY_STEPS),
            (collapsed, Status.STEP_COLLAPSED),
        )
        done = jnp.where(span.closes, 0, memory.done + span.length)
        memory = Memory(
            h, jnp.where(accepted, done, memory.done), memory.floor, stiffness, crawling
        )
        stages = stages._replace(
            iterations=stages.iterations + other.iterations, matvecs=stages.matvecs + other.matvecs
        )
        return Outcome(stages, accepted & ~collapsed, status), memory, (main, spare)


def _sizes(dynamics: Dynamics, vectors: Stacked) -> Float[Array, "s 2 *lanes"]:
    """Q-norms, and largest entries, which also see coordinates that carry no energy."""
    largest = jnp.stack([dynamics.magnitude(v[None]) for v in vectors])
    return jnp.stack([dynamics.norms(vectors), largest], axis=1)


def _input_sizes(step: Step) -> tuple[Array, Array]:
    """The `_sizes` of the quadrature error of G u, and of G u at its largest.

    Both Gauss rules are blind to a jump near either end of a step; Lobatto's is not.
    """
    nodes, weights = lobatto_rule(step.tableau.order)
    nodes = np.concatenate([np.clip(nodes, 1e-9, 1 - 1e-9), step.tableau.c]).astype(step.y.dtype)
    weights = np.concatenate([weights, -step.tableau.b]).astype(step.y.dtype)
    values = step.dynamics.input_values(step.t + mix(nodes[:, None], step.h[None]))
    assert values is not None
    difference = mix(weights[None], values)[0]
    noise = 1e-8 * jnp.max(jnp.abs(values - values[0]), axis=0) + 8 * epsilon(values) * abs(
        values[0]
    )
    missed = jnp.where(abs(difference) > noise, step.h * difference, 0)
    forces = step.dynamics.evaluate(
        lambda system, y, u: apply_at(system.G, "G", y, u),
        jnp.stack([step.y, step.y]),
        jnp.stack([missed, jnp.max(jnp.abs(values), axis=0)]),
    )
    error, push = _sizes(step.dynamics, forces)
    return error, push


def _dormant_input_error(step: Step, duration: Array) -> Array:
    """The relative quadrature error of the input's derivative in its zero parameters.

    A term of zero amplitude shows neither in the input nor in the state.
    """
    parameters, rest = eqx.partition(step.dynamics.inputs, eqx.is_inexact_array)
    direction = jax.tree.map(lambda x: (x == 0).astype(x.dtype), parameters)

    def derivative(t: Array) -> Array:
        return jax.jvp(lambda p: eqx.combine(p, rest)(t), (parameters,), (direction,))[1]

    dynamics = dataclasses.replace(step.dynamics, inputs=derivative)
    missed, push = _input_sizes(dataclasses.replace(step, dynamics=dynamics))
    error = missed / (0.01 * duration * push)
    return jnp.where(jnp.isfinite(error), error, 0)


def _fastest_rate(dynamics: Dynamics, y: State, t: PerLane) -> PerLane:
    """An estimate of the spectral radius of the Jacobian, from a few power iterations."""
    _, jacobian = jax.linearize(lambda x: dynamics.slopes(x, t[None]), y[None])

    def twice(_: Array, carry: tuple[Stacked, PerLane]) -> tuple[Stacked, PerLane]:
        once = jacobian(carry[0])
        first = dynamics.magnitude(once)
        image = jacobian(once / nonzero(first))
        second = dynamics.magnitude(image)
        return image / nonzero(second), jnp.sqrt(first) * jnp.sqrt(second)

    start = jnp.expand_dims(probe(len(y), 7, y.dtype), range(1, y.ndim)) / dynamics.weights
    return 1.1 * lax.fori_loop(0, 3, twice, (start[None], jnp.zeros_like(t)))[1]
