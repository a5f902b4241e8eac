"""Repeating a contraction until rounding errors stop it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import epsilon, nonzero
from ..packing import packed_loop
from ..stacked import PerLane, Stacked, change_and_size, largest_entry
from ..tracing.control import anywhere, counted_loop

_SMALL = 128
# A change that grows to this many times the smallest so far is divergence.
_DIVERGED = 1e4
# After this many changes without a new smallest one, only rounding errors are left.
_STALLS = 3
# A burst of unchecked sweeps goes this part of the way to the target, and is no longer than this.
_CAUTION, _LONGEST_BURST = 0.85, 6
# No iteration that converges lets its change grow by this factor in one sweep.
_FASTEST_GROWTH = 12
_RUNNING, _MET, _FAILED = 0.0, 1.0, 2.0


class Progress(NamedTuple):
    """Tells convergence, stagnation at round-off and divergence apart, from a size that falls."""

    best: PerLane
    stalls: Int[Array, "*lanes"]

    @classmethod
    def start(cls, like: PerLane) -> "Progress":
        return cls(jnp.full_like(like, jnp.inf), jnp.zeros(like.shape, jnp.int32))

    def update(
        self,
        size: PerLane,
        scale: PerLane,
        tolerance: PerLane | float,
        noise: float = 0.75,
        patience: int = _STALLS,
    ) -> tuple["Progress", Bool[Array, "*lanes"], Bool[Array, "*lanes"]]:
        """The new state, and whether the iteration has converged or diverged.

        Stagnation counts as convergence only below eps^`noise`, and after `patience` stalls.
        """
        eps = epsilon(size)
        stalls = jnp.where(size < self.best, 0, self.stalls + 1)
        # Long runs ask for less than eps. The first stall would leave them a bias.
        early = jnp.where((stalls >= 1) & (tolerance > eps / 32), 4 * eps, 0)
        reach = jnp.where(stalls >= patience, eps**noise, early)
        converged = (size <= jnp.maximum(tolerance, reach) * scale) & jnp.isfinite(size)
        diverged = ~(size <= _DIVERGED * self.best + eps**noise * scale) | jnp.isinf(size)
        return Progress(jnp.minimum(self.best, size), stalls), converged, diverged


class _Pace(NamedTuple):
    """A check costs more than a sweep, so checks are skipped while the target is far off."""

    distance: Float[Array, ""]
    burst: Int[Array, ""]

    def update(self, excess: Float[Array, ""], sweeps: Int[Array, ""] | int) -> "_Pace":
        distance = jnp.log(excess)
        left = distance * sweeps / (self.distance - distance)
        burst = jnp.where(left >= 1, jnp.minimum(_CAUTION * left + 0.5, _LONGEST_BURST), 1)
        return _Pace(distance, burst.astype(jnp.int32))


class _Iteration(NamedTuple):
    """`done` counts the sweeps of the loop, and `needed` those of each lane.

    Lanes that have converged sweep on with the rest, which is cheaper than masking them.
    """

    x: Stacked
    done: Int[Array, ""]
    needed: Int[Array, "*lanes"]
    hopeful: Bool[Array, "*lanes"]
    converged: Bool[Array, "*lanes"]
    progress: Progress

    @classmethod
    def start(cls, x: Stacked, like: PerLane, wanted: Array | bool = True) -> "_Iteration":
        no = jnp.zeros(like.shape, bool)
        return cls(x, jnp.int32(0), no.astype(jnp.int32), ~no & wanted, no, Progress.start(like))

    @property
    def running(self) -> Bool[Array, "*lanes"]:
        # Read from the stored verdict: XLA may round two copies of one test differently.
        return self.hopeful & ~self.converged

    def goes_on(self, limit: int) -> Bool[Array, ""]:
        return anywhere((self.done < limit) & self.running)

    def after(
        self,
        sweeps: Int[Array, ""] | int,
        x: Stacked,
        change: PerLane,
        scale: PerLane,
        verdict: tuple[Progress, Array, Array],
    ) -> "_Iteration":
        progress, met, diverged = verdict
        # A lane that met its tolerance can still blow up while it waits, if it is stiff.
        converged = met | (self.converged & (change <= 4 * progress.best + 16 * epsilon(x) * scale))
        needed = self.needed + jnp.int32(sweeps) * self.running
        return _Iteration(x, self.done + sweeps, needed, ~diverged, converged, progress)


def repeat(
    sweep: Callable[[Stacked], Stacked],
    start: Stacked,
    weights: Float[Array, "n *lanes"],
    floor: PerLane,
    tolerance: PerLane | float,
    limit: int,
    may_outgrow: bool,
    wanted: Array | bool = True,
) -> tuple[Stacked, Bool[Array, "*lanes"], Int[Array, "*lanes"]]:
    """Iterate a cheap `sweep`; returns the result, whether it converged, and the number of sweeps.

    Changes are measured in the weighted maximum norm, relative to `floor`, or to the
    iterate if it `may_outgrow` that.
    """

    def iterate(carry: tuple[_Iteration, _Pace | None]) -> tuple[_Iteration, _Pace | None]:
        old, pace = carry
        x = old.x
        burst: Array | int = 1
        if pace is not None:
            burst = jnp.minimum(pace.burst, limit - old.done)
            _, x = counted_loop(
                lambda inner: anywhere(inner[0] < burst),
                lambda inner: (inner[0] + 1, sweep(inner[1])),
                (jnp.int32(1), old.x),
                _LONGEST_BURST - 1,
            )
        swept = sweep(x)
        change = largest_entry(swept, weights, minus=x)
        scale = jnp.maximum(floor, largest_entry(swept, weights)) if may_outgrow else floor
        # A long run asks for less than round-off, but running out of sweeps there is no failure.
        asked = jnp.maximum(tolerance, jnp.where(old.done + burst < limit, 0, 4 * epsilon(x)))
        # On its way down, the change can first grow for about as many sweeps as there are stages.
        verdict = old.progress.update(change, scale, asked, patience=_STALLS + len(start))
        new = old.after(burst, swept, change, scale, verdict)
        target = jnp.maximum(tolerance, epsilon(x)) * scale
        return new, pace and pace.update(jnp.max(jnp.where(new.running, change / target, 1)), burst)

    # The checks of one small system cost little, and less than compiling a way round them.
    small = start.ndim == 2 and start.size <= _SMALL
    pace = None if small else _Pace(jnp.zeros((), floor.dtype), jnp.int32(1))
    first = _Iteration.start(start, floor, wanted), pace
    end, _ = packed_loop(lambda carry: carry[0].goes_on(limit), iterate, first)
    return end.x, end.converged, end.needed


class Approach(NamedTuple):
    """`change` is that of the last sweep, relative to the iterate, and `contraction` relative to
    the change before."""

    x: Stacked
    converged: Bool[Array, "*lanes"]
    sweeps: Int[Array, "*lanes"]
    change: PerLane
    contraction: PerLane


def approach(
    sweep: Callable[[Stacked], Stacked],
    start: Stacked,
    weights: Float[Array, "n *lanes"],
    floor: Float[Array, "n *lanes"] | float,
    tolerance: PerLane,
    limit: int,
    wanted: Array | None = None,
) -> Approach:
    """Sweep until the next change is likely to be below `tolerance`, which is above round-off.

    Changes are measured in the weighted maximum norm, relative to the iterate or to `floor`.
    """

    def iterate(carry: tuple[Stacked, Array]) -> tuple[Stacked, Array]:
        x, (verdict, needed, done, before, *_) = carry
        swept = sweep(x)
        change, size = change_and_size(swept, x, weights, floor)
        target = tolerance * size
        stalls = (change >= before) & (done > len(x)) & (change <= epsilon(x) ** 0.75 * size)
        met = (change <= target) | (change * (change / size) <= tolerance * before) | stalls
        diverges = (verdict == _FAILED) | ~(size < jnp.inf)
        diverges |= (done > 0) & (change > _FASTEST_GROWTH * before) & ~met
        new = jnp.where(diverges, _FAILED, jnp.where(met, _MET, _RUNNING))
        new = jnp.where((new == _RUNNING) & (done + 1 >= limit), _FAILED, new).astype(x.dtype)
        # A lane that diverges would otherwise go on to overflow while it waits for the others.
        # One system has none to wait for, and the choice would cost it a tenth of its time.
        kept = jnp.where(verdict == _FAILED, x, swept) if tolerance.ndim else swept
        return kept, jnp.stack(
            [new, needed + (verdict == _RUNNING), done + 1, change, size, before]
        )

    # As one array, the counts and the verdict are one kernel.
    counts = jnp.zeros((6, *tolerance.shape), start.dtype)
    first = start, counts if wanted is None else counts.at[0].set(_FAILED * ~wanted)
    x, (verdict, needed, _, change, size, before) = lax.while_loop(
        lambda carry: anywhere(carry[1][0] == _RUNNING), iterate, first
    )
    # The first sweeps only undo the guess, and the last may be at round-off.
    contraction = jnp.where((needed > 2) & (change > tolerance * size / 4), change / before, 0)
    return Approach(
        x, verdict == _MET, needed.astype(jnp.int32), change / nonzero(size), contraction
    )


def refine(
    improve: Callable[[Stacked], Stacked],
    start: Stacked,
    weights: Float[Array, "n *lanes"],
    floor: PerLane,
    tolerance: PerLane | float,
    limit: int,
    noise: float,
) -> tuple[Stacked, Bool[Array, "*lanes"], Int[Array, "*lanes"]]:
    """`repeat` for a dear sweep: the last is left out if its change would be round-off."""

    def iterate(old: _Iteration) -> _Iteration:
        x = improve(old.x)
        change = largest_entry(x, weights, minus=old.x)
        scale = jnp.maximum(floor, largest_entry(x, weights))
        progress, met, diverged = old.progress.update(change, scale, tolerance, noise)
        next_change = change * (change / old.progress.best)
        met |= (old.done > 0) & ~diverged & (next_change <= epsilon(x) / 8 * scale)
        return old.after(1, x, change, scale, (progress, met, diverged))

    end = packed_loop(lambda at: at.goes_on(limit), iterate, _Iteration.start(start, floor))
    return end.x, end.converged, end.needed


def keep_if_converged(increments: Stacked, converged: Array, count: Array) -> Stacked:
    """Zero, which keeps the energy, for failed steps. NaN from the very first sweep stays,
    because it comes from the model and not from divergence."""
    return jnp.where(converged | ((count == 1) & ~jnp.isfinite(increments)), increments, 0)
