"""Step control: the interface that the step loop sees, and fixed steps."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..arrays import epsilon, nonzero
from ..dynamics import Dynamics, PerLane, Stacked, State, stage_sum
from ..gauss.tableau import Tableau
from ..solvers.base import Solver, Stages, Step, mix
from ..status import Status
from .grid import Grid


class Span(NamedTuple):
    """A step as fractions of its gap, so that derivatives in `ts` stretch every step alike."""

    start: PerLane
    length: PerLane
    closes: Bool[Array, "*lanes"]


class Previous(NamedTuple):
    """The last accepted step."""

    increments: Stacked
    h: PerLane


class Outcome(NamedTuple):
    stages: Stages
    accepted: Bool[Array, "*lanes"]
    status: Int[Array, "*lanes"]


def resample(increments: Stacked, old: Tableau, new: Tableau) -> Stacked:
    """The increments of the same step in another tableau, read off the collocation polynomial."""
    powers = np.vander(new.c.astype(float) - 0.5, old.stages, increasing=True)
    return mix((new.b[:, None] * powers @ old.slope_polynomial()).astype(new.c.dtype), increments)


def interpolate(increments: Stacked, method: Tableau, fraction: PerLane) -> State:
    """The change of the collocation polynomial over the first `fraction` of its step."""
    powers = np.arange(1, method.stages + 1)[:, None]
    terms = mix((method.slope_polynomial() / powers).astype(method.c.dtype), increments)

    def antiderivative(x: PerLane | float) -> State:
        return x * functools.reduce(lambda value, term: value * x + term, jnp.unstack(terms)[::-1])

    return antiderivative(fraction - 0.5) - antiderivative(-0.5)


def predict(previous: Previous, old: Tableau, step: Step) -> Stacked:
    """A first guess from the last step's polynomial, or zero where that would run wild."""
    ratio, magnitude = step.h / nonzero(previous.h), step.dynamics.magnitude
    polynomial = mix(old.slope_polynomial().astype(old.c.dtype), previous.increments)
    polynomial = lax.optimization_barrier(polynomial)
    highest = magnitude(polynomial[-1:]) * (0.5 + ratio) ** (old.stages - 1)
    scale = jnp.where(highest <= 3 * magnitude(polynomial[:1]), ratio, 0)
    coefficients = jnp.unstack(polynomial)[::-1]

    def increment(c: np.floating, b: np.floating) -> State:
        node = 0.5 + c * scale
        return b * scale * functools.reduce(lambda value, term: value * node + term, coefficients)

    return jnp.stack(list(map(increment, step.tableau.c, step.tableau.b)))


def round_off(steps: PerLane, like: Array) -> PerLane:
    """The tolerance at which the bias of stopping a sweep early cannot add up over a run."""
    return (epsilon(like) * jnp.clip(200 / steps, 1 / 64, 4)).astype(like.dtype)


def is_finite(increments: Stacked) -> Bool[Array, "*lanes"]:
    return jnp.all(jnp.isfinite(stage_sum(increments)), axis=0)


def status_code(*cases: tuple[Any, Status]) -> Int[Array, "*lanes"]:
    """The status of the first case that applies, or OK."""
    code = jnp.int32(Status.OK.value)
    for applies, status in reversed(cases):
        code = jnp.where(applies, np.int32(status.value), code)
    return code


@dataclasses.dataclass(frozen=True)
class Control(abc.ABC):
    """Chooses steps and judges them. What it remembers is its `memory`."""

    grid: Grid
    tableau: Tableau
    solver: Solver

    @abc.abstractmethod
    def start(self, dynamics: Dynamics, y: State) -> Any:
        """The memory before the first step."""

    def workspace(self, dynamics: Dynamics) -> Any:
        return self.solver.workspace(dynamics, self.tableau)

    def main_workspace(self, workspace: Any) -> Any:
        """The part of the workspace that belongs to `tableau`."""
        return workspace

    @abc.abstractmethod
    def propose(self, memory: Any, gap: Array, dynamics: Dynamics, y: State) -> Span:
        """The next step to try."""

    @abc.abstractmethod
    def attempt(
        self, memory: Any, span: Span, step: Step, previous: Previous, workspace: Any
    ) -> tuple[Outcome, Any, Any]:
        """Try the step. Returns the outcome, the new memory and the workspace."""


@dataclasses.dataclass(frozen=True)
class FixedSteps(Control):
    """The grid's equal steps. The memory is the number taken in the current gap."""

    total: Array

    def start(self, dynamics: Dynamics, y: State) -> Any:
        return jnp.zeros(y.shape[1:], jnp.int32)

    def propose(self, memory: Any, gap: Array, dynamics: Dynamics, y: State) -> Span:
        assert self.grid.counts is not None
        count = self.grid.counts[gap]
        length = jnp.broadcast_to(1 / count.astype(y.dtype), memory.shape)
        return Span(memory * length, length, memory + 1 >= count)

    def attempt(
        self, memory: Any, span: Span, step: Step, previous: Previous, workspace: Any
    ) -> tuple[Outcome, Any, Any]:
        tolerance = jnp.broadcast_to(round_off(self.total, step.y), step.h.shape)
        step = dataclasses.replace(step, tolerance=tolerance)
        guess = predict(previous, self.tableau, step)
        stages, workspace = self.solver.stages(step, guess, workspace)
        finite = is_finite(stages.increments)
        status = status_code(
            (~finite, Status.NOT_FINITE), (~stages.converged, Status.NOT_CONVERGED)
        )
        return Outcome(stages, finite, status), jnp.where(span.closes, 0, memory + 1), workspace
