"""A system and its inputs, as the solvers evaluate them: all stages and lanes at once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .arrays import epsilon, nonzero, probe
from .operators.base import Vector, apply, diagonal_of, dot, inner, largest
from .operators.fourier import Fourier
from .signals import FromStart, is_sampled
from .stacked import PerLane, Stacked, State, largest_entries, largest_entry
from .system.energies import halves
from .system.equations import effort_at, energy_and_effort, slope_at
from .system.mechanics import Mechanics
from .system.parts import constant_operators, is_timed
from .system.poisson import PoissonSystem
from .system.terms import Term, Time, Timed, apply_at
from .tracing.rounding import blurred
from .tracing.stagewise import stagewise

Inputs: TypeAlias = Float[Array, "s m *lanes"] | None
# The arrays of a system and its inputs that vary, with None for the rest.
Model: TypeAlias = tuple[PoissonSystem, Callable[[Array], Array] | None]
Given: TypeAlias = Vector | None
T = TypeVar("T")

# Each round of scaling a Hessian halves the logarithm of what is left to scale, so this many
# undo units that are 10³⁰ apart.
_SCALING_ROUNDS = 6


def _curvatures(system: PoissonSystem, y: Vector) -> Vector:
    """For a general H, the stand-in for diag(Q): scales that give its Hessian rows of size 1."""
    probes = jnp.stack([probe(len(y), seed, y.dtype) for seed in range(2)])
    # A second point nearby, in case `y` is a point of inflection.
    points = jnp.stack([y, y * (1 + probes[0] / 8)])

    def product(x: Vector, v: Vector) -> Vector:
        return jax.jvp(lambda x: effort_at(system, x, jnp.zeros_like(y[0])), (x,), (v,))[1]

    def improve(_: Array, curvatures: Vector) -> Vector:
        roots = jnp.sqrt(nonzero(curvatures))
        rows = jnp.abs(jax.vmap(product)(points, probes / roots)) * roots
        return jnp.max(jnp.where(jnp.isfinite(rows), rows, 0), axis=0)

    return lax.fori_loop(0, _SCALING_ROUNDS, improve, jnp.ones_like(y))


def energy_weights(system: PoissonSystem, y: Vector) -> Vector:
    """√diag(Q), scaled to at most 1: makes the entries of a state comparable in any units."""
    system, y = lax.stop_gradient((system, y))
    diagonal = (
        diagonal_of(system.Q, len(y), y.dtype) if system.H is None else _curvatures(system, y)
    )
    weights = jnp.sqrt(jnp.abs(diagonal)).astype(y.dtype)
    top, steepest = nonzero(largest(jnp.stack([weights, jnp.where(weights > 0, 1 / weights, 0)])))
    return jnp.maximum(weights, 1 / steepest) / top


class Dynamics(eqx.Module):
    """The right-hand side. With `mapped`, every array of `system` has a last lane axis.

    `start_error` is the rounding error of the time at the start, if anything depends on the time.
    `interval` is that of sampled inputs in which all times lie, if that is known.
    It `counts_work` unless neither the caller nor the balance needs that. If it `varies_operators`,
    a derivative may be taken in a constant operator other than a `Fourier`.
    """

    system: PoissonSystem
    inputs: Callable[[Array], Array] | None
    weights: State
    mapped: bool = eqx.field(static=True, default=False)
    start_error: Float[Array, ""] | float = 0.0
    interval: Int[Array, "*lanes"] | None = None
    counts_work: bool = eqx.field(static=True, default=True)
    varies_operators: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls,
        system: PoissonSystem,
        inputs: Callable[[Array], Array] | None,
        y: State,
        mapped: bool = False,
        start_error: Float[Array, ""] | float = 0.0,
        adaptive: bool = False,
    ) -> "Dynamics":
        """For a general H, `adaptive` steps bring their own weights."""
        if adaptive and system.H is not None:
            weights = jnp.ones_like(y)
        elif y.ndim > 1 and (mapped or system.H is not None):
            axes = eqx.if_array(-1) if mapped else None, -1
            weights = eqx.filter_vmap(energy_weights, in_axes=axes, out_axes=-1)(system, y)
        else:
            weights = energy_weights(system, y.reshape(len(y), -1)[:, 0])
            weights = jnp.expand_dims(weights, range(1, y.ndim))
        return cls(system, inputs, jnp.broadcast_to(weights, y.shape), mapped, start_error)

    @property
    def has_lanes(self) -> bool:
        return self.weights.ndim > 1

    @property
    def depends_on_time(self) -> bool:
        return self.inputs is not None or is_timed(self.system)

    @property
    def has_timed_energy(self) -> bool:
        return isinstance(self.system.H, Timed)

    def with_model(self, model: Model) -> "Dynamics":
        system, inputs = eqx.combine(model, (self.system, self.inputs))
        operators = [x for x in constant_operators(model[0]).values() if not isinstance(x, Fourier)]
        varies = self.varies_operators or bool(jax.tree.leaves(operators))
        return dataclasses.replace(self, system=system, inputs=inputs, varies_operators=varies)

    def during(self, t: PerLane, h: PerLane) -> "Dynamics":
        """For a step that passes no breakpoint."""
        if not (isinstance(self.inputs, FromStart) and is_sampled(self.inputs)):
            return self
        return dataclasses.replace(
            self, interval=self.inputs.interval_at(lax.stop_gradient(t + h / 2))
        )

    def resolution(self, t: Array) -> Array:
        """The spacing of the times that can be told apart near `t`."""
        return self.start_error + epsilon(t) * jnp.abs(t)

    def effort(self, v: Vector) -> Vector:
        """Q v, in one lane."""
        return apply(self.system.Q, v)

    def coupling(
        self, x: Vector, effort: Vector, transposed: bool = False, t: Time = None
    ) -> Vector:
        """(J(x) - R(x)) e, or the product with its transpose, in one lane."""
        flow = apply_at(self.system.J, "J", x, effort, t)
        flow = -flow if transposed else flow
        return flow if self.system.R is None else flow - apply_at(self.system.R, "R", x, effort, t)

    def force(self, x: Vector, t: Array) -> Vector:
        """G(x) u(t), in one lane."""
        if self.inputs is None:
            return jnp.zeros_like(x)
        return apply_at(self.system.G, "G", x, self.inputs(t), t)

    def slope(self, y: Vector, t: Array) -> Vector:
        """f, in one lane."""
        u = None if self.inputs is None else self.inputs(t).ravel()
        return slope_at(self.system, y, effort_at(self.system, y, t), u, t)

    def slopes(
        self,
        stages: Stacked,
        times: Float[Array, "s *lanes"],
        scale: Array | None = None,
        shift: State | None = None,
        frozen_at: Stacked | None = None,
        inputs: Inputs = None,
    ) -> Stacked:
        """f at each stage, times `scale`. Scaling here fuses; scaling afterwards does not.

        `shift` is added to ∇H. The operators are taken at `frozen_at`, if that is given.
        `inputs` are the `input_values`, if the caller has them.
        """

        def one(
            system: PoissonSystem, y: Vector, t: Time, u: Given, shift: Given, *more: Given
        ) -> Vector:
            (scale, x), t = more, _scalar(t)
            e = effort_at(system, y, t)
            slope = slope_at(system, y if x is None else x, e if shift is None else e + shift, u, t)
            return slope if scale is None else scale * slope

        context = self._context(stages, times, shift, inputs)
        return self.evaluate(one, stages, *context, scale, frozen_at)

    def forces(
        self,
        q: State,
        reach: Array,
        mean: Stacked,
        p: Stacked,
        times: Array,
        *more: Array | None,
        v: Stacked | None = None,
    ) -> Stacked:
        """p' at each stage of a constant mass, which has moved from `q` for the time `reach` with
        the `mean` momentum; or velocity, if the velocities `v` are given. `more` are the scale and
        the inputs, as in `slopes`."""

        def one(system: PoissonSystem, p: Vector, t: Time, u: Given, v: Given, *x: Array) -> Vector:
            (q, reach, mean, scale), mechanics = x, _mechanics(system)
            mean = mechanics.velocity(q, mean, _scalar(t)) if v is None else mean
            return scale * mechanics.force(q + reach * mean, p, u, _scalar(t), v)

        context = *self._context(p, times, None, more[1])[:2], v
        return self.evaluate(one, p, *context, jnp.broadcast_to(q, p.shape), reach, mean, more[0])

    def velocities(self, p: Stacked) -> Stacked:
        """q' of a mechanical system whose mass is constant."""
        return self.evaluate(lambda system, p: _mechanics(system).velocity(p, p, p[0]), p)

    def energies(
        self, states: Stacked, times: Float[Array, "k *lanes"], blur: float = 0.0
    ) -> tuple[Float[Array, "k *lanes"], Stacked]:
        """H and ∇H at each state. With a `blur`, rounding errors of that size are added to H."""

        def one(system: PoissonSystem, y: Vector, t: Time) -> tuple[Array, Vector]:
            both = functools.partial(energy_and_effort, system, t=_scalar(t))
            energy, effort = blurred(both, y, jnp.asarray(blur, y.dtype)) if blur else both(y)
            return energy[None], effort

        energies, efforts = self.evaluate(
            one, states, times[:, None] if self.has_timed_energy else None
        )
        return energies[:, 0], efforts

    def flows(self, states: Stacked, efforts: Stacked, times: Array) -> Stacked:
        """f from ∇H."""

        def one(system: PoissonSystem, y: Vector, effort: Vector, t: Time, u: Given) -> Vector:
            return slope_at(system, y, effort, u, _scalar(t))

        return self.evaluate(one, states, efforts, *self._context(states, times, None)[:2])

    def powers(
        self, stages: Stacked, times: Array, shift: State | None = None
    ) -> Float[Array, "s 2 *lanes"]:
        """The power that the inputs supply, and the power dissipated, at each stage."""

        def one(system: PoissonSystem, y: Vector, t: Time, u: Given, shift: Given) -> Array:
            t, first = _scalar(t), 0
            if (mechanics := system.mechanics()) is None:
                e = effort_at(system, y, t)
            else:
                # Forces work on velocities alone, which spares the gradient of the potential.
                (q, p), first = halves(y), len(y) // 2
                e = jnp.concatenate([jnp.zeros_like(q), mechanics.velocity(q, p, t)])
            e = e if shift is None else e + shift

            def power(term: Term | None, name: str, v: Given) -> Array:
                if term is None or v is None:
                    return jnp.zeros((), y.dtype)
                return dot(e[first:], apply_at(term, name, y, v, t)[first:])

            return jnp.stack([power(system.G, "G", u), power(system.R, "R", e)])

        return self.evaluate(one, stages, *self._context(stages, times, shift))

    def _context(
        self, stages: Stacked, times: Array, shift: State | None, inputs: Inputs = None
    ) -> tuple:
        """The time, the input and the shift at each stage, or None where there is none."""
        return (
            times[:, None] if is_timed(self.system) else None,
            self.input_values(times) if inputs is None else inputs,
            None if shift is None else jnp.broadcast_to(shift, stages.shape),
        )

    def norms(self, vectors: Stacked) -> Float[Array, "s *lanes"]:
        """Q-norms, without overflow or underflow in the squares."""
        scales = nonzero(largest_entries(vectors, self.weights))
        scaled = vectors * (1 / scales)[:, None]
        squares = self.evaluate(lambda system, v: inner(v, apply(system.Q, v))[None], scaled)
        return scales * jnp.sqrt(jnp.abs(squares[:, 0]))

    def magnitude(self, vectors: Stacked) -> PerLane:
        """The largest weighted entry: a cheap norm that also sees the kernel of Q."""
        return largest_entry(vectors, self.weights)

    def energy_scale(self, v: Vector) -> Array:
        """Σ Q_ii v_i²: rounding errors in vᵀQv are in proportion to this, in one lane."""
        return dot(v, jnp.abs(diagonal_of(self.system.Q, len(v), v.dtype)) * v)

    @property
    def _metric(self) -> Vector:
        diagonal = diagonal_of(self.system.Q, len(self.weights), self.weights.dtype)
        return jnp.max(jnp.abs(diagonal)) * self.weights**2

    def extent(self, v: Vector) -> Array:
        """`energy_scale`, but counting the coordinates that carry no energy too."""
        return dot(v, self._metric * v)

    def magnifier(self, first: Vector) -> Callable[[Vector, Array], Array]:
        """For a basis from the unit vector `first`: (remainder, its Q-norm) -> a factor ≥ 1.

        Near the kernel of Q, a vector's size and its error exceed their Q-norms by this factor.
        """
        metric = self._metric
        usual = 16 * jnp.sqrt(nonzero(dot(first, metric * first)))

        def factor(w: Vector, beta: Array) -> Array:
            size = jnp.sqrt(dot(w, metric * w)) / nonzero(beta)
            return jnp.where(beta > 0, jnp.maximum(1, size / usual), 1)

        return factor

    def in_kernel(self, v: Vector, effort: Vector) -> Array:
        """Whether `effort` = Q v is no more than its own rounding error."""
        diagonal = diagonal_of(self.system.Q, len(v), v.dtype)
        dual = dot(effort, effort / nonzero(jnp.abs(diagonal)))
        return dual <= (8 * epsilon(v)) ** 2 * self.energy_scale(v)

    def has_negative_energy(self, v: Vector) -> Array:
        """Whether `v` shows Q to be indefinite, which the checks of a large Q can miss."""
        return dot(v, self.effort(v)) < -(epsilon(v) ** 0.5) * self.energy_scale(v)

    def input_values(self, times: Float[Array, "s *lanes"]) -> Inputs:
        if self.inputs is None:
            return None
        if self.interval is not None and isinstance(self.inputs, FromStart):
            values = self.inputs.values_in(self.interval, times)
        else:
            values = jax.vmap(self.inputs)(times.ravel())
        return jnp.moveaxis(values.reshape(*times.shape, -1), -1, 1)

    def evaluate(self, function: Callable[..., T], states: Stacked, *others: Array | None) -> T:
        """`function(system, y, *others)`, which gives vectors, at every stage in every lane."""
        arrays, static = eqx.partition(self.system, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        operands, layout = jax.tree.flatten((states, *others))

        def flat(*arguments: Array) -> T:
            system = eqx.combine(jax.tree.unflatten(structure, arguments[len(operands) :]), static)
            return function(system, *jax.tree.unflatten(layout, arguments[: len(operands)]))

        return stagewise(flat, operands, leaves, self.mapped)


def _mechanics(system: PoissonSystem) -> Mechanics:
    mechanics = system.mechanics()
    assert mechanics is not None
    return mechanics


def _scalar(t: Float[Array, "1"] | None) -> Float[Array, ""] | None:
    return None if t is None else t[0]
