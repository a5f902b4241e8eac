"""The error of a solved step, from how far its polynomial misses the equation between nodes.

docs/methods.md derives the formulas.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import legendre

from ..arrays import epsilon, nonzero, probe
from ..dynamics import Dynamics
from ..gauss.tableau import Tableau, lobatto_rule
from ..operators.base import Operator
from ..operators.blocks import BlockDiagonal
from ..solvers.base import Step, mix
from ..solvers.modal import ModalStep
from ..stacked import PerLane, Stacked, State
from .norm import FLAT, Norm, group_count, largest_by_group
from .work import both_ends

Sizes = Float[Array, "norms *lanes"]

# The extrapolated error is exact for an oscillator. This margin covers other problems.
# A closed step needs none, as its error in H is measured too. Its estimate is mostly far too high.
_SAFETY, _CLOSED_SAFETY = 2, 1 / 4
# The noise that rounding leaves in the defect at an end, and in a quadrature, in units of the
# fraction of the step that it blurs times the change of the slope.
_END_NOISE, _QUADRATURE_NOISE = 8, 2
# A force has about this many rounding errors for each one of the state.
_GRAINS = 4
# Beside a Q-norm, the largest entry only guards what that cannot see, and gets this slack.
_BESIDE_Q_NORM = 8
# So many of the `Signs` exist for every step.
_ALWAYS = 7


class Signs(NamedTuple):
    """The vectors that show a step's error, or their sizes. Each has the units of the state.

    The defect is h times the equation's slope less the polynomial's. Three hold the state
    fixed and vary the time alone, and exist only if something may pulse. The last is a wave's.
    """

    first_defect: Array  # The defect at the start,
    last_defect: Array  # and at the end.
    top: Array  # The highest Legendre coefficient of the polynomial's slope,
    below: Array  # and the one before.
    tilt: Array  # The first two after the constant.
    bow: Array
    mean_defect: Array
    missed_in_time: Array | None = None  # The error of the step's quadrature.
    early_change: Array | None = None  # The change of the slope over each half of the step.
    late_change: Array | None = None
    in_fast_modes: Array | None = None  # Their error at the end of the run.

    @classmethod
    def of(cls, rows: Array | Sequence[Array]) -> "Signs":
        has_modes = len(rows) in (_ALWAYS + 1, len(cls._fields))
        return cls(*rows[:-1])._replace(in_fast_modes=rows[-1]) if has_modes else cls(*rows)


class Estimate(NamedTuple):
    """Errors relative to the state. `smooth` is that at the end if the polynomial follows the
    solution, and `ragged` that if it does not. `inside` is that within the step, and `in_time` what
    jumps or pulses add. `unresolved` is the amplitude of the modes that it steps over, which is
    their error however fast they are. `noise` is what rounding leaves in the slopes. See
    `Signs` for the last."""

    smooth: PerLane
    ragged: PerLane
    inside: PerLane
    in_time: PerLane
    unresolved: PerLane
    noise: PerLane
    in_fast_modes: PerLane | None = None


class Review(NamedTuple):
    """`allowed` is the error that this step may have. One that `is_blind` has met no force that
    could warn it of a narrow feature ahead."""

    norm: Norm
    estimate: Estimate
    allowed: PerLane
    energies: Float[Array, "2 *lanes"] | None
    last_effort: State
    is_blind: Bool[Array, "*lanes"]
    is_finite: Bool[Array, "*lanes"]


def legendre_expansion(method: Tableau) -> Float[np.ndarray, "s s"]:
    """Maps increments to the Legendre coefficients of h times the polynomial's slope."""
    nodes = 2 * method.c.astype(float) - 1
    return np.linalg.inv(legendre.legvander(nodes, method.stages - 1)) / method.b


@dataclasses.dataclass(frozen=True)
class Estimator:
    """It evaluates the model at both ends of a step; if `thorough`, at the Lobatto nodes between
    them too; and if it `searches` for pulses, at all nodes with the state held."""

    method: Tableau
    thorough: bool
    searches: bool
    is_closed: bool = False
    duration: Float[Array, ""] | float = 1.0

    @property
    def safety(self) -> float:
        return _CLOSED_SAFETY if self.is_closed else _SAFETY

    @property
    def nodes(self) -> Float[np.ndarray, " k"]:
        lobatto = lobatto_rule(self.method.order)[0]
        return lobatto if self.thorough else lobatto[[0, -1]]

    @property
    def blind_spot(self) -> float:
        """The largest fraction of a step that lies between two times at which it is evaluated."""
        return float(np.diff(np.sort(np.append(self.method.c, self._rules[0]))).max())

    @functools.cached_property
    def _rules(self) -> tuple[np.ndarray, ...]:
        """The times at which to evaluate; the matrix from increments to the changes of the state
        there; and the matrix from increments and those slopes to the `Signs`."""
        method, nodes, expand = self.method, self.nodes, legendre_expansion(self.method)
        s, (lobatto, weights) = method.stages, lobatto_rule(method.order)
        changes = legendre.legval(2 * nodes - 1, legendre.legint(expand, lbnd=-1)).T / 2
        changes[0], changes[-1] = 0, 1
        held = np.concatenate([method.c, lobatto]) if self.searches else np.zeros(0)
        rows = np.zeros((10 if self.searches else 7, s + len(nodes) + len(held)))
        first, last = s, s + len(nodes) - 1
        rows[:2, :s] = -legendre.legval(np.array([-1.0, 1]), expand).T
        rows[0, first] = rows[1, last] = 1
        rows[2:4, :s] = expand[[-1, max(s - 2, 0)]]
        rows[4 : 3 + min(s, 3), :s] = expand[1:3]
        if s == 1:
            rows[4, [first, last]] = -0.5, 0.5
        if self.thorough:
            rows[6, :s], rows[6, first : last + 1] = -1, weights
        if self.searches:
            start, middle = rows.shape[1] - s - 1, rows.shape[1] - len(held) + s // 2
            rows[7, -len(held) :] = np.concatenate([-method.b, weights])
            rows[8, [start, middle]] = rows[9, [middle, -1]] = -1, 1
        changes = np.concatenate([changes, np.zeros((len(held), s))])
        return tuple(x.astype(method.c.dtype) for x in (np.append(nodes, held), changes, rows))

    def signs(self, step: Step, increments: Stacked, efforts: Stacked | None = None) -> Stacked:
        """The `Signs` of a solved step, stacked. `efforts` are ∇H at its ends, if known."""
        nodes, changes, rows = self._rules
        if efforts is not None and len(nodes) == 2:
            ends, times = both_ends(step, increments)
            slopes = step.h * step.dynamics.flows(ends, efforts, times)
        elif efforts is not None and not (self.thorough or step.dynamics.has_timed_energy):
            # The other nodes hold the state, and so its effort.
            ends = both_ends(step, increments)[0]
            states, efforts = (x[np.int32(np.arange(len(nodes)) == 1)] for x in (ends, efforts))
            slopes = step.h * step.dynamics.flows(states, efforts, times_at(step, nodes))
        else:
            scale = jnp.broadcast_to(step.h, (len(nodes), 1, *step.h.shape))
            slopes = step.dynamics.slopes(
                mix(changes, increments, step.y, step.written_out), times_at(step, nodes), scale
            )
        signs = mix(rows, [increments, lax.optimization_barrier(slopes)], None, step.written_out)
        return self._of_wave(step, signs) if isinstance(step, ModalStep) else signs

    def _of_wave(self, step: ModalStep, signs: Stacked) -> Stacked:
        """A mode that turns far in a step magnifies its defect, but its error stays within its
        amplitude. So such modes leave the defects, and get a sign of their own."""
        s, steps = self.method.stages, self.duration / nonzero(abs(lax.stop_gradient(step.h)))

        def factors(angles: Array) -> Array:
            slow = 1 / (1 + (angles / s) ** 4)
            each = math.factorial(s) / math.factorial(2 * s + 1) * jnp.minimum(angles, 4 * s) ** s
            fast = jnp.minimum(steps * each, 1 / jnp.maximum(angles, 2 * s))
            return jnp.stack([slow, slow, fast, slow][: 3 + self.thorough])

        found = step.by_mode(signs[np.array([0, 1, 1, 6][: 3 + self.thorough])], factors)
        mean = found[3:] if self.thorough else signs[6:_ALWAYS]
        return jnp.concatenate([found[:2], signs[2:6], mean, signs[_ALWAYS:], found[2:3]])

    def estimate(self, step: Step, sizes: Signs, grain: PerLane, most_noise: Array) -> Estimate:
        """No more than `most_noise` of the state is put down to the rounding of times."""
        s, defect = self.method.stages, jnp.maximum(sizes.first_defect, sizes.last_defect)
        change, in_time = 2 * jnp.maximum(sizes.tilt, sizes.bow), jnp.zeros_like(defect)
        noise = _GRAINS * grain * jnp.maximum(change, defect)
        if step.dynamics.depends_on_time:
            if sizes.early_change is not None and sizes.late_change is not None:
                change = sizes.early_change + sizes.late_change
            spacing = step.dynamics.resolution(jnp.abs(step.t) + jnp.abs(step.h))
            blur = spacing / nonzero(jnp.abs(step.h)) * change
            blur = jnp.minimum(blur, most_noise * jnp.maximum(1, change))
            noise = noise + blur
            if sizes.missed_in_time is not None:
                in_time = jnp.maximum(sizes.missed_in_time - _QUADRATURE_NOISE * blur, 0)
        left = left_by_sweeps(step)
        defect = jnp.maximum(defect - _END_NOISE * noise - 2 * left, 0)
        # The defect is the first coefficient that the polynomial leaves out, and the error is the
        # one s places further on. Where they do not fall, as at a kink, it is the defect itself.
        fall = jnp.minimum(defect / nonzero(jnp.maximum(sizes.top, sizes.below)), 1)
        onward = fall if s == 1 else fall ** (s // 2) * (jnp.sqrt(fall) if s % 2 else 1)
        smooth = defect * jnp.minimum(self.safety * _oscillator_constant(s) * onward, 1)
        mean = sizes.mean_defect - _QUADRATURE_NOISE * noise - left
        smooth, ragged = jnp.where(fall < 1, smooth, 0), jnp.maximum(smooth, mean)
        inside = jnp.minimum(defect * (s + 1) ** -0.25 / (4 * s + 2), sizes.top)
        found = smooth, ragged, inside, in_time, sizes.top / (4 * s - 2), noise
        fast = sizes.in_fast_modes
        return Estimate(*map(_worse, found))._replace(
            in_fast_modes=None if fast is None else _worse(fast)
        )


def left_by_sweeps(step: Step) -> PerLane | float:
    """The error that sweeps may have left by stopping early. A shorter step would have no less."""
    return 0.0 if step.scale is None else 2 * step.tolerance


def times_at(step: Step, nodes: Float[np.ndarray, " k"]) -> Float[Array, "k *lanes"]:
    """At its very ends a step is read a little inside, so that a jump there stays outside."""
    inward = (1.0 * (nodes == 0) - (nodes == 1)).astype(nodes.dtype)
    return step.t + mix(nodes[:, None], step.h[None]) + mix(inward[:, None], step.margin[None])


def sizes_by_group(dynamics: Dynamics, vectors: Stacked, scale: State) -> Array:
    """The largest entries over their scales. NaN counts as infinite."""
    relative = jnp.abs(vectors) / nonzero(scale)
    return largest_by_group(jnp.where(relative < jnp.inf, relative, jnp.inf), group_count(dynamics))


def sizes_of(
    dynamics: Dynamics, vectors: Stacked, ends: Stacked, by_group: Array, least: PerLane
) -> Signs:
    """Where Q couples the entries, Q-norms count too, since that of the state can be far smaller
    than its entries suggest. So does the strain alone, which a drift would hide, down to the
    strain of an irregular error of `least` times the positions."""
    Q = dynamics.system.Q if dynamics.system.H is None else None
    largest = jnp.maximum(by_group[:, 0], by_group[:, -1])
    if not (isinstance(Q, Operator) or (Q is not None and Q.ndim - dynamics.mapped == 2)):
        return Signs.of(largest[:, None])
    rows, count = jnp.concatenate([ends, vectors]), 2 + len(vectors)
    if has_strain := isinstance(Q, BlockDiagonal) and Q.upper is not None:
        size, lanes = len(ends[0]), range(1, ends.ndim - 1)
        rounded = least * jnp.expand_dims(probe(size, 4, ends.dtype), lanes) * ends[1]
        is_position = np.expand_dims(np.arange(size) < size // 2, tuple(lanes))
        rows = jnp.concatenate([rows, is_position * rows, (is_position * rounded)[None]])
    norms = dynamics.norms(rows)

    def relative(own: Array, size: PerLane) -> Array:
        # A step from rest, or from the kernel of Q, has no Q-norm to compare with.
        size = jnp.maximum(size, jnp.maximum(own[0], own[1]))
        return jnp.where((size > 0) & (norms[0] > 0), own[2:] / nonzero(size), 0)

    if has_strain:
        strains = norms[count:-1]
        swing = jnp.maximum(Signs.of(strains[2:]).tilt, norms[-1])
        largest = jnp.maximum(largest, relative(strains, swing))
    return Signs.of(jnp.stack([largest, relative(norms[:count], norms[0])], axis=1))


def is_blind(step: Step, norm: Norm, by_group: Array) -> Bool[Array, "*lanes"]:
    """Whether the force is constant along the step, or so ragged that it can only be a tail."""
    force, eps, stages = Signs.of(by_group[:, -1]), epsilon(by_group), step.tableau.stages
    is_flat = norm.is_flat
    if step.dynamics.system.constraints is not None:
        # H does not show their forces.
        is_flat &= force.tilt + force.bow <= eps**0.5
    ragged = 4 * jnp.maximum(force.first_defect, force.last_defect) > force.tilt + force.bow
    # Where positions and momenta are one group, a constant force shows as a parabola.
    is_parabola = len(by_group[0]) == 1 and stages > 2 and force.bow <= FLAT * eps * norm.motion
    return (norm.motion > eps**0.5) & (is_flat | ragged | is_parabola)


def _worse(errors: Sizes) -> PerLane:
    return errors[0] if len(errors) == 1 else jnp.maximum(errors[0] / _BESIDE_Q_NORM, errors[1])


def _oscillator_constant(s: int) -> float:
    """The error of a step on an oscillator, over the defect times its fall per s places."""
    fall = 2 if s == 1 else ((4 * s - 2) * (4 * s - 6)) ** (s / 2)
    return fall * math.factorial(s) / math.factorial(2 * s + 1)
