"""Reading a step's collocation polynomial: past its end, or in another tableau."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from ..arrays import nonzero
from ..gauss.tableau import Tableau
from ..solvers.base import Step, mix
from ..stacked import PerLane, Stacked, largest_entries
from .estimate import legendre_expansion

# A term counts as no smaller than the one before it over this.
_BY_CHANCE = 30


class Previous(NamedTuple):
    """The last accepted step."""

    unknowns: Stacked
    h: PerLane


def resample(increments: Stacked, old: Tableau, new: Tableau) -> Stacked:
    """The increments of the same step in another tableau, read off the collocation polynomial."""
    powers = np.vander(new.c.astype(float) - 0.5, old.stages, increasing=True)
    return mix((new.b[:, None] * powers @ old.slope_polynomial()).astype(new.c.dtype), increments)


def predict(previous: Previous, step: Step) -> Stacked:
    """A first guess from the last step's polynomial.

    Continued past its end, a faint fast mode can outgrow the rest. So the Legendre series is cut
    after its smallest term.
    """
    method, ratio = step.tableau, step.h / nonzero(previous.h)
    series = mix(legendre_expansion(method).astype(method.c.dtype), previous.unknowns)
    c, b = (x.reshape(-1, *[1] * step.y.ndim) for x in (method.c, method.b))
    tables = _growth(method).reshape(method.stages, method.stages, *[1] * ratio.ndim)
    growth = functools.reduce(lambda x, table: x * jnp.abs(ratio) + table, tables[::-1])
    weights = step.unknowns(step.dynamics.weights[None])[0]
    terms = lax.optimization_barrier(largest_entries(series, weights) * growth)
    # Of an even or an odd function, every other term is small by chance.
    smoothed = terms + jnp.concatenate([terms[:1], terms[:-1]]) / _BY_CHANCE
    last = lax.argmin(smoothed, 0, np.int32)
    # Clenshaw's recurrence.
    x, value, later = 1 + 2 * c * ratio, 0.0, 0.0
    for k in reversed(range(method.stages)):
        term = jnp.where(k <= last, series[k], 0)
        value, later = term + (2 * k + 1) / (k + 1) * x * value - (k + 1) / (k + 2) * later, value
    return step.increments(b * ratio * value)


@functools.cache
def _growth(method: Tableau) -> Float[np.ndarray, "powers terms"]:
    """Each Legendre polynomial at the end of a next step, in powers of that step's length."""
    count = range(method.stages)
    table = [[math.comb(k, j) * math.comb(k + j, j) for k in count] for j in count]
    return np.array(table, method.c.dtype)
