"""How steps keep the power balance: by themselves, or for a general H by a shift or a move."""

import dataclasses
from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..arrays import epsilon, nonzero
from ..dynamics import Dynamics
from ..solvers.base import Solver, Stages, Step, Workspace
from ..stacked import PerLane, Stacked, State, entry_sum, largest_of_rows
from ..system import PoissonSystem
from ..tracing.control import anywhere, replace_where, shared_code
from .control import Memory
from .curve import Curve
from .estimate import Review, left_by_sweeps
from .shift import solve_keeping_energy
from .work import Work

# An error in H is put down to rounding up to this many times the estimate of that.
_ROUNDINGS = 16
# Or up to what errors of this many roundings in each of its operations do, which may cancel.
_BLUR = 256
# Each of Newton's iterations on a saved state doubles its digits.
_MOST_MOVES, _CURVATURE = 5, 1e4


class Settlement(NamedTuple, Generic[Memory]):
    """A `move` of the step's end, and the step's error in H over what is allowed. A `status` other
    than OK ends the run."""

    memory: Memory
    move: State | None = None
    excess: PerLane | None = None
    status: Int[Array, "*lanes"] | None = None


class Balance(Generic[Memory]):
    """Plain Gauss steps. Solved to round-off, they keep every quadratic invariant."""

    @property
    def has_derivatives(self) -> bool:
        """Whether `finished` adds any."""
        return False

    def start(self, y: State) -> Memory | None:
        return None

    def prepare(self, step: Step) -> Step:
        return step

    def solve(
        self,
        solver: Solver[Workspace],
        step: Step,
        guess: Stacked,
        workspace: Workspace,
        memory: Memory,
        compensation: State | float = 0.0,
    ) -> tuple[Step, Stages, Workspace, Memory]:
        """The `compensation` is what compensated summation will add to the state."""
        return step, *solver.stages(step, guess, workspace), memory

    def settle(
        self, memory: Memory, step: Step, review: Review | None, curve: Curve
    ) -> Settlement[Memory]:
        return Settlement(memory)

    def finished(self, step: Step, curve: Curve) -> Curve:
        """With the derivatives that the move has, if any."""
        return curve

    def saved(
        self, memory: Memory, y: State, work: Work, to_come: Work, scale: State, wanted: Array
    ) -> tuple[State, Work]:
        """The state and the work to save where `wanted`, with the work `to_come` still ahead."""
        return y, work


class Shift(Balance[PerLane]):
    """Fixed steps add a small vector to ∇H: see `shift.py`. The memory is their deficit."""

    def start(self, y: State) -> PerLane:
        return jnp.zeros_like(y[0])

    def prepare(self, step: Step) -> Step:
        return dataclasses.replace(step, shift=jnp.zeros_like(step.y))

    def solve(
        self,
        solver: Solver[Workspace],
        step: Step,
        guess: Stacked,
        workspace: Workspace,
        memory: PerLane,
        compensation: State | float = 0.0,
    ) -> tuple[Step, Stages, Workspace, PerLane]:
        stages, (shift, deficit), workspace = solve_keeping_energy(
            solver, step, guess, workspace, memory, compensation
        )
        return dataclasses.replace(step, shift=shift), stages, workspace, deficit


class Target(NamedTuple):
    """What H should be at the time `t`. It is infinite before the first step."""

    energy: PerLane
    t: PerLane | None


@dataclasses.dataclass(frozen=True)
class Closing(Balance[Target]):
    """Adaptive steps are solved only as well as `rtol` asks, and then moved along ∇H.

    Each step takes one Newton move towards the target, which counts in its error. What that
    leaves cannot add up, as the next aims at the target too. Saved states are moved to round-off.
    A structure that `is_stiff` is scaled instead: its ∇H is so rough that the move would strain it.
    """

    dynamics: Dynamics
    rtol: Float[Array, ""]
    is_stiff: bool = False

    def _direction(self, y: State, effort: State, scale: State) -> tuple[State, PerLane]:
        """That of the move, no larger than `scale`; and the rise of H along it."""
        if not self.is_stiff:
            return _steepest(effort, scale)
        if self.dynamics.depends_on_time:
            # A state that an input starts from rest is far below its scale.
            y = y / nonzero(largest_of_rows((jnp.abs(y) / nonzero(scale))[None])[0])
        by_q, by_p = map(entry_sum, jnp.split(y * effort, 2))
        q, p = jnp.split(y, 2)
        return jnp.concatenate([jnp.sign(by_q) * q, p]), jnp.abs(by_q) + by_p

    def _at(self, y: State, t: PerLane, blur: float = 0.0) -> tuple[PerLane, State]:
        energies, efforts = self.dynamics.energies(y[None], t[None], blur)
        return energies[0], efforts[0]

    def start(self, y: State) -> Target:
        t = jnp.zeros_like(y[0]) if self.dynamics.has_timed_energy else None
        return Target(jnp.full_like(y[0], jnp.inf), t)

    def _target(
        self, memory: Target, step: Step, before: PerLane, after: PerLane, done: Work
    ) -> tuple[Target, PerLane]:
        """That at the end of a step with these energies, and what the step should add to H."""
        gain, start, end = done[0] - done[1], memory.energy, None
        if memory.t is not None:
            # H may have jumped between the two steps.
            left_at = self._at(step.y, memory.t)[0]
            start, gain = start + (before - left_at), gain + (after - before)
            end = step.t + step.h - step.margin
        return Target(jnp.where(jnp.isinf(memory.energy), before, start) + gain, end), gain

    def _saved_work(self, work: Work) -> Work:
        """A `Timed` H supplies whatever else the balance needs, which the solution adds."""
        return jnp.stack([work[1], work[1]]) if self.dynamics.has_timed_energy else work

    def settle(
        self, memory: Target, step: Step, review: Review | None, curve: Curve
    ) -> Settlement[Target]:
        assert review is not None and review.energies is not None
        before, after = review.energies
        (target, end), gain = self._target(memory, step, before, after, curve.done)
        direction, leverage = self._direction(curve.end, review.last_effort, review.norm.scale)
        rounding = epsilon(after) * (jnp.abs(after) + leverage)
        room, left = leverage * review.allowed, leverage * left_by_sweeps(step)
        missed = jnp.abs(after - before - gain) - left
        notable = missed > room + _ROUNDINGS * rounding

        def rounded() -> PerLane:
            blurred, _ = self._at(step.y, step.t + step.margin, _BLUR * epsilon(before))
            return jnp.abs(blurred - before)

        noise = replace_where(notable, rounded, jnp.zeros_like(after))
        counts = notable & (missed > noise)
        # Only noise in H can ask for more than `rtol`, and that is not repaid.
        most, deficit = self.rtol * leverage, target - after
        repays = (jnp.abs(deficit) <= most) & (jnp.abs(deficit) > rounding) & (step.h != 0)
        repaid = jnp.where(repays, jnp.clip(deficit, -room - left, room + left), 0)
        move = repaid / nonzero(leverage) * direction
        most = most + jnp.maximum(_ROUNDINGS * rounding, noise)
        target = jnp.where(jnp.abs(deficit) <= most, target, after)
        return Settlement(Target(target, end), move, jnp.where(counts, missed / room, 0))

    def saved(
        self, memory: Target, y: State, work: Work, to_come: Work, scale: State, wanted: Array
    ) -> tuple[State, Work]:
        values = lax.stop_gradient((y, memory.energy - to_come[0] + to_come[1]))
        closed = self._closed(*values, memory.t, scale, wanted)
        return closed + (y - values[0]), self._saved_work(work)

    def _closed(
        self, y: State, target: PerLane, t: PerLane | None, scale: State, wanted: Array
    ) -> State:
        zero = jnp.zeros_like(target)

        def improve(carry: tuple[State, Array]) -> tuple[State, Array]:
            y, (running, count, last) = carry
            energy, effort = shared_code(self._at)(y, zero if t is None else t)
            direction, leverage = self._direction(y, effort, scale)
            deficit = target - energy
            length = deficit / nonzero(leverage)
            rounding = epsilon(y) * (jnp.abs(target) + leverage / 4)
            # Moves that have stopped shrinking only follow the noise in H.
            moves = (running > 0) & (jnp.abs(deficit) > rounding) & (jnp.abs(length) < last / 4)
            length = jnp.where(moves, length, 0)
            # The curvature shows in the second move. Before that it is taken to be large.
            shrinking = jnp.where(count > 0, (length / last) ** 2, _CURVATURE * jnp.abs(length))
            is_short = jnp.abs(deficit) * shrinking > rounding / 16
            again = moves & (count + 1 < _MOST_MOVES) & is_short
            return y + length * direction, jnp.stack([again, count + 1, jnp.abs(length)])

        first = y, jnp.stack([zero + wanted, zero, zero + 4 * self.rtol])
        return lax.while_loop(lambda carry: anywhere(carry[1][0] > 0), improve, first)[0]


def _steepest(effort: State, scale: State) -> tuple[State, PerLane]:
    """The direction in which H rises fastest, as large as `scale`; and the rise along it."""
    rises = effort * scale
    steepest = largest_of_rows(jnp.abs(rises)[None])[0]
    shares = jnp.where(steepest < jnp.inf, rises / nonzero(steepest), 0)
    squares = shares * shares
    return shares * scale, steepest * entry_sum(squares)


def balance_for(system: PoissonSystem, keeps_energy: bool) -> Balance:
    """That of fixed steps."""
    return Shift() if system.H is not None and keeps_energy else Balance()
