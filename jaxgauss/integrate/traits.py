"""What the trace of a model shows, and the order of adaptive steps that follows from it."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..operators.base import Operator, Vector
from ..operators.inverse import Inverse
from ..signals import is_sampled
from ..solvers.modal import has_modes
from ..system.energies import halves
from ..system.equations import effort_at, slope_at
from ..system.parts import is_timed
from ..system.poisson import PoissonSystem
from ..tracing.dependence import Dependence, cost, dependence
from ..tracing.program import trace
from ..tracing.stagewise import TINY, has_short_rows

# Up to this cost of the model, a step's own overhead is the larger part, so few long steps pay.
_CHEAP = 2000
# So many times at which steps must end are taken to be closer than steps of high order would be.
_MANY_STOPS = 64
# Beyond this cost for each entry of the state, as in a network, the model is nearly all the work.
_DEAR = 2000
# A sparse K of this size is mostly a fine grid. Its shortest waves limit steps of any order.
_GRID = 512
# The stages of a field of this size fill the caches, and soon the memory.
_LARGE_FIELD = 2**16
# So many saved times of a small system are read, to round-off, from long steps of this order.
_MANY_TIMES, _EXACT_READING_ORDER = 128, 24


@dataclasses.dataclass(frozen=True)
class Traits:
    """Part of the key of a compiled program.

    Attributes:
        second_order: Whether q' is linear in p alone, so that sweeps need only the forces.
        may_pulse: Whether something may jump or pulse in time, other than at a breakpoint.
        cost: That of one evaluation of the slope, in additions.
        stages_last: Whether that is vectorised over the stages: see `tracing/stagewise.py`.
    """

    second_order: bool = False
    may_pulse: bool = False
    cost: int = 0
    stages_last: bool = False

    @classmethod
    def of(
        cls, system: PoissonSystem, inputs: Callable[[Array], Array] | None, y: Vector
    ) -> "Traits":
        t, mechanics = jax.ShapeDtypeStruct((), y.dtype), system.mechanics()
        may_pulse = False
        if inputs is not None and not is_sampled(inputs):
            may_pulse = dependence(*trace(inputs, t)[:2], 0)[0] == Dependence.ANY
        if system.is_linear:
            return cls(False, may_pulse, len(y))
        u = None if inputs is None else jax.eval_shape(lambda t: inputs(t), t)
        if mechanics is None or system.H is None:

            def slope(t: Array, y: Vector, u: Array | None) -> Vector:
                return slope_at(system, y, effort_at(system, y, t), u, t)

            program, constants, _ = trace(slope, t, y, u)
            second_order = False
        else:

            def rates(t: Array, q: Vector, p: Vector, u: Array | None) -> tuple[Vector, Vector]:
                return mechanics.velocity(q, p, t), mechanics.force(q, p, u, t)

            program, constants, _ = trace(rates, t, *jax.eval_shape(halves, y), u)
            on_t, on_q, on_p = (dependence(program, constants, i)[0] for i in range(3))
            is_linear = on_p <= Dependence.AFFINE or mechanics.inverse_mass is not None
            second_order = is_linear and max(on_t, on_q) == Dependence.NONE
        if is_timed(system):
            may_pulse |= Dependence.ANY in dependence(program, constants, 0)
        return cls(second_order, bool(may_pulse), cost(program, constants), has_short_rows(program))

    @property
    def is_cheap(self) -> bool:
        return self.cost <= _CHEAP

    def order(self, system: PoissonSystem, y: Vector, times: int, stops: int, closes: bool) -> int:
        """For so many saved `times` and `stops`; and for steps that close the energy, or not.

        `rtol` has no say, so that a new one compiles nothing.
        """
        mechanics = system.mechanics()
        is_grid = isinstance(mechanics and mechanics.stiffness, Operator) and len(y) >= _GRID
        if mechanics and closes and is_grid and y.dtype != jnp.float32 and not has_modes(system):
            # A mass that takes a solve is that of finite elements, whose steps need factors.
            return 8 if isinstance(mechanics.inverse_mass, Inverse) else 6
        if y.dtype == jnp.float32 or stops >= _MANY_STOPS:
            return 8
        if has_modes(system):
            return 8 if len(y) >= _LARGE_FIELD else 12
        if not closes:
            return _EXACT_READING_ORDER if times > _MANY_TIMES and len(y) <= TINY else 16
        if self.cost >= _DEAR * len(y):
            return 10
        # Eight stages fill a vector instruction.
        return 16 if self.is_cheap or self.stages_last else 12
