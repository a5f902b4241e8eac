"""Lossless linear systems: one Lanczos basis serves a window of many steps and saved times.

In a basis, any number of steps is one rotation of each Ritz mode. A window lasts until the
coefficient of the last basis vector stops being negligible.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...arrays import epsilon, probe
from ...dynamics import Dynamics
from ...integrate import progress
from ...integrate.control import status_code
from ...integrate.grid import Grid
from ...integrate.problem import Path, Plan, Problem, Report, Stats, dynamics_of
from ...krylov.arnoldi import Basis, arnoldi, energy_kept, workspace
from ...krylov.modes import Modes
from ...operators.base import Vector
from ...packing import packed_loop
from ...solvers.base import Solver
from ...status import MAX_STEPS, Status
from ...tracing.control import anywhere, select
from ..bases import basis_limit, last_coefficient_limit, tolerance
from ..clock import Clock, follows_exact_flow

CAPACITY = 96
# A basis this large follows the exact flow for some while, however stiff the system.
_USEFUL = 16


def may_get_stuck(
    size: int, solver: Solver | None, dt: Array | None, usual: int = CAPACITY
) -> bool:
    """Whether a basis can be too small for a single step."""
    limit = basis_limit(size, solver, usual)
    return size > limit and (limit < _USEFUL or not follows_exact_flow(solver, dt))


class Window(NamedTuple):
    basis: Basis
    modes: Modes
    limit: Float[Array, ""]

    def covers(self, angles: Float[Array, "*rows half"]) -> Bool[Array, "*rows"]:
        return jnp.abs(self.modes.last(angles, self.basis.size)[0]) <= self.limit


class Care(NamedTuple):
    """How hard to try. Both flags stay on once a cheaper basis has fallen short."""

    fills_basis: Bool[Array, ""]
    reorthogonalises: Bool[Array, ""]


class Cursor(NamedTuple):
    """`y` is the state after `done` steps of the gap `gap`."""

    y: Vector
    gap: Int[Array, ""]
    done: Int[Array, ""]
    care: Care
    report: Report


@dataclasses.dataclass(frozen=True)
class Loop:
    """The parts of the window loop. NOT_CONVERGED means that one step outgrew a basis."""

    problem: Problem
    plan: Plan
    clock: Clock
    dynamics: Dynamics
    limit: int
    rate: Float[Array, ""]  # Roughly ‖A‖, which sets the size of rounding errors.

    @classmethod
    def of(cls, problem: Problem, plan: Plan, usual: int = CAPACITY) -> "Loop":
        dynamics, y0 = dynamics_of(problem, plan), problem.y0
        generic = probe(len(y0), 3, y0.dtype) / dynamics.weights
        rate = dynamics.magnitude(dynamics.coupling(y0, dynamics.effort(generic))[None])
        limit = basis_limit(len(y0), plan.solver, usual)
        return cls(problem, plan, Clock.of(problem, plan), dynamics, limit, rate)

    @property
    def grid(self) -> Grid:
        return self.clock.grid

    def time(self, at: Cursor) -> Float[Array, ""]:
        return self.clock.time(at.gap, at.done)

    def turn(self, window: Window, gaps: Int[Array, "*rows"]) -> Float[Array, "*rows half"]:
        return self.clock.turn(window.modes.frequencies, gaps)

    def start(self) -> Cursor:
        care = Care(jnp.bool_(False), jnp.bool_(len(self.problem.y0) <= self.limit))
        zero = jnp.int32(0)
        return Cursor(self.problem.y0, zero, zero, care, Report(self.grid.status, Stats.zero()))

    def workspace(self) -> Array:
        return workspace(self.limit, self.problem.y0)

    def running(self, at: Cursor) -> Bool[Array, ""]:
        return (at.report.status == Status.OK.value) & (at.gap < self.grid.used)

    def open(
        self, y: Vector, vectors: Array, horizon: Array, care: Care, transposed: bool = False
    ) -> Window:
        """A basis from `y`, no larger than it takes to last for the time `horizon`."""
        bound = partial(last_coefficient_limit, self.problem, self.plan)

        def monitor(logarithm: Array, basis: Basis) -> tuple[Array, Array]:
            # β₁⋯β_(k-1) t^(k-1) / (k-1)! bounds |c_k| for the exact flow.
            enough = logarithm <= jnp.log(bound(basis.beta) / 4)
            logarithm = logarithm + jnp.log(jnp.abs(horizon) * basis.beta / basis.size)
            return logarithm, enough & ~care.fills_basis

        basis, _ = arnoldi(
            lambda e: self.dynamics.coupling(y, e, transposed),
            self.dynamics.effort,
            y,
            vectors,
            limit=self.limit,
            skew=True,
            careful=care.reorthogonalises,
            monitor=monitor,
            state=jnp.zeros_like(horizon),
            in_kernel=self.dynamics.in_kernel,
        )
        modes = Modes.of(basis, self.problem.duration)
        return Window(basis, modes, bound(basis.beta))

    def reach(self, window: Window, angles: Array, gap: Array, most: Array) -> Int[Array, ""]:
        """How many more steps of this gap, up to `most`, the window covers."""
        turn = self.turn(window, gap)

        ladder = jnp.arange(32, dtype=jnp.int32)

        def search(round: Array, known: Array) -> Array:
            """Powers of two first, then even steps within the last octave."""
            fine = known + ladder * jnp.maximum(known // 32, 1)
            candidates = jnp.minimum(jnp.where(round > 0, fine, 1 << jnp.minimum(ladder, 30)), most)
            count = _leading(window.covers(angles + candidates[:, None] * turn))
            return jnp.where(count > 0, candidates[count - 1], known)

        return lax.fori_loop(0, 2, search, jnp.int32(0))

    def end(
        self, window: Window, y: Vector, angles: Array, elapsed: Array, transposed: bool = False
    ) -> tuple[Vector, Bool[Array, ""]]:
        """The state after turning by `angles`, and whether it satisfies y₁ - y = A ∫ y.

        Where Q is singular, a basis vector can be far larger than its Q-norm. It then
        magnifies rounding errors in directions that neither the energy nor the error
        estimate can see.
        """
        (basis, modes, _), dynamics = window, self.dynamics
        integral = modes.integral(angles)
        change, swept = basis.combine(jnp.stack([modes.change(angles), integral]))
        change = change + basis.kernel_drift(integral[basis.size - 1])
        # After a breakdown the remainder is taken not to move, which is checked as well.
        neglected = jnp.where(basis.beta == 0, integral[basis.size - 1] * elapsed / 2, 0)
        swept = swept + neglected * basis.remainder
        defect = change - dynamics.coupling(y, dynamics.effort(swept), transposed)
        size = jnp.abs(y / basis.norm) + jnp.abs(change)
        radians = 1 + self.rate * jnp.abs(elapsed)
        allowed = 10 * tolerance(self.problem, self.plan) + 128 * epsilon(y) * radians
        sound = dynamics.extent(defect / allowed) <= dynamics.extent(size)
        return y + basis.norm * change, sound

    def settle(
        self,
        at: Cursor,
        window: Window,
        to: Cursor,
        angles: Array,
        cut_short: Array,
        saved_well: Array | bool = True,
    ) -> Cursor:
        """Move to the end of a window, or stay and try harder if its basis fell short."""
        basis, dynamics = window.basis, self.dynamics
        elapsed = self.time(to) - self.time(at)
        y, sound = self.end(window, at.y, angles, elapsed)
        moved = (to.gap > at.gap) | (to.done > at.done)
        kept = at.care.reorthogonalises | (
            saved_well & sound & energy_kept(dynamics.effort, at.y, y)
        )
        care = Care(at.care.fills_basis | cut_short, at.care.reorthogonalises | ~kept | ~moved)
        crawls = cut_short & (basis.size >= self.limit) & self.clock.exact
        crawls &= abs(elapsed) * MAX_STEPS < self.problem.duration * self.limit
        spent = self.problem.is_spent(at.report.stats.steps + 1) & (to.gap < self.grid.used)
        status = status_code(
            (~jnp.isfinite(basis.beta * basis.norm), Status.NOT_FINITE),
            (dynamics.has_negative_energy(basis.remainder), Status.INDEFINITE),
            (kept & ~sound, Status.NEARLY_SINGULAR),
            (spent | (crawls & (self.limit >= _USEFUL)), Status.TOO_MANY_STEPS),
            (
                crawls | (~moved & at.care.fills_basis & at.care.reorthogonalises),
                Status.NOT_CONVERGED,
            ),
        )
        report = Report(status, at.report.stats.plus(kept & moved, basis.size, basis.size))
        new = select(kept, to._replace(y=y), at)._replace(care=care, report=report)
        return select(self.running(at), new, at)

    def within_gap(self, at: Cursor, vectors: Array) -> tuple[Cursor, Window, Int[Array, ""]]:
        """One window that ends at the next saved time, or before it; and its number of steps."""
        left = self.clock.steps_in(at.gap) - at.done
        window = self.open(at.y, vectors, left * self.clock.step_size(at.gap), at.care)
        steps = self.reach(window, jnp.zeros_like(window.modes.frequencies), at.gap, left)
        to = at._replace(
            gap=at.gap + (steps == left), done=jnp.where(steps == left, 0, at.done + steps)
        )
        to = self.settle(at, window, to, steps * self.turn(window, at.gap), steps < left)
        return to, window, jnp.where((to.gap > at.gap) | (to.done > at.done), steps, 0)

    def _save_whole_gaps(self, at: Cursor, window: Window, ys: Array, block: int) -> tuple:
        """Write every saved time that the window covers, a block of them at once.

        Also says whether they kept the energy, which a basis can lose and regain within a window.
        """

        def look_ahead(gap: Array, done: Array, angles: Array) -> tuple[Array, Array]:
            gaps, steps = self.clock.ahead(gap, done, block)
            ahead = angles + self.clock.angles(window.modes.frequencies, gaps, steps)
            return ahead, _leading(
                window.covers(ahead) & (gaps < self.grid.used) & self.running(at)
            )

        def write(carry: tuple) -> tuple:
            gap, _, _, ahead, count, ys, kept = carry
            rows = at.y + window.modes.increment(window.basis, ahead)
            ys = lax.dynamic_update_slice_in_dim(ys, rows, gap + 1, 0)
            if len(at.y) > self.limit:
                each = jax.vmap(partial(energy_kept, self.dynamics.effort, at.y))(rows)
                kept &= _leading(each) >= count
            gap, done, angles = gap + count, jnp.int32(0), ahead[count - 1]
            return gap, done, angles, *look_ahead(gap, done, angles), ys, kept

        first = at.gap, at.done, jnp.zeros_like(window.modes.frequencies)
        end = lax.while_loop(
            lambda carry: carry[4] > 0, write, (*first, *look_ahead(*first), ys, True)
        )
        return *end[:3], *end[-2:]

    def run(self) -> tuple[Path, Report]:
        ts, y0 = self.problem.ts, self.problem.y0
        block = min(len(ts) - 1, max(16, 2**13 // len(y0)))

        def one_window(carry: tuple) -> tuple:
            """It lasts as long as its basis does, and saves the times in it."""
            at, vectors, ys = carry
            window = self.open(at.y, vectors, ts[-1] - self.time(at), at.care)
            gap, done, angles, ys, kept = self._save_whole_gaps(at, window, ys, block)
            left = jnp.where(gap < self.grid.used, self.clock.steps_in(gap) - done - 1, 0)
            more = self.reach(window, angles, gap, left)
            angles = angles + more * self.turn(window, jnp.minimum(gap, self.grid.used - 1))
            to = at._replace(gap=gap, done=done + more)
            to = self.settle(at, window, to, angles, gap < self.grid.used, kept)
            progress.report(self.plan.progress, ts, self.time(at), self.time(to))
            return to, window.basis.vectors, ys

        ys = jnp.zeros((len(ts) + block - 1, len(y0)), y0.dtype).at[0].set(y0)
        at, _, ys = packed_loop(
            lambda carry: anywhere(self.running(carry[0])),
            one_window,
            (self.start(), self.workspace(), ys),
        )
        ys = jnp.where(jnp.arange(len(ts))[:, None] <= at.gap, ys[: len(ts)], jnp.nan)
        status, stats, *_ = at.report
        if self.grid.counts is not None:
            taken = (jnp.diff(ts) != 0) & (jnp.arange(len(ts) - 1) < at.gap)
            stats = stats._replace(steps=jnp.sum(taken * self.grid.counts, dtype=int))
        return Path.unreached(self.problem)._replace(ys=ys), Report(status, stats)


def _leading(flags: Bool[Array, " rows"]) -> Int[Array, ""]:
    """How many flags are set before the first that is not."""
    return jnp.min(jnp.where(flags, len(flags), jnp.arange(len(flags), dtype=jnp.int32)))
