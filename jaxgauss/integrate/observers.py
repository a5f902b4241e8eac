"""What watches the step loop: the saving of states and steps, and the progress bar."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..arrays import epsilon, nonzero
from ..stacked import State
from ..tracing.control import highest
from . import progress
from .control import Span
from .curve import Curve
from .grid import entry
from .problem import Path
from .stepping import Segment, Stepper
from .work import Work

# A dense solve keeps up to this many states, and fewer if they would have more entries in all.
_SLOTS, _FEWEST_SLOTS, _ENTRIES = 1024, 32, 2**24


def gaps_passed(span: Span, gap: Int[Array, "*lanes"], count: int) -> tuple[Array, Array]:
    """The range of gaps, out of `count`, whose ends a pass went through in any lane."""
    passes = gap > span.gap
    first = count - highest(jnp.where(passes, count - span.gap, 0))
    return first, highest(jnp.where(passes, gap, 0))


def read_at_end_of(
    gap: Int[Array, ""], stepper: Stepper, span: Span, curve: Curve
) -> tuple[State, Work]:
    """The state where a gap ends within a step, and the work that the step has done by then."""
    if not stepper.control.reads:
        return curve.end, curve.done
    time, reached = stepper.grid.between(span.gap, gap + 1), span.start + span.length
    fraction = jnp.clip((time - span.start) / nonzero(span.length), 0, 1)
    return curve.at(stepper.tableau, fraction, time >= reached * (1 - 2 * epsilon(reached)))


@dataclasses.dataclass(frozen=True)
class Saver:
    """Writes the row of each saved time that a step reaches: of the state, or of its `shadow`.

    `lift` turns the state that is stepped into the one that is saved.
    """

    stepper: Stepper
    shadow: State | None = None
    lift: Callable[[State], State] | None = None

    def start(self) -> Path:
        path = Path.unreached(self.stepper.problem)
        if self.shadow is None:
            return path
        return path._replace(ys=jnp.zeros_like(path.ys).at[0].set(self.shadow))

    def observe(self, seen: Path, segment: Segment) -> Path:
        stepper, span = self.stepper, segment.span
        grid, curve = stepper.grid, segment.curve if self.shadow is None else segment.shadow
        assert curve is not None

        def save(carry: tuple[Array, Path]) -> tuple[Array, Path]:
            gap, path = carry
            y, done = read_at_end_of(gap, stepper, span, curve)
            work, (row, is_saved) = curve.work + done, grid.row_of(gap)
            wanted = is_saved & (span.gap <= gap) & (gap < segment.gap)
            if self.shadow is None and segment.balance is not None and segment.scale is not None:
                y, work = stepper.balance.saved(
                    segment.balance, y, work, curve.done - done, segment.scale, wanted
                )
                # A repeated time repeats its row to the bit.
                repeats = is_saved & (grid.between(gap, gap + 1) == 0)
                value = jnp.where(repeats, entry(path.ys, row - 1), y)
                y = lax.stop_gradient(value) + (y - lax.stop_gradient(y))

            def write(table: Array, value: Array) -> Array:
                value = jnp.where(wanted, value, entry(table, row))
                return lax.dynamic_update_index_in_dim(
                    table, value, row, 0, allow_negative_indices=False
                )

            if self.lift is not None:
                # Tied to the counter, or XLA would lift the steps that save nothing too.
                y, gap = lax.optimization_barrier((y, gap))
                y = self.lift(y)
            work = write(path.work, work) if stepper.has_work else path.work
            return gap + 1, Path(write(path.ys, y), work)

        first, last = gaps_passed(span, segment.gap, len(grid.times))
        return lax.while_loop(lambda carry: carry[0] < last, save, (first, seen))[1]


def write_rows(
    table: Array, rows: Int[Array, "*lanes"], values: Array, wanted: Bool[Array, "*lanes"]
) -> Array:
    """The table with `values` in each lane's own row, where that is `wanted` and exists."""
    lanes = (slice(None), jnp.arange(len(rows))) if rows.ndim else ()
    place = table.at[jnp.where(wanted, rows, len(table)), *lanes]
    return place.set(values.T, mode="drop", unique_indices=True, wrap_negative_indices=False)


@dataclasses.dataclass(frozen=True)
class Keeper:
    """Cuts the run into equal slots, and keeps the start (t, y) of the last step in each.

    So no run is too long for the table.
    """

    stepper: Stepper

    def start(self) -> Array:
        y = self.stepper.problem.y0
        slots = max(min(_SLOTS, _ENTRIES // len(y)), _FEWEST_SLOTS)
        return jnp.full((slots, 1 + len(y), *y.shape[1:]), jnp.nan, y.dtype)

    def observe(self, seen: Array, segment: Segment) -> Array:
        stepper, problem = self.stepper, self.stepper.problem
        t, _ = stepper.control.interval(stepper.ends(segment.span), segment.span)
        slot = (jnp.abs(t - problem.ts[0]) / nonzero(problem.duration) * len(seen)).astype(int)
        return write_rows(seen, slot, jnp.concatenate([t[None], segment.curve.y]), segment.accepted)


@dataclasses.dataclass(frozen=True)
class Progress:
    """Moves the bar, if there is one."""

    stepper: Stepper

    def start(self) -> None:
        return None

    def observe(self, seen: None, segment: Segment) -> None:
        stepper = self.stepper
        if stepper.plan.progress is not None:
            t, h = stepper.control.interval(stepper.ends(segment.span), segment.span)
            progress.report(stepper.plan.progress, stepper.problem.ts, t, t + segment.accepted * h)
