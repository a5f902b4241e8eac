"""Reading a step's collocation polynomial: inside the step, past its end, in another tableau."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import nonzero
from ..dynamics import PerLane, Stacked, State, largest_entries
from ..gauss.tableau import Tableau
from ..solvers.base import Step, mix

# A guess whose highest term is more than this many times its first is worse than none.
_WILDEST = 3


class Previous(NamedTuple):
    """The last accepted step."""

    increments: Stacked
    h: PerLane


def resample(increments: Stacked, old: Tableau, new: Tableau) -> Stacked:
    """The increments of the same step in another tableau, read off the collocation polynomial."""
    powers = np.vander(new.c.astype(float) - 0.5, old.stages, increasing=True)
    return mix((new.b[:, None] * powers @ old.slope_polynomial()).astype(new.c.dtype), increments)


def interpolate(increments: Stacked, method: Tableau, fraction: PerLane) -> State:
    """The change of the collocation polynomial over the first `fraction` of its step."""
    powers = np.arange(1, method.stages + 1)[:, None]
    terms = mix((method.slope_polynomial() / powers).astype(method.c.dtype), increments)

    def antiderivative(x: PerLane | float) -> State:
        return x * functools.reduce(lambda value, term: value * x + term, jnp.unstack(terms)[::-1])

    return antiderivative(fraction - 0.5) - antiderivative(-0.5)


def predict(previous: Previous, step: Step) -> Stacked:
    """A first guess from the last step's polynomial, or zero where that would run wild."""
    method, ratio = step.tableau, step.h / nonzero(previous.h)
    polynomial = mix(method.slope_polynomial().astype(method.c.dtype), previous.increments)
    polynomial = lax.optimization_barrier(polynomial)
    ends = polynomial[:: max(method.stages - 1, 1)]
    sizes = largest_entries(ends, step.dynamics.weights)
    first, highest = sizes[0], sizes[-1]
    scale = jnp.where(highest * (0.5 + ratio) ** (method.stages - 1) <= _WILDEST * first, ratio, 0)
    c, b = (x.reshape(-1, *[1] * step.y.ndim) for x in (method.c, method.b))
    nodes, coefficients = 0.5 + c * scale, jnp.unstack(polynomial)[::-1]
    return b * scale * functools.reduce(lambda value, term: value * nodes + term, coefficients)
