"""Steps chosen to meet `rtol`.

`estimate.py` gives a step's error, `pace.py` the next length, and `limits.py` says when to stop.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import epsilon, nonzero
from ..dynamics import Dynamics, PerLane, Stacked, State
from ..gauss.pade import longest_angle
from ..gauss.tableau import Tableau
from ..solvers.automatic import MAX_SWEEPS
from ..solvers.base import Solver, Stages, Step
from ..status import Status
from ..tracing.control import select
from . import limits
from .control import Control, Outcome, Span, round_off
from .estimate import Signs, Sizes, estimate, signs_of, sizes_of, widest_blind_spot
from .grid import Grid
from .pace import Pace

# Each step gets the share of `rtol` that it has of the run. From this order on it gets no less
# than `_LEAST_SHARE`, so that noise in a model cannot demand ever shorter steps.
_HIGH_ORDER, _LEAST_SHARE = 8, 1e-3
# No step is asked for less than this many roundings of the state. The estimate's noise is in
# proportion to the step, so each stage below `_HIGH_ORDER` takes a factor of 4 off.
_LEAST_ROUNDINGS = 4
# The state's speed can be far below the rate of its modes, and too long a step is dear.
_FIRST_STEP = 1 / 6
# No pulse as long as this fraction of the run fits between two evaluations.
_SHORTEST_PULSE = 1 / 512
# From rest, errors are relative to this fraction of the largest state that any attempt has seen.
_LOOK_AHEAD = 0.1
# Or to what time could add in this fraction of the run, judged at this many times.
_BRIEFLY, _PREVIEWS = 1e-7, 17
# A step held back by its sweeps adds `_HELD` to the evidence of stiffness; any other takes off 1.
# Stiff problems hold back two attempts in five or more, and eccentric orbits up to one in five.
_STIFF_EVIDENCE, _HELD, _SLOW_SWEEPS = 36, 3, MAX_SWEEPS // 2
# At a high order about this many sweeps cost least for each unit of time; lanes, which wait for
# each other, do best with fewer. One step's count shortens the next by at most this factor.
_BEST_SWEEPS, _BEST_IN_LANES, _LEAST_FOR_SWEEPS = 24, 15, 0.7
# A mode that slows the sweeps leaves about 10⁻³ of its amplitude in the highest coefficient.
# Below this, it is too faint to be what the solution consists of.
_FAINT = 1e-5


class Watcher(Protocol):
    """Something besides the state that steps must resolve: see `derivatives/shadow.py`."""

    def start(self, dynamics: Dynamics, y: State) -> Any: ...

    def excess(
        self,
        control: "AdaptiveSteps",
        memory: Any,
        step: Step,
        increments: Stacked,
        solved: Array,
        workspace: Any,
    ) -> tuple[PerLane, Any]:
        """Its error over what is allowed, and its memory if the step stands."""


class Memory(NamedTuple):
    pace: Pace
    done: PerLane  # The fraction of the current gap.
    floor: Sizes  # Errors are relative to the state, or to this if it is larger.
    stiffness: Int[Array, "*lanes"]
    strain: limits.Strain
    watched: Any


@dataclasses.dataclass(frozen=True)
class AdaptiveSteps(Control):
    """With `searches`, steps stay short enough to find pulses. `axes` name the `vmap`s whose
    members act on each other, and so must take the same steps."""

    grid: Grid
    tableau: Tableau
    solver: Solver
    rtol: Float[Array, ""]
    searches: bool
    axes: tuple[Any, ...] = ()
    watcher: Watcher | None = None

    @property
    def duration(self) -> Array:
        return nonzero(jnp.abs(self.grid.times[-1] - self.grid.times[0]))

    def _worst(self, x: Array) -> Array:
        return lax.pmax(x, self.axes) if self.axes else x

    def start(self, dynamics: Dynamics, y: State) -> Memory:
        zero = jnp.zeros_like(y[0])
        count = _PREVIEWS if dynamics.depends_on_time else 1
        first, last = self.grid.times[0], self.grid.times[-1]
        fractions = np.linspace(0, 1, count, endpoint=False, dtype=y.dtype)
        times = first + (last - first) * fractions.reshape(-1, *[1] * zero.ndim) + zero
        slopes = dynamics.slopes(jnp.broadcast_to(y, (count, *y.shape)), times)
        vectors = jnp.concatenate([y[None], slopes[:1], slopes[1:] - slopes[:1]])
        sizes = sizes_of(dynamics, jnp.nan_to_num(vectors, posinf=0, neginf=0))
        size, speed = sizes[0, 0], sizes[1, 0]
        rate = self._worst(jnp.where(size > 0, speed / size, 0))
        angle = longest_angle(self.rtol * _LEAST_SHARE, self.tableau.order) * _FIRST_STEP
        h = angle / jnp.maximum(rate, angle / self.duration)
        none = jnp.zeros(zero.shape, jnp.int32)
        watched = self.watcher and self.watcher.start(dynamics, y)
        push = _BRIEFLY * self.duration * jnp.max(sizes[2:], axis=0, initial=0)
        floor = jnp.maximum(epsilon(y) * sizes[0], push)
        return Memory(Pace.of(h), zero, floor, none, limits.Strain(none, none), watched)

    def propose(self, memory: Memory, gap: Array) -> Span:
        h, left = memory.pace.h, 1 - memory.done
        if self.searches:
            h = jnp.minimum(h, self.duration * (_SHORTEST_PULSE / widest_blind_spot(self.tableau)))
        # Equal steps to the end of the gap. A hundredth of one is not worth another.
        pieces = jnp.maximum(jnp.ceil(left * jnp.abs(self.grid.width(gap)) / h - 0.01), 1)
        length = jnp.maximum(left / pieces, limits.shortest(memory.done))
        # Rounded so that the fractions add up exactly.
        reached = lax.optimization_barrier(jnp.where(length < left, memory.done + length, 1))
        return Span(memory.done, reached - memory.done, reached >= 1)

    def instruct(self, memory: Memory, step: Step) -> Step:
        stiff, steps = memory.stiffness >= _STIFF_EVIDENCE, self.duration / memory.pace.h
        tolerance = round_off(steps, step.y)
        return dataclasses.replace(step, tolerance=tolerance, fallback=stiff, stiff=stiff)

    def excess(
        self, step: Step, sizes: Signs, size: Sizes, steps_over: Any
    ) -> tuple[PerLane, PerLane, PerLane]:
        """The error over what is allowed; the error over the state; and the amplitude of what
        the step leaves unresolved, over the state. Sweeps cannot step over any mode."""
        least = _LEAST_SHARE * (self.tableau.order >= _HIGH_ORDER)
        share = jnp.maximum(jnp.abs(step.h) / self.duration, least)
        roundings = _LEAST_ROUNDINGS / 2 ** max(_HIGH_ORDER - self.tableau.order, 0)
        allowed = jnp.maximum(self.rtol * share, roundings * epsilon(step.y))
        found = estimate(step, sizes, size, jnp.sqrt(self.rtol))
        smooth, in_time, unresolved = (_worse(x / nonzero(size)) for x in found)
        # An amplitude does not add up over steps. Squared, it has the order of the error.
        bound = jnp.where(steps_over, allowed * (unresolved / self.rtol) ** 2, jnp.inf)
        error = jnp.maximum(jnp.minimum(smooth, bound), in_time)
        return error / allowed, error, unresolved

    def judge(
        self, memory: Memory, span: Span, step: Step, stages: Stages, workspace: Any
    ) -> Outcome:
        dynamics, taken, copes = step.dynamics, jnp.abs(step.h), self.solver.when_stiff == "copes"
        table = sizes_of(dynamics, signs_of(step, stages.increments))
        sizes, finite = Signs(*table), jnp.isfinite(sum(x[0] for x in table[1:4]))
        solved, floor = stages.converged & finite, memory.floor
        if dynamics.depends_on_time:
            floor = jnp.where(solved, jnp.maximum(floor, _LOOK_AHEAD * _added(sizes)), floor)
        size = jnp.maximum(jnp.maximum(sizes.start, sizes.end), floor)
        excess, error, unresolved = self.excess(step, sizes, size, copes | step.stiff)
        watched = memory.watched
        if self.watcher is not None:
            more, watched = self.watcher.excess(
                self, watched, step, stages.increments, solved, workspace
            )
            excess, solved = jnp.maximum(excess, more), solved & ~jnp.isnan(more)
        # One number, so that XLA computes all of the above once.
        excess = lax.optimization_barrier(self._worst(jnp.where(solved, excess, jnp.inf)))

        # Where time cannot be cut finer, a jump leaves an error that no step could avoid.
        at_limit = limits.is_shortest(span)
        forced = at_limit & (excess > 1)
        tolerable = self._worst(jnp.where(solved, error, jnp.inf)) ** 2 <= self.rtol
        accepted = (excess <= 1) | (forced & tolerable)

        sweeps = self._worst(stages.iterations) * (not copes) * ~jnp.asarray(step.stiff)
        slow, faint = (
            sweeps > _SLOW_SWEEPS,
            self._worst(unresolved) <= jnp.minimum(self.rtol, _FAINT),
        )
        factorises = dynamics.system.is_linear and (copes | step.stiff)
        most = self._most_growth(sweeps, slow, faint, dynamics.has_lanes).astype(taken.dtype)
        pace = memory.pace.after(taken, excess, most, factorises, self.tableau.order)
        stiffness = self._evidence(memory.stiffness, (excess == jnp.inf) | (slow & faint))
        strain = memory.strain.after(pace.h / self.duration, forced)
        status = strain.status(at_limit & ~accepted, finite)
        if self.solver.when_stiff == "gives_up":
            status = jnp.where(stiffness >= _STIFF_EVIDENCE, Status.NOT_CONVERGED.value, status)
        done = jnp.where(accepted, jnp.where(span.closes, 0, span.start + span.length), span.start)
        watched = select(accepted, watched, memory.watched)
        return Outcome(accepted, status, Memory(pace, done, floor, stiffness, strain, watched))

    def _most_growth(self, sweeps: Array, slow: Array, faint: Array, in_lanes: bool) -> PerLane:
        """Sweeps converge ever more slowly as the step grows, and then not at all.

        If only a `faint` mode holds them back, the step grows until that counts as stiffness.
        """
        limit = jnp.where(slow, 1.0, jnp.inf)
        if self.tableau.order < _HIGH_ORDER:
            return limit
        best = _BEST_IN_LANES if in_lanes else _BEST_SWEEPS
        return jnp.where(faint, limit, jnp.maximum(best / sweeps, _LEAST_FOR_SWEEPS))

    def _evidence(self, evidence: Array, held_back: Bool[Array, "*lanes"]) -> Array:
        if self.solver.when_stiff in ("copes", "shortens"):
            return evidence
        rises = held_back | (evidence >= _STIFF_EVIDENCE)
        return jnp.clip(jnp.where(rises, evidence + _HELD, evidence - 1), 0, _STIFF_EVIDENCE)


def _worse(errors: Sizes) -> PerLane:
    """Beside a Q-norm, the largest entry only guards the kernel of Q, and gets some slack."""
    return errors[0] if len(errors) == 1 else jnp.maximum(errors[0] / 8, errors[1])


def _added(sizes: Signs) -> Sizes:
    """What time has added to the state in a step, or would have if the nodes had not missed it."""
    assert sizes.early_change is not None and sizes.late_change is not None
    assert sizes.missed_in_time is not None
    reached = jnp.where(sizes.end > 0, sizes.end, sizes.missed_in_time)
    return jnp.minimum(reached, jnp.maximum(sizes.early_change, sizes.late_change))
