"""Step control: the interface that the step loop sees, and fixed steps."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..arrays import epsilon
from ..dynamics import Dynamics, PerLane, Stacked, State, stage_sum
from ..solvers.base import Stages, Step
from ..status import Status
from .grid import Grid

# Stopping sweeps at eps leaves a bias of about eps / 200 in each step. So a run may stop at
# this many eps over its number of steps, within the bounds beyond which nothing changes.
_BIAS_BUDGET, _TIGHTEST, _LOOSEST = 200, 1 / 64, 4


class Span(NamedTuple):
    """A step as fractions of its gap, so that derivatives in `ts` stretch fixed steps alike."""

    start: PerLane
    length: PerLane
    closes: Bool[Array, "*lanes"]


class Outcome(NamedTuple):
    accepted: Bool[Array, "*lanes"]
    status: Int[Array, "*lanes"]
    memory: Any


def round_off(steps: PerLane, like: Array) -> PerLane:
    """The tolerance at which the bias of stopping a sweep early cannot add up over a run."""
    return (epsilon(like) * jnp.clip(_BIAS_BUDGET / steps, _TIGHTEST, _LOOSEST)).astype(like.dtype)


def is_finite(increments: Stacked) -> Bool[Array, "*lanes"]:
    return jnp.isfinite(jnp.sum(0 * stage_sum(increments), axis=0))


def status_code(*cases: tuple[Any, Status]) -> Int[Array, "*lanes"]:
    """The status of the first case that applies, or OK."""
    code = jnp.int32(Status.OK.value)
    for applies, status in reversed(cases):
        code = jnp.where(applies, np.int32(status.value), code)
    return code


class Control(abc.ABC):
    """Chooses steps and judges them. What it remembers is its `memory`."""

    @abc.abstractmethod
    def start(self, dynamics: Dynamics, y: State) -> Any:
        """The memory before the first step."""

    @abc.abstractmethod
    def propose(self, memory: Any, gap: Array) -> Span:
        """The next step to try."""

    @abc.abstractmethod
    def instruct(self, memory: Any, step: Step) -> Step:
        """The step, with what its solver should know: how well to solve it, and how."""

    @abc.abstractmethod
    def judge(self, memory: Any, span: Span, step: Step, stages: Stages, workspace: Any) -> Outcome:
        """Whether the solved step stands."""


@dataclasses.dataclass(frozen=True)
class FixedSteps(Control):
    """The grid's equal steps, `total` in all. The memory is the number taken in this gap."""

    grid: Grid
    total: Array

    def start(self, dynamics: Dynamics, y: State) -> Any:
        return jnp.zeros(y.shape[1:], jnp.int32)

    def propose(self, memory: Any, gap: Array) -> Span:
        assert self.grid.counts is not None
        count = self.grid.counts[gap]
        length = jnp.broadcast_to(1 / count.astype(self.grid.times.dtype), memory.shape)
        return Span(memory * length, length, memory + 1 >= count)

    def instruct(self, memory: Any, step: Step) -> Step:
        tolerance = lax.broadcast(round_off(self.total, step.y), step.h.shape)
        # Rounding in `ts` makes equal steps differ. One more refinement absorbs this much.
        return dataclasses.replace(step, tolerance=tolerance, slack=epsilon(step.y) ** (1 / 3))

    def judge(self, memory: Any, span: Span, step: Step, stages: Stages, workspace: Any) -> Outcome:
        finite = is_finite(stages.increments)
        status = status_code(
            (~finite, Status.NOT_FINITE), (~stages.converged, Status.NOT_CONVERGED)
        )
        return Outcome(finite, status, jnp.where(span.closes, 0, memory + 1))
