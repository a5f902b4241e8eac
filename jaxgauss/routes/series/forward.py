"""The exact flow of a large system, as Chebyshev series summed to round-off.

A term costs a third of a Lanczos vector. NOT_CONVERGED leaves the problem to the next route: where
a basis needs far fewer vectors, or where a series has not kept the energy or its bounds.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ...arrays import dither
from ...integrate import progress
from ...integrate.control import status_code
from ...integrate.problem import Path, Plan, Problem, Report, Stats, dynamics_of
from ...krylov.arnoldi import energies, same_energy
from ...operators.base import Vector
from ...packing import packed_loop
from ...status import Status
from ...system.equations import energy_at
from ...tracing.control import anywhere, select
from ..clock import Clock
from . import chebyshev
from .chebyshev import Series
from .spectrum import Spectrum, energy_limit, spectrum_of

MAX_TERMS = 10**6
_TERMS = 512
_MARGIN, _RETRIES = 1.04, 4
# In terms: what the next route pays for each vector of a basis, or for as much time in steps.
_PRICE_OF_BASES, _PRICE_OF_STEPS = 3, 20


class _Cursor(NamedTuple):
    """`y` is the state after `done` parts of the gap `gap`."""

    y: Vector
    gap: Int[Array, ""]
    done: Int[Array, ""]
    radius: Float[Array, ""]
    retries: Int[Array, ""]
    report: Report


def pays(ts: Array, spectrum: Spectrum) -> Array:
    """Whether series are the cheaper way. For NumPy arrays, this compiles nothing."""
    gaps, is_lossless = abs(ts[1:] - ts[:-1]), spectrum.damping is None
    # Damping ends a series early, when half of its terms still go to its tail.
    terms = (chebyshev.terms_for(1.2 * spectrum.radius * gaps) + 12).sum() * (2 - is_lossless)
    price = _PRICE_OF_BASES if is_lossless else _PRICE_OF_STEPS
    return (terms <= price * (1.5 * spectrum.pace * gaps.sum() + 30)) & (terms <= MAX_TERMS)


def run(problem: Problem, plan: Plan, is_sure: bool = False) -> tuple[Path, Report]:
    """If the plan `is_sure` that series pay, only one that diverges is given up."""
    clock, dynamics = Clock.of(problem, plan), dynamics_of(problem, plan)
    spectrum, grid = spectrum_of(problem, dynamics), clock.grid

    def running(at: _Cursor) -> Array:
        return (at.report.status == Status.OK.value) & (at.gap < grid.used)

    def one_series(carry: tuple) -> tuple:
        at, ys = carry
        gap = jnp.minimum(at.gap, grid.used - 1)
        left, radius = clock.steps_in(gap) - at.done, at.radius * (1 + dither(at.y) / 1024)
        rate = radius * clock.step_size(gap)
        pieces = jnp.maximum(jnp.ceil(jnp.abs(left * rate) / spectrum.reach(radius, _TERMS)), 1)
        parts = jnp.where(pieces > 1, (left / pieces).astype(jnp.int32), left)
        pairs = (chebyshev.terms_for(jnp.abs(parts * rate)) / 2 + 1).astype(jnp.int32)
        pairs = jnp.where(running(at), pairs, 0)
        weights = chebyshev.flow_coefficients(parts * rate, _TERMS)
        series = Series.of(dynamics, radius, at.y, weights, pairs)
        y = at.y + series.total

        before, after, last = energies(dynamics.effort, at.y, y, series.odd)
        kept = bounded = jnp.abs(last) <= energy_limit(dynamics, at.y, before, is_sure)
        if problem.is_lossless and not is_sure:
            kept &= same_energy(before, after)
        failed = ~kept & (bounded | (at.retries >= _RETRIES))
        stats = at.report.stats.plus(kept & (rate != 0), 2 * pairs, 2 * pairs)
        closes = parts == left
        spent = problem.is_spent(stats.steps) & (gap + closes < grid.used)
        report = Report(
            status_code((failed, Status.NOT_CONVERGED), (spent, Status.TOO_MANY_STEPS)), stats
        )
        moved = at._replace(y=y, gap=gap + closes, done=jnp.where(closes, 0, at.done + parts))
        wider = at._replace(radius=_MARGIN * at.radius, retries=at.retries + 1)
        to = select(running(at), select(kept, moved, wider)._replace(report=report), at)
        times = clock.time(at.gap, at.done), clock.time(to.gap, to.done)
        progress.report(plan.progress, problem.ts, *times)
        row = jnp.where(to.gap > gap, to.y, jnp.nan)
        return to, lax.dynamic_update_index_in_dim(ys, row, gap + 1, 0)

    refusal = (jnp.isnan(spectrum.pace), Status.INDEFINITE)
    if not is_sure:
        refusal = (~pays(problem.ts, spectrum), Status.NOT_CONVERGED)
    status = jnp.where(grid.status == Status.OK.value, status_code(refusal), grid.status)
    stats = Stats.zero().plus(0, 0, spectrum.matvecs)
    zero, path = jnp.int32(0), Path.unreached(problem)
    radius = _MARGIN * spectrum.radius
    start = _Cursor(problem.y0, zero, zero, radius, zero, Report(status, stats))
    at, ys = packed_loop(lambda c: anywhere(running(c[0])), one_series, (start, path.ys))
    if problem.is_lossless:
        return path._replace(ys=ys), at.report
    # The states are exact, so what they have lost is what the damping has taken.
    energy = jax.vmap(partial(energy_at, problem.system))(ys, problem.ts)
    return Path(ys, path.work.at[:, 1].set(energy[0] - energy)), at.report
