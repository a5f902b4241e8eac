"""A run with events, and the tables of what happened in it."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from ..integrate.grid import entry
from ..integrate.observers import Saver, write_rows
from ..integrate.problem import Path, Report
from ..integrate.stepping import Observer, Segment, Stepper
from .stepping import EventStepper


@dataclasses.dataclass(frozen=True)
class Marker:
    """The observer that writes `Path.marks`."""

    stepper: EventStepper

    def start(self) -> tuple[Array, ...]:
        problem = self.stepper.problem
        return tuple(
            jnp.full((event.max_count, size, *problem.y0.shape[1:]), jnp.nan, problem.y0.dtype)
            for event, size in zip(problem.events, self.stepper.mark_sizes, strict=True)
        )

    def observe(self, seen: tuple[Array, ...], segment: Segment) -> tuple[Array, ...]:
        return tuple(map(write_rows, seen, segment.hit.rows, segment.marks, segment.hit.fired))


def run(stepper: Stepper, *observers: Observer) -> tuple[Path, list, Report]:
    """The path, with the marks of any events; what the `observers` have seen; and the report."""
    if not isinstance(stepper, EventStepper):
        (path, *seen), report = stepper.run(Saver(stepper), *observers)
        return path, seen, report
    everyone: list[Observer] = [Saver(stepper), Marker(stepper), *observers]
    start = stepper.start(stepper.problem.y0)
    at, (path, marks, *seen), _ = stepper.drive(start, everyone, [x.start() for x in everyone])
    # A step that was held may have written rows that the run then never reached.
    gap, grid = jnp.minimum(at.gap, at.events.reached), stepper.grid
    rows = jnp.arange(len(path.ys)).reshape(-1, *[1] * start.y.ndim)
    is_reached = (gap >= grid.used) | (rows < entry(grid.rows, gap))
    ys, work = (jnp.where(is_reached, x, jnp.nan) for x in (path.ys, path.work))
    return Path(ys, work, marks), seen, at.report
