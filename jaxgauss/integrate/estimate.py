"""The error of a solved step, from how far its polynomial misses the equation between nodes.

docs/methods.md derives the formulas.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from ..arrays import nonzero
from ..dynamics import Dynamics, Stacked, largest_entries
from ..gauss.tableau import Tableau, lobatto_rule
from ..operators.base import Operator
from ..solvers.base import Step, mix

Sizes = Float[Array, "norms *lanes"]

# The extrapolated error is exact for an oscillator. This margin covers other problems.
_SAFETY = 2
# The noise that rounded times leave in the defect at an end, and in a quadrature, in units of
# their spacing times the rate at which the equation changes.
_END_NOISE, _QUADRATURE_NOISE = 8, 2


class Signs(NamedTuple):
    """The vectors that show a step's error, or their sizes. Each has the units of the state.

    The defect is h times the equation's slope less the polynomial's. The last three hold the
    state fixed and vary the time alone, and exist only if anything depends on it.
    """

    start: Array  # The state at the start,
    end: Array  # and at the end.
    first_defect: Array  # The defect at the start,
    last_defect: Array  # and at the end.
    top: Array  # The highest Legendre coefficient of the polynomial's slope,
    below: Array  # and the one before.
    mean_defect: Array
    missed_in_time: Array | None = None  # The error of the step's quadrature.
    early_change: Array | None = None  # The change of the slope over each half of the step.
    late_change: Array | None = None


class Estimate(NamedTuple):
    """`smooth` is the error if the polynomial follows the solution, and `in_time` what jumps or
    pulses add. `unresolved` is the amplitude of the modes that it steps over, which is their
    error however fast they are."""

    smooth: Sizes
    in_time: Sizes
    unresolved: Sizes


@functools.cache
def _rules(method: Tableau, linear: bool, timed: bool) -> tuple[np.ndarray, ...]:
    """The nodes at which to evaluate; the matrix from increments to the changes of the state
    there; and the matrix from increments and those slopes to the `Signs` after the states."""
    s, c, b = method.stages, method.c.astype(float), method.b.astype(float)
    lobatto, weights = lobatto_rule(method.order)
    # A linear system's defect has mean zero, so its two ends tell all.
    nodes = lobatto[[0, -1]] if linear else lobatto
    expand = np.linalg.inv(legendre.legvander(2 * c - 1, s - 1)) / b
    changes = legendre.legval(2 * nodes - 1, legendre.legint(expand, lbnd=-1)).T / 2
    changes[0], changes[-1] = 0, 1
    held = np.concatenate([c, lobatto]) if timed else np.zeros(0)
    rows = np.zeros((8 if timed else 5, s + len(nodes) + len(held)))
    rows[:2, :s] = -legendre.legval(np.array([-1.0, 1]), expand).T
    rows[0, s] = rows[1, s + len(nodes) - 1] = 1
    rows[2:4, :s] = expand[[-1, max(s - 2, 0)]]
    if not linear:
        rows[4, :s], rows[4, s : s + len(nodes)] = -1, weights
    if timed:
        first, middle = rows.shape[1] - s - 1, rows.shape[1] - len(held) + s // 2
        rows[5, -len(held) :] = np.concatenate([-b, weights])
        rows[6, [first, middle]] = rows[7, [middle, -1]] = -1, 1
    changes = np.concatenate([changes, np.zeros((len(held), s))])
    return tuple(x.astype(method.c.dtype) for x in (np.append(nodes, held), changes, rows))


def widest_blind_spot(method: Tableau) -> float:
    """The largest fraction of a step that lies between two times at which it is evaluated."""
    return float(np.diff(np.sort(np.append(method.c, lobatto_rule(method.order)[0]))).max())


def signs_of(step: Step, increments: Stacked) -> Stacked:
    """The `Signs` of a solved step, stacked."""
    dynamics, s = step.dynamics, step.tableau.stages
    linear = dynamics.system.is_linear
    nodes, changes, rows = _rules(step.tableau, linear, dynamics.depends_on_time)
    states = mix(changes, increments, step.y)
    inward = (1.0 * (nodes == 0) - (nodes == 1)).astype(nodes.dtype)
    times = step.t + mix(nodes[:, None], step.h[None]) + mix(inward[:, None], step.margin[None])
    scale = jnp.broadcast_to(step.h, (len(nodes), 1, *step.h.shape))
    slopes = dynamics.slopes(states, times, scale, step.shift)
    last = 1 if linear else s
    ends, slopes = states[: last + 1 : last], lax.optimization_barrier(slopes)
    return mix(_with_states(rows), [ends, increments, slopes])


def _with_states(rows: np.ndarray) -> np.ndarray:
    matrix = np.pad(rows, [(2, 0), (2, 0)])
    matrix[0, 0] = matrix[1, 1] = 1
    return matrix


def sizes_of(dynamics: Dynamics, vectors: Stacked) -> Float[Array, "s norms *lanes"]:
    """Largest weighted entries, which also see coordinates that carry no energy; and Q-norms
    too where Q couples the coordinates, since those can be far smaller."""
    Q, largest = dynamics.system.Q, largest_entries(vectors, dynamics.weights)
    if isinstance(Q, Operator) or (Q is not None and Q.ndim - dynamics.mapped == 2):
        return jnp.stack([largest, dynamics.norms(vectors)], axis=1)
    return largest[:, None]


def estimate(step: Step, sizes: Signs, size: Sizes, most_noise: Array) -> Estimate:
    """No more than `most_noise` times the `size` is put down to the rounding of times."""
    s, defect = step.tableau.stages, jnp.maximum(sizes.first_defect, sizes.last_defect)
    mean, in_time = sizes.mean_defect, jnp.zeros_like(defect)
    if sizes.missed_in_time is not None:
        assert sizes.early_change is not None and sizes.late_change is not None
        spacing = step.dynamics.resolution(jnp.abs(step.t) + jnp.abs(step.h)) / nonzero(abs(step.h))
        change = sizes.early_change + sizes.late_change
        noise = jnp.minimum(spacing * change, most_noise * jnp.maximum(size, change))
        defect = jnp.maximum(defect - _END_NOISE * noise, 0)
        mean, in_time = (
            jnp.maximum(x - _QUADRATURE_NOISE * noise, 0) for x in (mean, sizes.missed_in_time)
        )
    # The defect is the first coefficient that the polynomial leaves out, and the error is the
    # one s places further on. Where they do not fall, as at a kink, it is the defect itself.
    fall = jnp.minimum(defect / nonzero(jnp.maximum(sizes.top, sizes.below)), 1)
    onward = fall if s == 1 else fall ** (s // 2) * (jnp.sqrt(fall) if s % 2 else 1)
    smooth = defect * jnp.minimum(_SAFETY * _oscillator_constant(s) * onward, 1)
    return Estimate(jnp.maximum(smooth, mean), in_time, sizes.top / (4 * s - 2))


def _oscillator_constant(s: int) -> float:
    """The error of a step on an oscillator, over the defect times its fall per s places."""
    fall = 2 if s == 1 else ((4 * s - 2) * (4 * s - 6)) ** (s / 2)
    return fall * math.factorial(s) / math.factorial(2 * s + 1)
