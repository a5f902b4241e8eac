"""What events do at the end of a step, and the derivatives of that.

The steps keep their times when a parameter changes, but an event moves. So the state slides along
the flow to where the condition is zero, is reset there, and slides back along the new flow.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..dynamics import Dynamics
from ..integrate.slide import slide
from ..integrate.work import Work
from ..operators.base import Vector
from ..stacked import PerLane, State
from ..system import PoissonSystem
from ..system.equations import energy_at
from .crossings import Flags
from .event import Event

T = TypeVar("T")


class Hit(NamedTuple):
    """The events that `fired` at the time `t` and the state `y`, and the `rows` that are theirs."""

    fired: Flags
    rows: Int[Array, "events *lanes"]
    t: PerLane
    y: State


class Jump(NamedTuple):
    """The state after the events, their work, the `gain` of H, and their rows of `Path.marks`."""

    y: State
    work: Work
    gain: PerLane
    marks: tuple[Float[Array, "fields *lanes"], ...]


def _only_if(flag: Array, tree: T) -> T:
    """Away from its event a function may have no derivative, and even 0 times that is NaN."""

    def one(x: Array) -> Array:
        return jnp.where(flag, x, lax.stop_gradient(x)) if eqx.is_inexact_array(x) else x

    return jax.tree.map(one, tree)


def _meet(dynamics: Dynamics, event: Event, t: Array, y: Vector, depth: int) -> tuple[Array, ...]:
    """The event's time and state, and the work until then, right to `depth` derivatives."""
    moved, at, work = t, y, jnp.zeros(2, y.dtype)
    if not depth:
        return moved, at, work
    slope = dynamics.slopes(y[None], t[None])[0]
    point, direction = lax.stop_gradient(((t, y), (jnp.ones_like(t), slope)))
    condition = lax.stop_gradient(event).condition
    rate = jax.jvp(lambda t, y: condition(t, y)[0], point, direction)[1]
    # Each of Newton's iterations gets one more derivative right.
    for _ in range(depth):
        value = event.condition(moved, at)[0]
        moved = moved - (value - lax.stop_gradient(value)) / rate
        change, work = slide(dynamics, y, jnp.stack([t, moved]), depth)
        at = y + change
    return moved, at, work


def _in_one_lane(
    dynamics: Dynamics, events: Sequence[Event], hit: Hit, depth: int, dense: bool
) -> Jump:
    y, work, gain, marks = hit.y, jnp.zeros(2, hit.y.dtype), jnp.zeros_like(hit.t), []
    for event, fired in zip(events, hit.fired, strict=True):
        given = dynamics, event, hit.y, y
        own, event, arrived, latest = _only_if(fired, given) if depth else given
        t, before, there = _meet(own, event, hit.t, arrived, depth)
        marks.append(jnp.concatenate([t[None], before]))
        if event.reset is None:
            continue
        if y is not hit.y:
            t, before, there = _meet(own, event, hit.t, latest, depth)
        after = event.reset(t, before)
        change = energy_at(own.system, after, t) - energy_at(own.system, before, t)
        supplied = jnp.where(change > 0, change, 0)
        # For a `Timed` H the solution adds every change of the energy to what is supplied.
        done = jnp.stack([supplied - change * own.has_timed_energy, supplied - change])
        if depth:
            back, more = slide(own, after, jnp.stack([t, hit.t]), depth)
            after, done = after + back, there + done + more
        y, work = jnp.where(fired, after, y), work + jnp.where(fired, done, 0)
        gain = gain + jnp.where(fired, lax.stop_gradient(change), 0)
    rows = (
        jnp.concatenate([mark, y]) if dense and event.reset is not None else mark
        for event, mark in zip(events, marks, strict=True)
    )
    return Jump(y, work, gain, tuple(rows))


def jump(dynamics: Dynamics, events: Sequence[Event], hit: Hit, depth: int, dense: bool) -> Jump:
    """In every lane. The marks of events that did not fire mean nothing."""
    if not dynamics.has_lanes:
        return _in_one_lane(dynamics, events, hit, depth, dense)

    def one(system: PoissonSystem, weights: Vector, hit: Hit) -> Jump:
        own = dataclasses.replace(dynamics, system=system, weights=weights, mapped=False)
        return _in_one_lane(own, events, hit, depth, dense)

    axes = eqx.if_array(-1) if dynamics.mapped else None, -1, -1
    return eqx.filter_vmap(one, in_axes=axes, out_axes=-1)(dynamics.system, dynamics.weights, hit)
