"""The first steps of an adaptive solve, kept so that its gradient need not take them again.

They were chosen for the state alone. So the gradient checks that each resolves the adjoint too,
and leaves the tape for steps of its own if one does not.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import nonzero
from ..gauss.tableau import Tableau
from ..integrate.adaptive import AdaptiveSteps
from ..integrate.control import Span
from ..integrate.estimate import legendre_expansion
from ..integrate.grid import entry
from ..integrate.problem import Problem
from ..integrate.stepping import Segment, Stepper
from ..operators.fourier import Fourier
from ..signals import is_sampled
from ..solvers.automatic import MAX_SWEEPS
from ..solvers.base import Step, mix
from ..solvers.inverses import Linear
from ..solvers.sweeps import Approach
from ..stacked import Stacked, largest_entries
from ..tracing.control import anywhere, highest, replace_where
from .implicit import Linearised
from .pull_back import PullBack, Record, Total
from .shadow import SLACK, Shadow, irregular_state, is_field, with_model

# A solve in a `scan` keeps a tape for each pass, so a tape is in proportion to the saved times:
# this many steps for each, and a few more. Its size in bytes has a limit too.
_STEPS_PER_TIME, _SPARE_STEPS, _BUDGET = 1.25, 14, 32 * 2**20
# A wave is seldom solved in a `scan`, and gets room for this many.
_STEPS_OF_WAVE = 512
# Extrapolating the forcing's coefficients geometrically overstates its error by this much or more.
_OVERSTATED = 100


class Tape(NamedTuple):
    """So many `passes` had a step that stands, and the first are in `rows`."""

    rows: Float[Array, "room+1 fields *lanes"]
    passes: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class Recorder:
    """The observer that writes a tape."""

    stepper: Stepper

    def start(self) -> Tape:
        y = self.stepper.problem.y0
        unknowns = self.stepper.tableau.stages * self.stepper.unknown_count
        row = 4 + 2 * len(y) + unknowns, *y.shape[1:]
        room = int(_STEPS_PER_TIME * len(self.stepper.grid.times)) + _SPARE_STEPS
        room = max(room, _STEPS_OF_WAVE) if self.stepper.kind.is_wave else room
        room = min(room, _BUDGET // (math.prod(row) * y.dtype.itemsize))
        return Tape(jnp.zeros((room + 1, *row), y.dtype), jnp.int32(0))

    def observe(self, seen: Tape, segment: Segment) -> Tape:
        (span, gap, y, scale), accepted = Record.of(segment), segment.accepted
        assert scale is not None
        scalars = jnp.broadcast_arrays(span.gap, gap, span.start, span.length)
        unknowns = jnp.where(
            accepted, segment.curve.increments[:, -self.stepper.unknown_count :], 0
        )
        parts = jnp.stack(scalars, dtype=y.dtype), y, jnp.where(accepted, scale, 1), unknowns
        row = jnp.concatenate([x.reshape(-1, *y.shape[1:]) for x in parts])
        # Past the end, the index is clamped to the spare row.
        rows = lax.dynamic_update_index_in_dim(seen.rows, row, highest(seen.passes), 0)
        return Tape(rows, seen.passes + anywhere(accepted))

    def read(self, tape: Tape, index: Int[Array, ""]) -> tuple[Record, Stacked]:
        row, size = entry(tape.rows, index), len(self.stepper.problem.y0)
        scalars, y, scale, unknowns = jnp.split(row, np.cumsum([4, size, size]))
        first, last, start, length = scalars
        span = Span(first.astype(jnp.int32), start, length, length > 0)
        record = Record(span, last.astype(jnp.int32), y, scale)
        return record, unknowns.reshape(-1, self.stepper.unknown_count, *y.shape[1:])


def replay(tape: Tape, pull_back: PullBack) -> tuple[Total, Bool[Array, ""]]:
    """The adjoint of all steps, and whether that is doubtful in some lane."""
    stepper, wanted = pull_back.stepper, pull_back.wanted
    # Between its samples a signal is a polynomial, whatever their values.
    varied = (
        dataclasses.replace(wanted, inputs=None) if is_sampled(stepper.problem.inputs) else wanted
    )
    shadow = Shadow.irregular(stepper, varied)

    # A symbol has zeros, as at k = 0, in modes that are slow.
    leaves = jax.tree.leaves(shadow.model, is_leaf=lambda x: isinstance(x, Fourier))
    leaves = [
        jnp.max(abs(x.symbol)) if isinstance(x, Fourier) else x
        for x in leaves
        if jax.tree.leaves(x)
    ]
    has_zeros = sum(jnp.sum(x == 0) for x in leaves) > 0

    def one_step(carry: tuple[Array, Array, Total]) -> tuple[Array, Array, Total]:
        left, _, total = carry
        record, unknowns = Recorder(stepper).read(tape, left - 1)

        def solve(equations: Linearised, operator: Linear, rhs: Stacked) -> tuple[Stacked, Array]:
            swept = equations.by_sweeps(operator, rhs)
            # Any other term shows in the slope itself, which the step resolves.
            hidden = has_zeros | jnp.any(jnp.all(unknowns == 0, axis=0), axis=0)
            check = functools.partial(_resolves_forcing, stepper, shadow, equations.step, unknowns)
            resolves = replace_where(hidden, check, jnp.ones_like(hidden))
            return swept.x, resolves & _resolves_adjoint(stepper, record, equations.step, swept)

        total, resolves = pull_back(total, record, unknowns, None, solve)
        return left - 1, anywhere(~resolves & (record.span.length > 0)), total

    count = highest(tape.passes)
    # What a failed solve is worth depends on the rows that are used.
    reached = jnp.max(tape.rows[:-1, 1], axis=0, initial=0)
    has_failed = anywhere(stepper.problem.valid & (reached < stepper.grid.used))
    unfit = (count >= len(tape.rows)) | has_failed
    if stepper.kind.is_wave:
        unfit |= has_zeros | _stirs_fast_modes(varied)
    first = count, unfit, pull_back.start()
    _, is_doubtful, total = lax.while_loop(lambda x: (x[0] > 0) & ~x[1], one_step, first)
    return total, is_doubtful


def _stirs_fast_modes(varied: Problem) -> bool:
    """The sweeps of a wave say nothing of its fast modes. A change of single numbers or of symbols
    is as smooth as the state; that of a field, such as `y0`, need not be."""
    model = varied.y0, varied.system, varied.inputs
    leaves = jax.tree.leaves(model, is_leaf=lambda x: isinstance(x, Fourier))
    return any(not isinstance(x, Fourier) and is_field(x) for x in leaves)


@functools.cache
def _log_gains(method: Tableau) -> Float[np.ndarray, " powers"]:
    """On an oscillator that turns by θ, the k-th sweep changes the stages by θᵏ times these."""
    powers = [np.linalg.matrix_power(method.a.astype(float), k) for k in range(MAX_SWEEPS + 2)]
    return np.log([np.abs(x.sum(1)).max() for x in powers]).astype(method.c.dtype)


def _resolves_adjoint(stepper: Stepper, record: Record, step: Step, swept: Approach) -> Array:
    """How fast the sweeps have converged tells the angle by which the adjoint turns."""
    control, s, factorial = stepper.control, step.tableau.stages, math.factorial
    assert isinstance(control, AdaptiveSteps)
    power = swept.sweeps * (2 if stepper.is_second_order else 1)
    log_angle = (jnp.log(swept.change) - jnp.asarray(_log_gains(step.tableau))[power]) / power
    at_end = factorial(s) ** 2 / (factorial(2 * s) * factorial(2 * s + 1))
    resolves = at_end * jnp.exp((2 * s + 1) * log_angle) <= SLACK * control.allowed(step)
    if control.reads:
        inside = factorial(s) / factorial(2 * s) / (4 * s + 2) * jnp.exp((s + 1) * log_angle)
        resolves &= (inside <= SLACK * control.rtol) | (record.gap == record.span.gap)
    return swept.converged & resolves


def _resolves_forcing(stepper: Stepper, shadow: Shadow, step: Step, unknowns: Stacked) -> Array:
    """A term that the state does not feel, as its factor is zero, may vary fast along the step."""
    control, s = stepper.control, step.tableau.stages
    assert isinstance(control, AdaptiveSteps) and step.scale is not None
    point, direction = (shadow.model, step.y), (shadow.direction, irregular_state(step.scale))
    pushed = jax.jvp(lambda *at: with_model(step, *at).sweeper()(unknowns), point, direction)[1]
    rows = legendre_expansion(step.tableau)[[0, 1, -2, -1]].astype(unknowns.dtype)
    weights = step.unknowns(step.dynamics.weights[None])[0]
    mean, tilt, below, top = largest_entries(mix(rows, pushed), weights)
    size, most = nonzero(jnp.maximum(mean, tilt)), _OVERSTATED * SLACK * control.rtol
    most = jnp.minimum(most, 1e-2)
    return (below <= size * most ** ((s - 2) / (2 * s))) & (
        top <= size * most ** ((s - 1) / (2 * s))
    )
