"""What adaptive steps must resolve for a derivative, besides the state.

At rest any step is exact for the state, and no long one is for its Jacobian. So the steps of a
derivative also follow a shadow. In forward mode that is the tangent itself. Otherwise it is the
derivative in one irregular direction of all that varies, which excites the modes that the real
derivative does, and lets those decay that do.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..arrays import epsilon, nonzero, probe
from ..dynamics import Model
from ..integrate.adaptive import AdaptiveSteps
from ..integrate.curve import Curve
from ..integrate.estimate import Review, Signs
from ..integrate.norm import first_scale
from ..integrate.problem import Problem
from ..integrate.stepping import Stepper
from ..integrate.work import Work
from ..operators.base import dot, largest
from ..operators.blocks import Canonical
from ..solvers.automatic import price
from ..solvers.base import Step
from ..stacked import Stacked, State, largest_entries
from .implicit import Linearised, residual

# A shadow below this fraction of the state is resolved only as well as that fraction is.
_FAINT = 1e-3
# A shadow may be this much less accurate than the state, whose tolerance has a margin.
SLACK = 10
# In chaotic motion the shadow is scaled back once it outgrows the state by this factor.
_OUTGROWN = 1e6
# It is let go after holding this many steps in a row below `_CRAWL` of the run, while the state
# moved by less than `_STILL` of itself in each. A fast mode that decays takes about 50.
_PATIENCE, _CRAWL, _STILL = 200, 1e-4, 1e-3
# A shadow that takes this many sweeps holds the step back, however small its error is.
_MANY_SWEEPS = 8
# An array of up to this many numbers is taken to hold parameters, and not a field.
_FEW_NUMBERS = 8


class _Following(NamedTuple):
    shadow: State
    work: Work
    # Not a scalar, which the loop would pack with those that all directions of a tangent share.
    holding: Int[Array, "1 *lanes"]


def with_model(step: Step, model: Model, y: State) -> Step:
    return dataclasses.replace(step, dynamics=step.dynamics.with_model(model), y=y)


@dataclasses.dataclass(frozen=True)
class Shadow:
    """`model` holds the arrays of the system and the inputs that vary, `direction` how, and `y0`
    how the start does. `strength` is the largest of these changes relative to what it changes.
    A shadow that `is_tangent` is never scaled back or dropped."""

    model: Model
    direction: Model
    y0: State
    strength: Array | float = 1.0
    is_tangent: bool = False

    @classmethod
    def irregular(cls, stepper: Stepper, varied: Problem) -> "Shadow":
        model, y = lax.stop_gradient(((varied.system, varied.inputs), stepper.problem.y0))
        leaves, structure = jax.tree.flatten(model)
        in_lanes = len(jax.tree.leaves(model[0])) * stepper.plan.mapped
        moves = [_direction(x, i, i < in_lanes) for i, x in enumerate(leaves)]
        y0 = irregular_state(first_scale(lax.stop_gradient(stepper.dynamics), y))
        return cls(model, jax.tree.unflatten(structure, moves), y0 * (varied.y0 is not None))

    def for_wave(self, stepper: Stepper, cotangents: Stacked) -> "Shadow":
        """One that holds only the modes that a gradient's `cotangents` do. In an irregular field
        it would hold all of the grid's."""
        y = lax.stop_gradient(stepper.problem.y0)
        blend = dot(probe(len(cotangents), 5, y.dtype), lax.stop_gradient(cotangents))
        if stepper.dynamics.system.mechanics() is not None:
            blend = Canonical(None).mv(blend)
        y0 = blend / nonzero(largest(abs(blend))) * nonzero(largest(abs(y)))
        direction = jax.tree.map(lambda x: x * (not is_field(x)), self.direction)
        return dataclasses.replace(self, direction=direction, y0=y0)

    @classmethod
    def tangent(cls, stepper: Stepper, varied: Problem, change: Problem) -> "Shadow":
        y, model = stepper.problem.y0, (varied.system, varied.inputs)
        direction = change.system, change.inputs
        y0 = jnp.zeros_like(y) if change.y0 is None else change.y0
        pairs = [(y0, y)] + list(zip(*map(jax.tree.leaves, (direction, model)), strict=True))
        shares = [
            jnp.max(abs(dx), initial=0) / nonzero(jnp.max(abs(x), initial=0)) for dx, x in pairs
        ]
        strength = functools.reduce(jnp.maximum, shares).astype(y.dtype)
        return cls(model, direction, y0, strength, True)

    def start(self, stepper: Stepper, y: State) -> _Following:
        return _Following(
            self.y0, jnp.zeros((2, *y.shape[1:]), y.dtype), jnp.zeros_like(y[:1], jnp.int32)
        )

    def follow(
        self,
        stepper: Stepper,
        seen: _Following,
        step: Step,
        increments: Stacked,
        review: Review,
        solved: Array,
        workspace: object,
    ) -> tuple[Float[Array, "3 *lanes"], _Following, Curve]:
        control, free = stepper.control, seen.holding[0] >= _PATIENCE
        assert isinstance(control, AdaptiveSteps)
        when_stiff = stepper.solver.when_stiff
        may_refine = step.fallback if when_stiff == "switches" else when_stiff == "copes"
        step = control.for_derivative(step, review.norm.scale)
        step = dataclasses.replace(step, written_out=bool(stepper.plan.directions))
        x = step.unknowns(jnp.where(solved, increments, 0))
        point, direction = (self.model, step.y), (self.direction, seen.shadow)
        pushed = jax.jvp(lambda *at: with_model(step, *at).sweeper()(x), point, direction)[1]
        pushed = jnp.where(solved & (self.is_tangent | ~free), pushed, 0)
        equations = Linearised(step, x, workspace)
        operator = jax.linearize(functools.partial(residual, step), x)[1]
        swept = equations.by_sweeps(operator, pushed)
        moved = equations.rescued(operator, pushed, swept, may_refine)

        def shown(model: Model, y: State, x: Stacked, work: Work) -> tuple[Stacked, Curve]:
            at = with_model(step, model, y)
            increments = at.increments(x)
            return control.estimator.signs(at, increments), Curve.of(
                at, increments, work, control.reads
            )

        (_, own), (signs, curve) = jax.jvp(
            shown, (*point, x, seen.work), (*direction, moved, seen.work)
        )
        ends = jnp.stack([own.end, own.end - own.y, curve.y, curve.end])
        state, motion, first, last, *sizes = lax.optimization_barrier(
            largest_entries(jnp.concatenate([ends, signs]), step.dynamics.weights)
        )
        size = SLACK * jnp.maximum(jnp.maximum(first, last), _FAINT * self.strength * state)
        # From rest, only the error itself has a size.
        size = nonzero(jnp.where(size > 0, size, sizes[0] + sizes[1]))
        relative = Signs.of([x[None] / size for x in sizes])
        estimate = control.estimator.estimate(
            step, relative, review.norm.grain, jnp.sqrt(control.rtol)
        )
        excess = control.error(estimate, review.allowed, True) / review.allowed
        excess = jnp.where(free, 0, excess)
        inside = jnp.where(free, 0, 4 * estimate.inside / control.rtol)
        cost = swept.sweeps + (~swept.converged & may_refine) * price(step)
        failed = ~jnp.isfinite(jnp.sum(0 * curve.end, axis=0))
        errors = jnp.stack([jnp.where(failed, jnp.inf, excess), inside, cost], dtype=x.dtype)

        # A mode that the state does not feel, and that is thousands of times faster than its
        # motion, would take the derivative thousands of times as long as the solve.
        still = (motion < _STILL * state) & (motion > epsilon(state) ** 0.75 * state)
        holds = still & ((excess > _FAINT) | (swept.sweeps > _MANY_SWEEPS))
        holds &= jnp.abs(step.h) < _CRAWL * control.duration
        shadow = curve.end
        if not self.is_tangent:
            outgrown = (last > _OUTGROWN * state) & (state > 0)
            shadow = jnp.where(free, 0, shadow * jnp.where(outgrown, _FAINT, 1))
        holding = jnp.where(holds | free, seen.holding + ~free, 0)
        return errors, _Following(shadow, seen.work + curve.done * self.is_tangent, holding), curve


def is_field(x: Array) -> bool:
    return x.size > _FEW_NUMBERS


def irregular_state(scale: State) -> State:
    return jnp.expand_dims(probe(len(scale), 7, scale.dtype), range(1, scale.ndim)) * nonzero(scale)


def _direction(x: Array, seed: int, in_lanes: bool) -> Array:
    """Each entry moves by about its own size; a zero by that of its neighbours, or by 1."""
    if jnp.iscomplexobj(x):
        return lax.complex(
            _direction(x.real, seed, in_lanes), _direction(x.imag, -seed - 1, in_lanes)
        )
    shape = x.shape[:-1] + (1,) if in_lanes else x.shape
    axes = range(x.ndim - in_lanes)
    typical = nonzero(jnp.max(jnp.abs(x), tuple(axes), keepdims=True, initial=0))
    generic = probe(x.size // x.shape[-1] if in_lanes else x.size, 8 + abs(seed), x.dtype)
    return generic.reshape(shape) * jnp.where(x == 0, typical, x)
