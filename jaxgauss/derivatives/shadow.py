"""What adaptive steps must resolve for a derivative, besides the state.

At rest any step is exact for the state, and no long one is for its Jacobian. So the steps of a
derivative also follow a shadow: the derivative in one irregular direction of all that varies.
It excites the modes that the real derivative does, and lets those decay that do.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..arrays import epsilon, nonzero, probe
from ..dynamics import Dynamics, PerLane, Stacked, State
from ..integrate.adaptive import AdaptiveSteps
from ..integrate.estimate import Signs, signs_of, sizes_of
from ..integrate.problem import Plan, Problem
from ..solvers.base import Step
from .implicit import response

# A shadow below this fraction of the state is resolved only as well as that fraction is.
_FAINT = 1e-3
# A shadow may be this much less accurate than the state, whose tolerance has a margin.
_SLACK = 10
# In chaotic motion the shadow is scaled back once it outgrows the state by this factor.
_OUTGROWN = 1e6
# It is let go after holding this many steps in a row below `_CRAWL` of the run, while the state
# moved by less than `_STILL` of itself in each. A fast mode that decays takes about 50.
_PATIENCE, _CRAWL, _STILL = 200, 1e-4, 1e-3


class _Memory(NamedTuple):
    shadow: State
    holding: Int[Array, "*lanes"]


@dataclasses.dataclass(frozen=True)
class Shadow:
    """`model` holds the arrays of the system and the inputs that vary, and `direction` how."""

    model: Any
    direction: Any
    from_state: bool

    @classmethod
    def of(cls, problem: Problem, plan: Plan, varied: Any) -> "Shadow":
        model = lax.stop_gradient((varied.system, varied.inputs))
        leaves, structure = jax.tree.flatten(model)
        in_lanes = len(jax.tree.leaves(model[0])) * plan.mapped
        moves = [_direction(x, i, i < in_lanes) for i, x in enumerate(leaves)]
        return cls(model, jax.tree.unflatten(structure, moves), varied.y0 is not None)

    def start(self, dynamics: Dynamics, y: State) -> _Memory:
        shadow = jnp.zeros_like(y)
        if self.from_state:
            generic = jnp.expand_dims(probe(len(y), 7, y.dtype), range(1, y.ndim))
            shadow = generic / dynamics.weights * nonzero(dynamics.magnitude(y[None]))
        return _Memory(shadow, jnp.zeros(y.shape[1:], jnp.int32))

    def excess(
        self,
        control: AdaptiveSteps,
        memory: _Memory,
        step: Step,
        increments: Stacked,
        solved: Array,
        workspace: Any,
    ) -> tuple[PerLane, _Memory]:
        # The shift is as small as the step's error, so it has no say in the length of a step.
        step = dataclasses.replace(step, shift=None)
        dynamics, free = step.dynamics, memory.holding >= _PATIENCE

        def at(model: Any, y: State) -> Step:
            system, inputs = eqx.combine(model, (dynamics.system, dynamics.inputs))
            moved = dataclasses.replace(dynamics, system=system, inputs=inputs)
            return dataclasses.replace(step, dynamics=moved, y=y)

        def sweep(*x: Any) -> Stacked:
            return at(*x).sweep(increments)

        point, direction = (self.model, step.y), (self.direction, memory.shadow)
        pushed = jnp.where(solved & ~free, jax.jvp(sweep, point, direction)[1], 0)
        moved = response(step, increments, workspace, pushed)
        own, found = jax.jvp(
            lambda model, y, x: signs_of(at(model, y), x), (*point, increments), (*direction, moved)
        )
        table = sizes_of(dynamics, jnp.concatenate([own[:1], own[1:2] - own[:1], found]))
        state, motion, sizes = table[0], table[1], Signs(*table[2:])
        size = jnp.maximum(jnp.maximum(sizes.start, sizes.end), _FAINT * state)
        excess = jnp.where(free, 0, control.excess(step, sizes, _SLACK * size, True)[0])

        # A mode that the state does not feel, and that is thousands of times faster than its
        # motion, would take the derivative thousands of times as long as the solve.
        still = (motion[0] < _STILL * state[0]) & (motion[0] > epsilon(state) ** 0.75 * state[0])
        holds = still & (excess > _FAINT) & (jnp.abs(step.h) < _CRAWL * control.duration)
        outgrown = (sizes.end[0] > _OUTGROWN * state[0]) & (state[0] > 0)
        shadow = jnp.where(free, 0, found[1] * jnp.where(outgrown, _FAINT, 1))
        return excess, _Memory(shadow, jnp.where(holds | free, memory.holding + ~free, 0))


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
