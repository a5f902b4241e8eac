"""What the conditions do along one step.

Each is interpolated, and written in Bernstein's basis. A polynomial has no more roots than those
coefficients have changes of sign, so they can show that a step holds at most one.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from ..arrays import epsilon, nonzero
from ..dynamics import Dynamics
from ..gauss.tableau import Tableau
from ..integrate.curve import Curve, changes_at
from ..operators.base import Vector
from ..solvers.base import mix
from ..stacked import PerLane, Stacked, State
from ..tracing.control import anywhere
from ..tracing.dependence import Dependence, dependence
from ..tracing.program import trace
from ..tracing.rounding import with_rounding
from .event import Event

PerEvent: TypeAlias = Float[Array, "events *lanes"]
Flags: TypeAlias = Bool[Array, "events *lanes"]

_DEGREE = 8
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
# No pulse that lasts this fraction of the run fits between two nodes of a searching step.
_NARROWEST = 1 / 512
# A condition counts as zero within this many roundings. Bernstein's basis magnifies that.
_ROUNDINGS, _MAGNIFIED = 4, 16
# The error of the interpolant, over its last two Chebyshev coefficients.
_TAIL = 4
# Enough to bisect, where Newton's method gains nothing.
_ITERATIONS = 60


@functools.cache
def _expansion() -> Float[np.ndarray, "degree+3 degree+1"]:
    """From values at the nodes to Bernstein's coefficients, and the last two of Chebyshev."""
    k, x = np.arange(_DEGREE + 1), _NODES[:, None]
    basis = [math.comb(_DEGREE, i) for i in k] * x**k * (1 - x) ** k[::-1]
    bernstein = np.linalg.inv(basis)
    bernstein[[0, -1]] = np.eye(_DEGREE + 1)[[0, -1]]
    tail = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))[-2:]
    return np.concatenate([bernstein, tail])


def searching_share(events: Sequence[Event], y: State) -> float | None:
    """The longest step, as a fraction of the run, if a condition could hide a narrow pulse."""
    examples = (jax.ShapeDtypeStruct(shape, y.dtype) for shape in ((), y.shape[:1]))
    program, constants, _ = trace(lambda t, y: [x.condition(t, y) for x in events], *examples)
    may_pulse = any(Dependence.ANY in dependence(program, constants, i) for i in range(2))
    return _NARROWEST / float(np.diff(_NODES).max()) if may_pulse else None


def gauge(
    dynamics: Dynamics, events: Sequence[Event], ts: Array, ys: Stacked, slopes: Stacked | None
) -> list[Float[Array, "k events *lanes"]]:
    """At each state: the conditions, what rounding can do to them, and their rates of change."""

    def one(_: object, y: Vector, t: Array, slope: Vector | None) -> list[Array]:
        found = []
        for event in events:
            value, gradient, terms = with_rounding(
                lambda x, event=event: event.condition(x[0], x[1:])[0],  # type: ignore[misc]
                jnp.concatenate([t, y]),
            )
            noise = _ROUNDINGS * epsilon(y) * jnp.where(terms < jnp.inf, terms, 0)
            rates = [] if slope is None else [gradient[0] + jnp.sum(gradient[1:] * slope)]
            found.append([value, noise, *rates])
        return [jnp.stack(x) for x in zip(*found, strict=True)]

    return dynamics.evaluate(one, ys, ts[:, None], slopes)


class Course(NamedTuple):
    """The conditions along a step. One that `is_simple` changes sign at most once in it.

    Values within `noise` count as zero. `slope` is that at the end, for each length of the step.
    `low` and `high` are the extremes among the nodes.
    """

    coefficients: Float[Array, "degree+1 events *lanes"]
    end: PerEvent
    low: PerEvent
    high: PerEvent
    slope: PerEvent
    noise: PerEvent
    is_steep: Flags
    is_simple: Flags

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        events: Sequence[Event],
        method: Tableau,
        curve: Curve,
        t: PerLane,
        h: PerLane,
    ) -> "Course":
        def conditions(_: object, y: Vector, t: Array) -> Array:
            return jnp.concatenate([event.condition(t[0], y) for event in events])

        dtype, nodes = h.dtype, _NODES[:-1]
        changes = (changes_at(method, nodes) * (nodes > 0)[:, None]).astype(dtype)
        times = t + mix(nodes[:, None].astype(dtype), h[None])
        if dynamics.has_lanes:
            # Entry by entry, so that those which no condition reads are left out.
            entries = zip(jnp.unstack(curve.increments, axis=1), curve.y, strict=True)
            states = jnp.stack([mix(changes, x, y, True) for x, y in entries]).swapaxes(0, 1)
        else:
            states = mix(changes, curve.increments, curve.y)
        early = dynamics.evaluate(conditions, states, times[:, None])
        end, noise = gauge(dynamics, events, (t + h)[None], curve.end[None], None)
        size = functools.reduce(jnp.maximum, jnp.unstack(jnp.abs(early)), jnp.abs(end[0]))
        noise = noise[0] + _ROUNDINGS * epsilon(h) * size
        expanded = mix(_expansion().astype(dtype), [early, end])
        *b, below, top = jnp.unstack(expanded)
        error, blur = _TAIL * (jnp.abs(below) + jnp.abs(top)), _MAGNIFIED * noise

        # Wherever the coefficients come near zero, they must all rise or all fall.
        rises = falls = jnp.isfinite(error)
        for left, right in zip(b[:-1], b[1:], strict=True):
            low, high = jnp.minimum(left, right), jnp.maximum(left, right)
            is_clear = jnp.maximum(low, -high) > blur + error
            is_harmless = is_clear | (jnp.maximum(high, -low) <= 4 * blur)
            rises &= is_harmless | (right - left > error)
            falls &= is_harmless | (left - right > error)
        # The values are less blurred. They must not pass the edge of the noise in both directions.
        low = high = early[0]
        for value in *jnp.unstack(early[1:]), end[0]:
            for edge in 2 * noise, -2 * noise:
                rises &= (high <= edge + noise) | (value >= edge - noise)
                falls &= (low >= edge - noise) | (value <= edge + noise)
            low, high = jnp.minimum(low, value), jnp.maximum(high, value)
        slope = _DEGREE * (b[-1] - b[-2])
        # A condition that only touches zero has about this root as its slope there.
        is_steep = jnp.abs(slope) > _MAGNIFIED * (jnp.sqrt(noise) * jnp.sqrt(size) + blur)
        found = lax.optimization_barrier((low, high, slope, noise, is_steep, rises | falls))
        return cls(expanded[:-2], end[0], *found)

    def roots(self, side: PerEvent, wanted: Flags) -> PerEvent:
        """The fraction of the step at which each `wanted` condition leaves its `side`."""
        b, eps = list(jnp.unstack(side * self.coefficients)), epsilon(side)
        # Where the polygon of the coefficients crosses zero.
        shares = (
            jnp.where(right > 0, 1, jnp.maximum(left, 0) / nonzero(jnp.maximum(left, 0) - right))
            for left, right in zip(b[:-1], b[1:], strict=True)
        )
        guess = jnp.where(b[0] > 0, functools.reduce(jnp.add, shares) / _DEGREE, 0)

        def value(x: PerEvent) -> PerEvent:
            total, power = b[0], x
            for k in range(1, _DEGREE + 1):
                total, power = total * (1 - x) + math.comb(_DEGREE, k) * b[k] * power, power * x
            return total

        def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            count, (x, low, high, running) = carry
            g, slope = lax.optimization_barrier(jax.jvp(value, (x,), (jnp.ones_like(x),)))
            low, high = jnp.where(g > 0, x, low), jnp.where(g > 0, high, x)
            newton = x - g / nonzero(slope)
            holds = (low <= newton) & (newton <= high)
            better = jnp.where(running > 0, jnp.where(holds, newton, (low + high) / 2), x)
            goes_on = jnp.abs(better - x) > jnp.where(holds, eps**0.5 / 4, eps) * x
            return count + 1, jnp.stack([better, low, high, goes_on])

        first = jnp.stack([guess, 0 * side, 0 * side + 1, wanted & (b[0] > 0)])
        return lax.while_loop(
            lambda carry: (carry[0] < _ITERATIONS) & anywhere(carry[1][3] > 0),
            improve,
            (jnp.int32(0), first),
        )[1][0]
