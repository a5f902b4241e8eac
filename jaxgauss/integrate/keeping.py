"""Keeping constraints, their rates, H and further invariants, by one small move after each step.

docs/methods.md has the reasons.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..arrays import epsilon, nonzero
from ..operators.base import Vector, dot, largest
from ..solvers.base import Step
from ..stacked import Stacked, State
from ..status import Status
from ..system.constraints import as_vector, cancelled, eliminated, restricted
from ..system.energies import halves
from ..system.equations import energy_at
from ..system.poisson import PoissonSystem
from ..tracing.control import anywhere, with_derivatives
from ..tracing.rounding import with_rounding
from .balance import Closing, Settlement, Target
from .control import status_code
from .curve import Curve
from .estimate import Review, left_by_sweeps
from .norm import group_count
from .work import Work, both_ends

# A gradient that the earlier ones span to this part of its length is used only for a clear miss,
# and one that they span to this power of eps, never.
_WEAK, _SPANNED = 1e-3, 0.75
# A miss is clear if it is this many times its rounding error.
_CLEAR = 16
# Newton's iterations double their digits. At a double root, as on a circular orbit, they zigzag.
_MOST_MOVES, _MOVES_DERIVED = 200, 3
# The scale of a fixed step's entry is at least this part of the usual one in its group.
_SMALL = 1e-3
# Up to this power of eps, relative to the motion, a change of an invariant is put down to rounding.
_KEPT = 0.6
# Constraints that turn over within so small a motion have lost rank.
_SUDDEN = 1e-4
# The error, over what is allowed, of a step in which they turn over.
_TURNED = 100
# A start may miss the constraints by this many roundings, and a reset by ten times `rtol`.
ROUNDINGS, _AFTER_RESET = 1000, 10


class Targets(NamedTuple):
    """Those of H and the invariants at the time `t`; H's is infinite before the first step.
    The last step `left` the invariants at values close to theirs, and had these `active`
    constraints."""

    energy: Float[Array, ""]
    t: Float[Array, ""] | None
    invariants: Vector
    left: Vector
    active: Bool[Array, " m"]


class Measured(NamedTuple):
    """All that is kept, at one state: the constraints, their rates, H, and the invariants.

    Their gradients are the `rows`. They are also the `directions` in which to move, but only
    momenta mend a rate. The rounding errors of the values are eps times their `sizes`.
    """

    values: Vector
    rows: Float[Array, "k n"]
    directions: Float[Array, "k n"]
    sizes: Vector

    def scaled(self, scale: State) -> tuple[Float[Array, "2 k n"], Vector]:
        """The gradients and the directions in units of `scale`, over the lengths of the latter."""
        both = jnp.stack([self.rows, self.directions])
        both = jnp.where(jnp.isfinite(both), both, 0) * scale
        top = nonzero(largest(jnp.abs(both[1])))[:, None]
        lengths = top * jnp.sqrt(nonzero(jnp.sum((both[1] / top) ** 2, axis=1, keepdims=True)))
        return both / lengths, lengths[:, 0]


def of_constraints(system: PoissonSystem, t: Array, y: State) -> Vector:
    """g and A v."""
    if (mechanics := system.mechanics()) is None or (g := system.constraints) is None:
        return y[:0]
    q, p = halves(y)
    return jnp.concatenate([g(q), g.rates(mechanics.energy, t, q, p)])


def terms_of_constraints(system: PoissonSystem, y: State) -> Vector:
    """What cancels inside g. The rates are linear in v, so their Jacobian shows their terms."""
    if system.constraints is None:
        return y[:0]
    terms = cancelled(system.constraints, halves(y)[0])
    return jnp.append(terms, jnp.zeros_like(terms))


def _active(system: PoissonSystem) -> Bool[Array, " m"]:
    active = None if system.constraints is None else system.constraints.active
    return jnp.zeros(0, bool) if active is None else active


def _of_invariants(system: PoissonSystem, y: State) -> Vector:
    return y[:0] if system.invariants is None else as_vector(system.invariants(y), "invariants")


def measure(system: PoissonSystem, t: Array, y: State) -> Measured:
    held, others = of_constraints(system, t, y), _of_invariants(system, y)
    energy, effort, terms = with_rounding(lambda y: energy_at(system, y, t), y)
    # An invariant with no gradient here would put NaN in all rows of a reverse pass.
    parts = jax.jacrev(of_constraints, 2)(system, t, y), jax.jacfwd(_of_invariants, 1)(system, y)
    rows = jnp.concatenate([parts[0], effort[None], parts[1]])
    moves = np.ones(rows.shape, bool)
    moves[len(held) // 2 : len(held), : len(y) // 2] = False
    sizes = jnp.concatenate([terms_of_constraints(system, y), terms[None], jnp.abs(others)])
    sizes = sizes + jnp.nansum(jnp.abs(rows * y), axis=1)
    values = jnp.concatenate([held, energy[None], others])
    return Measured(values, rows, jnp.where(moves, rows, 0), lax.stop_gradient(sizes / 2))


def _under_load(at: Measured, m: int, h: Array, scale: State) -> Measured:
    """The forces that `m` constraints balance leave their rounding in the rates. They pass the
    largest load on to the lightest mass, as a force or through a lever."""
    if not m:
        return at
    forces, reach = jnp.abs(h * halves(at.rows[2 * m])[0]), halves(scale)[0]
    impulses = jnp.minimum(jnp.max(forces), jnp.max(forces * reach) / nonzero(reach))
    pushed = dot(jnp.abs(at.directions[m : 2 * m, len(reach) :]), impulses)
    return at._replace(sizes=at.sizes.at[m : 2 * m].add(pushed))


def _moves(
    at: Measured, targets: Vector, active: Bool[Array, " m"], scale: State, clear: ArrayLike = 1
) -> Float[Array, "rows n"]:
    """For each row of `targets`, a move in units of `scale` that meets them to first order, by
    Gram–Schmidt. Misses below `clear` times their rounding error are left alone."""
    (both, lengths), eps = at.scaled(scale), epsilon(scale)
    misses = jnp.atleast_2d(targets - at.values) / lengths
    noise = jnp.broadcast_to(clear * eps * at.sizes / lengths, misses.shape)
    first = 2 * len(active) + 1
    used = jnp.append(jnp.tile(active, 2), jnp.ones(len(lengths) - first + 1, bool))
    # A move leaves misses as large as its square, which a weak gradient would magnify.
    sizes = jnp.where(used & (jnp.abs(misses) > _CLEAR * noise), jnp.abs(misses), 0)
    doubt = _CLEAR * (noise + jnp.max(sizes, axis=1, keepdims=True) ** 2)

    def meet(carry: tuple, i: Array) -> tuple[tuple, None]:
        moves, both, misses, waiting = carry
        if len(waiting) > 1:
            # The most independent invariant is next: a weak one would blur all that follow it.
            apart = jnp.abs(jnp.sum(both[0, first:] * both[1, first:], axis=1))
            i = jnp.where(i < first, i, first + jnp.argmax(jnp.where(waiting, apart, -1)))
            waiting &= np.arange(first, len(lengths)) != i
        own, miss = lax.optimization_barrier((both[:, i], misses[:, i]))
        products = jax.vmap(dot)(both, own[::-1])
        pivot = products[0, i]
        is_weak = jnp.abs(pivot) < _WEAK**2
        is_clear = jnp.abs(miss) > jnp.where(is_weak, doubt[:, i], noise[:, i])
        is_apart = jnp.any(is_clear) & (jnp.abs(pivot) > eps ** (2 * _SPANNED))
        counts = used[i] & (~is_weak | is_apart)
        inverse = jnp.where(counts, 1 / jnp.where(counts, pivot, 1), 0)
        miss = jnp.where(is_clear, inverse * miss, 0)[:, None]
        miss, parts = lax.optimization_barrier((miss, inverse * products))
        rest = both - parts[..., None] * own[:, None], misses - miss * products[0]
        return (moves + miss * own[1], *rest, waiting), None

    start = jnp.zeros((len(misses), len(scale)), scale.dtype), both, misses, used[first:]
    return lax.scan(meet, start, jnp.arange(len(lengths)))[0][0]


def smooth_scale(groups: int, ends: Stacked) -> State:
    """A size for each entry that has derivatives, as a fixed step must."""
    parts = ends.reshape(len(ends), groups, -1)
    top = nonzero(lax.stop_gradient(jnp.max(jnp.abs(parts), axis=(0, 2))))[:, None]
    squares = jnp.mean((parts / top) ** 2, axis=0)
    squares = squares + _SMALL**2 * jnp.mean(squares, axis=1, keepdims=True)
    return (top * jnp.where(squares > 0, jnp.sqrt(nonzero(squares)), 0)).ravel()


def is_keeping(system: PoissonSystem) -> bool:
    return system.constraints is not None or system.invariants is not None


@dataclasses.dataclass(frozen=True)
class Keeping(Closing):
    """For one trajectory. An adaptive step takes one Newton move, which counts in its error, and
    saved states take more. A fixed step, whose `rtol` is zero, takes them all itself."""

    is_adaptive: bool = True

    @property
    def has_derivatives(self) -> bool:
        return not self.is_adaptive

    def start(self, y: State) -> Targets:  # type: ignore[override]
        system, (energy, t) = self.dynamics.system, super().start(y)
        count = len(jax.eval_shape(of_constraints, system, y[0], y)) // 2
        invariants = jnp.zeros_like(jax.eval_shape(_of_invariants, system, y))
        return Targets(energy, t, invariants, invariants, jnp.zeros(count, bool))

    def prepare(self, step: Step) -> Step:
        system = step.dynamics.system
        if (mechanics := system.mechanics()) is None or system.constraints is None:
            return step
        chosen = system.constraints.chosen(mechanics.energy, step.t, step.y)
        dynamics = dataclasses.replace(step.dynamics, system=system._with(constraints=chosen))
        return dataclasses.replace(step, dynamics=dynamics)

    def _aims(self, targets: Targets) -> tuple[Vector, Bool[Array, " m"]]:
        others = jnp.append(targets.energy, targets.invariants)
        return jnp.append(jnp.zeros(2 * len(targets.active), others.dtype), others), targets.active

    def _moved(
        self, y: State, targets: Targets, scale: State, wanted: Array
    ) -> tuple[State, Array]:
        """The state on its targets, and whether the moves have come to an end."""
        t, eps = jnp.zeros_like(y[0]) if targets.t is None else targets.t, epsilon(y)

        def improve(carry: tuple) -> tuple:
            count, running, y = carry
            (move,) = _moves(measure(self.dynamics.system, t, y), *self._aims(targets), scale)
            y = jnp.where(running, y + move * scale, y)
            return count + 1, running & ~(jnp.max(jnp.abs(move)) <= eps**0.5 / 16), y

        _, running, y = lax.while_loop(
            lambda carry: (carry[0] < _MOST_MOVES) & anywhere(carry[1]), improve, (0, wanted, y)
        )
        return y, ~running

    def saved(  # type: ignore[override]
        self, memory: Targets, y: State, work: Work, to_come: Work, scale: State, wanted: Array
    ) -> tuple[State, Work]:
        value, energy = lax.stop_gradient((y, memory.energy - to_come[0] + to_come[1]))
        moved, stands = self._moved(value, memory._replace(energy=energy), scale, wanted)
        # Moves that find no end must not carry an accurate state away.
        is_near = jnp.all(jnp.abs(moved - value) <= self.rtol * scale)
        return jnp.where(stands | is_near, moved, value) + (y - value), self._saved_work(work)

    def settle(  # type: ignore[override]
        self, memory: Targets, step: Step, review: Review | None, curve: Curve
    ) -> Settlement[Targets]:
        system, (ends, times) = step.dynamics.system, both_ends(step, curve.increments)
        active, is_first = _active(system), jnp.isinf(memory.energy)
        scale = self._scale(step, ends) if review is None else review.norm.scale
        both, count = jax.vmap(measure, (None, 0, 0))(system, times, ends), 2 * len(active)
        both = jax.vmap(_under_load, (0, None, None, None))(both, len(active), step.h, scale)
        first, last = (Measured(*(x[i] for x in both)) for i in range(2))
        before, after = both.values[:, count]
        target, gain = self._target(Target(*memory[:2]), step, before, after, curve.done)

        # Only a reset takes the start of a step off its targets.
        _, lengths = first.scaled(scale)
        slack = _AFTER_RESET * jnp.maximum(self.rtol, ROUNDINGS * epsilon(scale))
        is_off = (jnp.abs(first.values) > slack * (lengths + first.sizes))[:count]
        own, rounding = first.values[count + 1 :], epsilon(scale) * first.sizes[count + 1 :]
        is_new = is_first | (jnp.abs(own - memory.left) > _CLEAR * rounding)
        targets = Targets(*target, jnp.where(is_new, own, memory.invariants), own, active)

        def slips(y: State) -> Bool[Array, ""]:
            """Whether a constraint that seemed redundant at the start is not met at `y`."""
            room = slack / _AFTER_RESET * (last.scaled(scale)[1] + last.sizes)[:count]
            misses = jnp.abs(of_constraints(system, times[1], y))
            return jnp.any(~jnp.tile(active, 2) & (misses > room))

        turns = self._turns_over(step, curve.increments, first, last)
        changes = self._is_changing(step, ends[0], times[0], scale)
        if review is None:
            moved, stands = self._moved(ends[1], targets, scale, step.h != 0)
            # No estimate would object to the move, and no step may follow to check its end.
            changes |= stands & self._is_changing(step, moved, times[1], scale)
            move, excess, is_lost = moved - ends[1], None, turns | (stands & slips(moved))
        else:
            # The step's error leaves out what earlier ones left, and what rounding explains.
            aims, _ = self._aims(targets)
            pair = jnp.stack([aims, first.values.at[count].add(gain)])
            moves = _moves(last, pair, active, scale, np.array([[1], [_CLEAR]], scale.dtype))
            size, error = jnp.max(jnp.abs(moves), axis=1)
            move = (
                moves[0]
                * scale
                * jnp.where(step.h != 0, self.rtol / jnp.maximum(size, self.rtol), 0)
            )
            excess = jnp.maximum(error - left_by_sweeps(step), 0) / review.allowed
            turns |= slips(ends[1] + move)
            excess, stands = jnp.where(turns, _TURNED, excess), jnp.bool_(True)
            is_lost = turns & (jnp.max(jnp.abs(ends[1] - ends[0]) / nonzero(scale)) < _SUDDEN)
        is_lost |= ~is_first & (jnp.sum(active) != jnp.sum(memory.active))
        status = status_code(
            (jnp.any(is_off) & ~is_first, Status.CONSTRAINTS_BROKEN),
            (is_lost, Status.RANK_LOST),
            (changes, Status.NOT_INVARIANT),
            (~stands, Status.NOT_CONVERGED),
        )
        targets = targets._replace(left=_of_invariants(system, ends[1] + move))
        return Settlement(targets, move, excess, jnp.where(step.h != 0, status, 0))

    def _scale(self, step: Step, ends: Stacked) -> State:
        return smooth_scale(group_count(step.dynamics), ends)

    def _turns_over(self, step: Step, increments: Stacked, *ends: Measured) -> Bool[Array, ""]:
        """Whether the active constraints change their orientation, as where they lose rank."""
        g, active = step.dynamics.system.constraints, _active(step.dynamics.system)
        if g is None:
            return jnp.bool_(False)
        middle = jax.jacrev(g)(halves(step.states(increments)[len(increments) // 2])[0])
        outer = jnp.stack([x.rows[: len(middle), : middle.shape[1]] for x in ends])
        pivots = jax.vmap(lambda A: eliminated(restricted(dot(A, middle.T), active))[1])(outer)
        return jnp.any(pivots <= 0)

    def _is_changing(self, step: Step, y: State, t: Array, scale: State) -> Bool[Array, ""]:
        """Whether the flow changes an invariant at a state that is on its targets."""
        system, eps = step.dynamics.system, epsilon(y)
        if system.invariants is None:
            return jnp.bool_(False)
        rows = jax.jacfwd(_of_invariants, 1)(system, y)
        (rows, _), _ = Measured(rows[:, 0], rows, rows, rows[:, 0]).scaled(scale)
        motion = step.h * step.dynamics.slope(y, t) / nonzero(scale)
        allowed = jnp.maximum(eps**_KEPT, self.rtol**2) * jnp.max(jnp.abs(motion))
        terms = jnp.abs(step.h) * cancelled(lambda y: step.dynamics.slope(y, t), y) / nonzero(scale)
        noise = ROUNDINGS * eps * dot(jnp.abs(rows), terms)
        return jnp.any(jnp.abs(dot(rows, motion)) > allowed + noise)

    def finished(self, step: Step, curve: Curve) -> Curve:
        """A fixed step's derivatives are those of the moved state."""
        if self.is_adaptive:
            return curve
        system, (ends, times) = step.dynamics.system, both_ends(step, curve.increments)
        before, after = jax.vmap(lambda y, t: energy_at(system, y, t))(ends, times)
        energy = (
            (after if step.dynamics.has_timed_energy else before) + curve.done[0] - curve.done[1]
        )
        own = _of_invariants(system, step.y)
        aims = self._aims(Targets(energy, None, own, own, _active(system)))
        scale = self._scale(step, ends)

        def improve(y: State, _: None) -> tuple[State, None]:
            return y + scale * _moves(measure(system, times[1], y), *aims, scale)[0], None

        moved = lax.scan(improve, curve.end, length=_MOVES_DERIVED)[0]
        return curve._replace(
            end=with_derivatives(curve.end, moved), done=self._saved_work(curve.done)
        )
