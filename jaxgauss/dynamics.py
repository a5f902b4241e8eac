"""A system and its inputs, as the solvers evaluate them: all stages and lanes at once.

States are laid out as `[n, *lanes]` and stages as `[s, n, *lanes]`. `lanes` is empty for one
trajectory; a batch of tiny systems on a CPU has one lane axis, last so that it vectorises.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .arrays import epsilon, nonzero
from .operators.base import Vector, apply, diagonal_of, dot, inner, largest
from .system import PoissonSystem, apply_at
from .tracing.lanewise import lanewise

State: TypeAlias = Float[Array, "n *lanes"]
Stacked: TypeAlias = Float[Array, "s n *lanes"]
PerLane: TypeAlias = Float[Array, "*lanes"]

# States up to this size are evaluated as element-wise code.
TINY = 8


def energy_weights(system: PoissonSystem, size: int, dtype: Any) -> Vector:
    """√diag(Q), scaled to at most 1: makes the entries of a state comparable in any units."""
    weights = jnp.sqrt(jnp.abs(diagonal_of(system.Q, size, dtype))).astype(dtype)
    weights = weights / nonzero(jnp.max(weights))
    smallest = jnp.min(jnp.where(weights > 0, weights, 1))
    return lax.stop_gradient(jnp.maximum(weights, smallest))


def largest_entry(vectors: Stacked, weights: State, minus: Stacked | None = None) -> PerLane:
    """The weighted maximum norm in each lane, of `vectors` or of a difference."""
    if vectors.ndim == 2 and vectors.size <= 2**11:
        return jnp.max(jnp.abs((vectors if minus is None else vectors - minus) * weights))
    # Written out, this vectorises; XLA's own reduction does not.
    rows: Any = jnp.unstack(vectors)
    rows = rows if minus is None else map(lax.sub, rows, jnp.unstack(minus))
    by_entry = functools.reduce(lax.max, map(lax.abs, rows)) * weights
    if vectors.ndim == 2:
        return largest(lax.optimization_barrier(by_entry))
    return lax.optimization_barrier(functools.reduce(lax.max, jnp.unstack(by_entry)))


def stage_sum(increments: Stacked) -> State:
    """`increments.sum(0)` for the step loop, written out so that it vectorises over lanes."""
    return lax.optimization_barrier(functools.reduce(lax.add, jnp.unstack(increments)))


class Dynamics(eqx.Module):
    """The right-hand side. With `mapped`, every array of `system` has a last lane axis."""

    system: PoissonSystem
    inputs: Callable[[Array], Array] | None
    weights: State
    mapped: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, system: PoissonSystem, inputs: Any, y: State, mapped: bool = False) -> "Dynamics":
        def weigh(system: PoissonSystem) -> Vector:
            return energy_weights(system, len(y), y.dtype)

        if mapped:
            weights = eqx.filter_vmap(weigh, in_axes=eqx.if_array(-1), out_axes=-1)(system)
        else:
            weights = jnp.expand_dims(weigh(system), range(1, y.ndim))
        return cls(system, inputs, jnp.broadcast_to(weights, y.shape), mapped)

    @property
    def has_lanes(self) -> bool:
        return self.weights.ndim > 1

    @property
    def exchanges_energy(self) -> bool:
        return self.system.R is not None or self.inputs is not None

    def effort(self, v: Vector) -> Vector:
        """Q v, in one lane."""
        return apply(self.system.Q, v)

    def coupling(self, x: Vector, effort: Vector, transposed: bool = False) -> Vector:
        """(J(x) - R(x)) e, or the product with its transpose, in one lane."""
        flow = apply_at(self.system.J, "J", x, effort)
        flow = -flow if transposed else flow
        return flow if self.system.R is None else flow - apply_at(self.system.R, "R", x, effort)

    def force(self, x: Vector, t: Array) -> Vector:
        """G(x) u(t), in one lane."""
        if self.inputs is None:
            return jnp.zeros_like(x)
        return apply_at(self.system.G, "G", x, self.inputs(t))

    def slopes(
        self, stages: Stacked, times: Float[Array, "s *lanes"], scale: Array | None = None
    ) -> Stacked:
        """f at each stage, times `scale`. Scaling here fuses; scaling afterwards does not."""

        def one(system: PoissonSystem, y: Vector, u: Array | None, scale: Array | None) -> Vector:
            slope = system.vector_field(y, u)
            return slope if scale is None else scale * slope

        return self.evaluate(one, stages, self.input_values(times), scale)

    def powers(self, stages: Stacked, times: Array) -> Float[Array, "s 2 *lanes"]:
        """The power supplied and the power dissipated at each stage."""

        def one(system: PoissonSystem, y: Vector, u: Array | None) -> Array:
            effort, zero = apply(system.Q, y), jnp.zeros((), y.dtype)
            supplied = zero if u is None else dot(effort, apply_at(system.G, "G", y, u))
            lost = zero if system.R is None else dot(effort, apply_at(system.R, "R", y, effort))
            return jnp.stack([supplied, lost])

        return self.evaluate(one, stages, self.input_values(times))

    def norms(self, vectors: Stacked) -> Float[Array, "s *lanes"]:
        """Q-norms, without overflow or underflow in the squares."""
        scales = nonzero(jnp.max(jnp.abs(vectors * self.weights), axis=1))
        scaled = vectors / scales[:, None]
        squares = self.evaluate(lambda system, v: dot(v, apply(system.Q, v))[None], scaled)
        return scales * jnp.sqrt(jnp.abs(squares[:, 0]))

    def magnitude(self, vectors: Stacked) -> PerLane:
        """The largest weighted entry: a cheap norm that also sees the kernel of Q."""
        return largest_entry(vectors, self.weights)

    def energy_scale(self, v: Vector) -> Array:
        """Σ Q_ii v_i²: rounding errors in vᵀQv are in proportion to this, in one lane."""
        return inner(v, jnp.abs(diagonal_of(self.system.Q, len(v), v.dtype)) * v)

    @property
    def _metric(self) -> Vector:
        diagonal = diagonal_of(self.system.Q, len(self.weights), self.weights.dtype)
        return jnp.max(jnp.abs(diagonal)) * self.weights**2

    def extent(self, v: Vector) -> Array:
        """`energy_scale`, but counting the coordinates that carry no energy too."""
        return inner(v, self._metric * v)

    def magnifier(self, first: Vector) -> Callable[[Vector, Array], Array]:
        """For a basis from the unit vector `first`: (remainder, its Q-norm) -> a factor ≥ 1.

        Near the kernel of Q, a vector's size and its error exceed their Q-norms by this factor.
        """
        metric = self._metric
        usual = 16 * jnp.sqrt(nonzero(inner(first, metric * first)))

        def factor(w: Vector, beta: Array) -> Array:
            size = jnp.sqrt(inner(w, metric * w)) / nonzero(beta)
            return jnp.where(beta > 0, jnp.maximum(1, size / usual), 1)

        return factor

    def in_kernel(self, v: Vector, effort: Vector) -> Array:
        """Whether `effort` = Q v is no more than its own rounding error."""
        diagonal = diagonal_of(self.system.Q, len(v), v.dtype)
        dual = inner(effort, effort / nonzero(jnp.abs(diagonal)))
        return dual <= (8 * epsilon(v)) ** 2 * self.energy_scale(v)

    def has_negative_energy(self, v: Vector) -> Array:
        """Whether `v` shows Q to be indefinite, which the checks of a large Q can miss."""
        return dot(v, self.effort(v)) < -(epsilon(v) ** 0.5) * self.energy_scale(v)

    def input_values(self, times: Float[Array, "s *lanes"]) -> Float[Array, "s m *lanes"] | None:
        if self.inputs is None:
            return None
        values = jax.vmap(self.inputs)(times.ravel())
        return jnp.moveaxis(values.reshape(*times.shape, -1), -1, 1)

    def evaluate(
        self, function: Callable[..., Array], states: Stacked, *others: Array | None
    ) -> Float[Array, "s k *lanes"]:
        """`function(system, y, *others)` at every stage in every lane."""
        arrays, static = eqx.partition(self.system, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        operands, layout = jax.tree.flatten((states, *others))

        def flat(*arguments: Array) -> Array:
            system = eqx.combine(jax.tree.unflatten(structure, arguments[len(operands) :]), static)
            return function(system, *jax.tree.unflatten(layout, arguments[: len(operands)]))

        if states.shape[1] <= TINY:
            ranks = [states.ndim - 1] * len(operands) + [int(self.mapped)] * len(leaves)
            result = lanewise(flat, [x.swapaxes(0, 1) for x in operands] + leaves, ranks, axis=1)
            if result is not None:
                return result
        mapped = jax.vmap(flat, [0] * len(operands) + [None] * len(leaves))
        if self.has_lanes:
            axes = [-1] * len(operands) + [-1 if self.mapped else None] * len(leaves)
            mapped = jax.vmap(mapped, axes, -1)
        return mapped(*operands, *leaves)

    def each_lane(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(dynamics, *arguments)` lane by lane, for code that knows no lanes."""
        if not self.has_lanes:
            return function(self, *arguments)
        arrays, static = eqx.partition(self.system, eqx.is_array)

        def one(arrays: Any, weights: Vector, *arguments: Any) -> Any:
            system = eqx.combine(arrays, static)
            return function(Dynamics(system, self.inputs, weights), *arguments)

        axes = [-1 if self.mapped else None] + [-1] * (1 + len(arguments))
        return jax.vmap(one, axes, -1)(arrays, self.weights, *arguments)
