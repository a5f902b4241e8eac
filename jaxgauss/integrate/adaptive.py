"""Steps chosen to meet `rtol`.

`norm.py` and `estimate.py` give a step's error, `pace.py` the next length, `stiffness.py` the
solver's method, and `limits.py` says when to stop.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import epsilon, nonzero
from ..dynamics import Dynamics
from ..solvers.anchor import Anchor, Prices
from ..solvers.automatic import price
from ..solvers.base import Solver, Stages, Step
from ..stacked import PerLane, Stacked, State, largest_of_rows
from ..status import Status
from ..system.equations import effort_at
from ..tracing.control import anywhere, shared_code
from . import limits
from .control import Control, Excess, Outcome, Span, round_off, status_code
from .estimate import Estimate, Estimator, Review, Signs, is_blind, sizes_by_group, sizes_of
from .grid import Grid
from .norm import even_scale, first_scale, norm_of
from .pace import Pace
from .stiffness import Policy, Stiffness
from .work import both_ends

# Each step gets the share of `rtol` that it has of the run. From this order on it gets no less
# than `_LEAST_SHARE`, so that noise in a model cannot demand ever shorter steps.
_HIGH_ORDER, _LEAST_SHARE = 8, 1e-3
# Closed steps have no error in H to add up in their phase, and get this many shares.
_ROUGH_SHARE = 10
# No step is asked for less than this many roundings of the state. The estimate's noise is in
# proportion to the step, so each stage below `_HIGH_ORDER` takes a factor of 4 off.
_LEAST_ROUNDINGS = 4
# Sweeps that may stop early leave this part of the error that a step is allowed. Unlike the error
# of the method it is biased, so it is kept small, but for the low order of fine grids.
_LEFT_BY_SWEEPS, _LEFT_AT_LOW_ORDER = 0.1, 0.5
# The sweeps of a wave gain digits quickly, and what they leave would detune its solitons.
_LEFT_IN_WAVES = 3e-3
# The fast modes of a wave, or of a nonlinear system with factors, may be off by this many `rtol`.
# Steps themselves leave about one there.
_FAST = 10
# A state that is read inside a step and not closed may be off by this many roundings.
_EXACT_READING = 8
# No pulse or barrier that lasts this fraction of the run fits between two evaluations.
_NARROWEST = 1 / 512
# An entry that an input would have made this many times larger in a rejected step is starting from
# rest. Until it gets there, its errors are relative to this fraction of that size. The step may
# have been wrong about it, so that size fades: by this part in each step that stands, or by less in
# one that gets less than `_LEAST_SHARE`.
_SUDDEN, _LOOK_AHEAD, _FADING = 100, 1e-2, 0.1
# At a high order about this many sweeps to round-off cost least for each unit of time; lanes,
# which wait for each other, do best with fewer. Sweeps that stop early do best with `_BEST_ROUGH`.
_BEST_SWEEPS, _BEST_IN_LANES, _BEST_ROUGH = 24, 15, 12
_BEST_AT_LOW_ORDER = 30
# An error in H this many times what is allowed, in a step that is otherwise accurate, is a jump.
_JUMP = 1e3
# Noise of up to this many roundings is what sweeps to round-off expect anyway.
_USUAL_NOISE = 64


class History(NamedTuple):
    """What adaptive steps remember of earlier attempts."""

    pace: Pace
    done: PerLane  # The time that has passed in the current gap.
    scale: State  # That of the last step that was solved,
    noise: PerLane  # and its noise.
    floor: State | None  # The least scale, while an input starts the state from rest.
    stiffness: Stiffness | None
    strain: limits.Strain
    anchor: Anchor | None


class _Findings(NamedTuple):
    """Those of an attempt, each the worst among members that share their steps.

    `excess` is the `error` at the end over what is allowed, and infinite if the step was not
    solved. `inside` is its like for a state that is read within the step.
    """

    excess: PerLane
    inside: PerLane
    error: PerLane
    unresolved: PerLane
    cost: PerLane
    contraction: PerLane
    is_blind: PerLane
    jumps: PerLane


@dataclasses.dataclass(frozen=True)
class AdaptiveSteps(Control[History]):
    """If they are `rough`, sweeps stop short of round-off. `axes` name the `vmap`s whose members
    must take the same steps. `prices` are those of a nonlinear system's factors, if it has any."""

    grid: Grid
    estimator: Estimator
    solver: Solver
    rtol: Float[Array, ""]
    max_dt: Float[Array, ""] | None
    reads: bool = False
    rough: bool = False
    axes: tuple[Hashable, ...] = ()
    prices: Prices | None = None

    @property
    def duration(self) -> Array:
        return nonzero(jnp.abs(self.grid.times[-1] - self.grid.times[0]))

    @property
    def _searching_step(self) -> Array:
        return self.duration * (_NARROWEST / self.estimator.blind_spot)

    def _worst(self, x: Array) -> Array:
        return lax.pmax(x, self.axes) if self.axes else x

    def start(self, dynamics: Dynamics, y: State) -> History:
        """The first step tries to go all the way, so that a short solve takes only one."""
        zero, when_stiff = jnp.zeros_like(y[0]), self.solver.when_stiff
        factorises = dynamics.system.is_linear and when_stiff in ("copes", "switches")
        return History(
            Pace.of(zero + self.duration, self.reads, factorises or bool(self.prices)),
            zero,
            first_scale(dynamics, y),
            zero,
            jnp.zeros_like(y) if dynamics.depends_on_time else None,
            Stiffness.start(zero) if when_stiff in ("switches", "gives_up") else None,
            limits.Strain(*[zero.astype(jnp.int32)] * 3),
            Anchor.at(y, zero, zero) if self.prices else None,
        )

    def restart(self, memory: History, y: State) -> History:
        floor = None if memory.floor is None else jnp.zeros_like(y)
        return memory._replace(scale=jnp.full_like(y, jnp.max(jnp.abs(y))), floor=floor)

    def propose(self, memory: History, gap: Array) -> Span:
        h, done = memory.pace.h, memory.done
        goal = width = self.grid.between(gap, gap + 1)
        if memory.pace.readable is not None:
            passes = memory.pace.readable * jnp.ceil((width - done) / h) > 1.1 * (width - done)
            goal = jnp.where(passes, self.grid.between(gap, self.grid.stop_after(gap)), width)
            h = jnp.where(goal > width, memory.pace.readable, h)
        if self.estimator.searches:
            h = jnp.minimum(h, self._searching_step)
        # Equal steps to the goal. A hundredth of one is not worth another.
        left = goal - done
        pieces = jnp.maximum(jnp.ceil(left / h - 0.01), 1)
        if self.max_dt is not None:
            pieces = jnp.maximum(pieces, jnp.ceil(left / self.max_dt * (1 - epsilon(left) ** 0.5)))
        length = jnp.maximum(left / pieces, limits.shortest(done, width))
        # Rounded so that the lengths add up exactly.
        reached = lax.optimization_barrier(jnp.where(length < left, done + length, goal))
        return Span(gap, done, reached - done, reached >= goal)

    def interval(self, ends: Float[Array, "2 *lanes"], span: Span) -> tuple[PerLane, PerLane]:
        sign = jnp.where(self.grid.times[-1] < self.grid.times[0], -1, 1).astype(ends.dtype)
        return ends[0] + sign * span.start, sign * span.length

    def allowed(self, step: Step) -> PerLane:
        order = step.tableau.order
        share = jnp.abs(step.h) / self.duration
        share = jnp.minimum(_ROUGH_SHARE * share, 1 / 2) if self.rough else share
        share = jnp.maximum(share, _LEAST_SHARE * (order >= _HIGH_ORDER))
        roundings = _LEAST_ROUNDINGS / 2 ** max(_HIGH_ORDER - order, 0)
        return jnp.maximum(self.rtol * share, roundings * epsilon(step.y))

    def _tolerance(self, step: Step) -> PerLane:
        part = _LEFT_AT_LOW_ORDER if step.tableau.order < _HIGH_ORDER else _LEFT_BY_SWEEPS
        part = _LEFT_IN_WAVES if step.is_wave else part
        return jnp.maximum(part * self.allowed(step), epsilon(step.y))

    def for_derivative(self, step: Step, scale: State | None) -> Step:
        assert scale is not None
        dynamics = step.dynamics
        if dynamics.system.H is not None:
            dynamics = dataclasses.replace(dynamics, weights=1 / nonzero(scale))
        return dataclasses.replace(
            step, dynamics=dynamics, tolerance=self._tolerance(step), scale=scale, is_adaptive=True
        )

    def instruct(self, memory: History, step: Step) -> Step:
        step = self.for_derivative(step, memory.scale)
        fallback = ~step.fallback if memory.stiffness is None else memory.stiffness.is_stiff
        if memory.anchor is not None:
            step = dataclasses.replace(step, anchor=memory.anchor.for_step(step.y, step.t, step.h))
        if self.rough:
            return dataclasses.replace(step, fallback=fallback, noise=memory.noise)
        tolerance = round_off(self.duration / memory.pace.h, step.y)
        if step.dynamics.system.H is not None:
            noise = jnp.where(memory.noise > _USUAL_NOISE * epsilon(step.y), memory.noise, 0)
            tolerance = jnp.maximum(tolerance, jnp.minimum(noise, step.tolerance))
        return dataclasses.replace(step, tolerance=tolerance, fallback=fallback, scale=None)

    def review(self, memory: History, step: Step, increments: Stacked) -> Review:
        dynamics, (ends, times) = step.dynamics, both_ends(step, increments)
        if dynamics.system.H is None:
            energies, efforts = None, dynamics.evaluate(effort_at, ends)
        else:
            energies, efforts = shared_code(dynamics.energies)(ends, times)
        signs = self.estimator.signs(step, increments, efforts)
        path = functools.reduce(jnp.add, map(jnp.abs, jnp.unstack(increments)))
        if self.estimator.searches:
            # What time would have added, if the nodes had not missed it.
            path = path + jnp.abs(signs[Signs._fields.index("missed_in_time")])
        norm = norm_of(dynamics, ends, path, efforts)
        scale = norm.scale if memory.floor is None else jnp.maximum(norm.scale, memory.floor)
        scale = even_scale(dynamics, scale) if step.is_wave else scale
        noise = _USUAL_NOISE * epsilon(scale)
        if dynamics.system.H is None:
            # The solvers reach round-off in the energy's own weights, and no entry is any better.
            part = jnp.minimum(noise / self.allowed(step), 1)
            scale = jnp.maximum(scale, part * dynamics.magnitude(ends[:1]) / dynamics.weights)
        norm = norm._replace(scale=lax.optimization_barrier(scale))
        by_group = sizes_by_group(dynamics, signs, norm.scale)
        sizes = sizes_of(dynamics, signs, ends, by_group, noise / self.rtol)
        total = sizes.first_defect[0] + sizes.last_defect[0] + sizes.mean_defect[0]
        if energies is not None:
            total = total + 0 * (energies[0] + energies[1])
        return Review(
            norm,
            self.estimator.estimate(step, sizes, norm.grain, jnp.sqrt(self.rtol)),
            self.allowed(step),
            energies,
            efforts[1],
            is_blind(step, norm, by_group) & (dynamics.system.H is not None),
            jnp.isfinite(total),
        )

    def error(self, estimate: Estimate, allowed: PerLane, steps_over: Array | bool) -> PerLane:
        """That at the end of the step. Sweeps cannot step over any mode."""
        # An amplitude does not add up over steps. Squared, it has the order of the error.
        faint = _FAST * self.rtol if self.prices else self.rtol
        bound = jnp.where(steps_over, allowed * (estimate.unresolved / faint) ** 2, jnp.inf)
        # What sweeps or rounding leave is ragged. A shorter step would have no less of it.
        error = jnp.where(estimate.ragged > allowed, estimate.ragged, estimate.smooth)
        error = jnp.maximum(jnp.minimum(error, bound), estimate.in_time)
        if estimate.in_fast_modes is None:
            return error
        return jnp.maximum(error, allowed * (estimate.in_fast_modes / (_FAST * self.rtol)) ** 2)

    def _steps_over(self, step: Step) -> Array:
        """Whether the solver may step over fast modes, which sweeps cannot."""
        return (self.solver.when_stiff == "copes") | step.fallback

    def _findings(self, step: Step, stages: Stages, review: Review, excess: Excess) -> _Findings:
        steps_over = self._steps_over(step)
        error = self.error(review.estimate, review.allowed, steps_over)
        solved = stages.converged & review.is_finite
        worst, jumps = error / review.allowed, jnp.zeros_like(solved)
        allowed_inside = self.rtol if self.rough else _EXACT_READING * epsilon(error)
        inside = review.estimate.inside / allowed_inside
        if excess.energy is not None:
            jumps = (worst <= 1) & (excess.energy > _JUMP)
            # Beyond `rtol`, no limit on the step's length excuses the energy's error.
            error = jnp.where(excess.energy * review.allowed > self.rtol, jnp.inf, error)
            worst = jnp.maximum(worst, jnp.minimum(excess.energy, 1 / epsilon(error)))
        cost = stages.iterations if stages.cost is None else stages.cost
        if excess.shadow is not None:
            worst, inside, cost = map(jnp.maximum, (worst, inside, cost), excess.shadow)
        worst, error = (jnp.where(solved, x, jnp.inf) for x in (worst, error))
        contraction = 0 * step.h
        if stages.contraction is not None:
            contraction = jnp.where(steps_over, 0, stages.contraction)
        unresolved, is_blind = review.estimate.unresolved, review.is_blind & solved
        found = worst, inside, error, unresolved, cost, contraction, is_blind, jumps
        # One array, so that XLA computes all of the above once.
        stacked = self._worst(jnp.stack(found, dtype=error.dtype))
        return _Findings(*lax.optimization_barrier(stacked))

    def judge(
        self,
        memory: History,
        span: Span,
        step: Step,
        stages: Stages,
        review: Review | None,
        excess: Excess,
    ) -> Outcome[History]:
        assert review is not None
        found, taken = self._findings(step, stages, review, excess), span.length
        width = self.grid.between(span.gap, span.gap + 1)
        longest = jnp.where(found.is_blind > 0, self._searching_step, jnp.inf)
        is_read = self.reads & (span.start + taken > width * (1 + 4 * epsilon(taken)))
        accurate = (found.excess <= 1) & (taken <= 1.02 * longest) & ~(is_read & (found.inside > 1))
        # Where time cannot be cut finer, a jump leaves an error that no step could avoid. The
        # rounding of the step itself can make it a little longer.
        at_limit = taken <= 1.5 * limits.shortest(span.start, width)
        forced = at_limit & (found.excess > 1)
        accepted = accurate | (forced & (found.error**2 <= self.rtol))

        steps_over = self._steps_over(step)
        spare = jnp.where(steps_over, jnp.inf, self._best_sweeps(step) / found.cost)
        factorises = steps_over & (step.dynamics.system.is_linear or bool(self.prices))
        cost, anchor, count = found.cost, step.anchor, step.tableau.stages
        if anchor is not None and self.prices:
            iterations = stages.iterations + (anchor.fresh == 0) * self.prices.renewal
            cost = jnp.where(steps_over, self._worst(iterations) * self.prices.iteration, cost)
            has_served = steps_over & (found.excess < jnp.inf)
            anchor = anchor.after(stages.iterations, has_served, self.prices.renewal)
        pace = memory.pace.after(
            taken, found.excess, found.inside, spare, found.contraction, factorises, count
        )
        pace = pace.within(longest)
        cause = status_code(
            (~review.is_finite, Status.NOT_FINITE), (found.jumps > 0, Status.ENERGY_JUMP)
        )
        strain = memory.strain.after(
            pace.h / self.duration, pace.h > memory.pace.h, forced, ~accepted, cause
        )
        stuck, stiffness = at_limit & ~accepted, memory.stiffness
        # Where sweeps can go no further, the dearer method must be tried before giving up.
        status = strain.status(stuck if stiffness is None else stuck & stiffness.is_stiff)
        if stiffness is not None:
            found = found._replace(cost=cost)
            stiffness, pace = self._switched(memory, step, found, pace, taken, accepted, stuck)
            if self.solver.when_stiff == "gives_up":
                status = jnp.where(stiffness.is_stiff, Status.NOT_CONVERGED.value, status)
        gap, done = self._place_after(span, accepted)
        sizes = self._remembered(memory, step, review, found.excess < jnp.inf, accepted)
        history = History(pace, done, *sizes, stiffness, strain, anchor)
        return Outcome(accepted, status, gap, history)

    def _switched(
        self, memory: History, step: Step, found: _Findings, pace: Pace, *attempt: Array
    ) -> tuple[Stiffness, Pace]:
        """The method of the next attempt, and its pace."""
        (taken, accepted, stuck), old, unsolved = attempt, memory.stiffness, found.excess == jnp.inf
        assert old is not None
        gives_up = self.solver.when_stiff == "gives_up"
        if self.prices:
            policy = Policy.with_factors(self.prices, self.duration, self.rtol, step.tableau.stages)
        else:
            policy = Policy.of(price(step), self.duration, self.rtol, gives_up)
        if not gives_up:
            is_at_rest = memory.floor is not None and largest_of_rows(memory.scale[None])[0] == 0
            has_failed = jnp.where(is_at_rest, unsolved, (memory.pace.ideal < 0) & ~accepted)
            looks, longer = old.look_ahead(taken, self.duration, has_failed, is_at_rest)
            pace, stuck = pace._replace(h=jnp.where(looks, longer, pace.h)), stuck | looks
        held_back = unsolved | ((found.unresolved <= policy.faint) & (pace.is_held | ~accepted))
        new = old.after(found.cost, taken, accepted, held_back, stuck, policy)
        return new, pace.released(new.is_stiff & ~old.is_stiff & ~stuck) if self.prices else pace

    def _place_after(self, span: Span, accepted: Array) -> tuple[Int[Array, "*lanes"], PerLane]:
        """The gap in which the next step begins, and how far into it."""
        gap, reached = span.gap + span.closes, span.start + span.length
        if self.reads:
            # The sum may fall a rounding short of the time that the step was meant to end at.
            reach = jnp.where(accepted, reached * (1 + 2 * epsilon(reached) * span.closes), -1)
            stop = self.grid.stop_after(span.gap)

            def passed(gap: Array) -> Bool[Array, "*lanes"]:
                return (gap < stop) & (self.grid.between(span.gap, gap + 1) <= reach)

            gap = lax.while_loop(lambda x: anywhere(passed(x)), lambda x: x + passed(x), span.gap)
            reached = reached - self.grid.between(span.gap, gap)
        return gap, jnp.where(accepted, jnp.where(span.closes, 0, reached), span.start)

    def _best_sweeps(self, step: Step) -> float:
        """Sweeps converge ever more slowly as the step grows, and then not at all."""
        if self.rough:
            return _BEST_ROUGH
        if step.tableau.order < _HIGH_ORDER:
            return _BEST_AT_LOW_ORDER
        return _BEST_IN_LANES if step.dynamics.has_lanes else _BEST_SWEEPS

    def _remembered(
        self, memory: History, step: Step, review: Review, solved: Array, accepted: Array
    ) -> tuple[State, PerLane, State | None]:
        """The scale, the noise and the floor after an attempt."""
        scale, floor = review.norm.scale, memory.floor
        if floor is not None:
            sudden = solved & ~accepted & (scale > _SUDDEN * memory.scale)
            fading = _FADING * jnp.minimum(review.allowed / self.rtol / _LEAST_SHARE, 1)
            faded = (1 - fading) * floor
            floor = jnp.where(accepted, jnp.where(scale > floor, 0, faded), floor)
            floor = jnp.where(sudden, _LOOK_AHEAD * scale, floor)
        noise = jnp.where(solved, review.estimate.noise, memory.noise)
        return jnp.where(solved, scale, memory.scale), noise, floor
