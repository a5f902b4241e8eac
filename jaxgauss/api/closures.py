"""What happens to a model at every call, before anything is compiled.

Its functions are captured as they are now, and its known values are checked.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, PyTree

from ..arrays import is_known, number_array, on_device, on_host, real_array
from ..events.event import Event
from ..operators.base import MatrixFree, Operator, Vector
from ..operators.complex import from_parts, to_parts
from ..operators.convert import Foreign
from ..signals import FromStart, Signal
from ..system import PoissonSystem, Timed, apply_at
from ..system.constraints import Constraints, as_vector
from ..system.energies import Friction, Hamiltonian, Loads, MechanicalEnergy, OfHalves, halves
from ..system.equations import energy_at
from ..system.forces import WithForce, blaming
from ..system.mechanics import acts_on_momenta
from ..system.pairing import on_vectors
from ..system.parts import constant_operators, has_complex_operators
from ..system.shapes import Shapes, as_tree
from ..system.terms import Controlled, Term, Time, as_scalar, timed_like, untimed, value_at
from ..tracing.capture import ORDERS, Pure, capture
from ..tracing.internals import is_transformed
from .arguments import Inputs, Options
from .consistency import check_method
from .known import check_known

# The names and arguments of the user's functions inside those that the library builds.
_AS_WRITTEN: dict[type, tuple[str, str]] = {
    Hamiltonian: ("`H`", "q, p"),
    MechanicalEnergy: ("`M` or `V`", "q"),
    Friction: ("`C`", "q, v"),
    Loads: ("`B`", "q"),
}
_INPUTS_ADVICE = (
    "`inputs` must be a function of the time alone. For samples, use `sampled(times, values)`. "
    "For feedback from the state, give the system a `force`."
)


class Product(eqx.Module):
    """A captured J, R or G. `function` takes the time if it is timed, the state, and a vector."""

    function: Callable[..., Vector]
    on_momenta: bool = eqx.field(static=True, default=False)

    def __call__(self, *place: Array) -> MatrixFree:
        return MatrixFree(lambda v: self.function(*place, v))


class _TurnsComplex(Exception):
    """A function gave a complex result, so the state is complex although `y0` is not."""


def _blaming_term(term: object, name: str) -> contextlib.AbstractContextManager[None]:
    if isinstance(joined := untimed(term), WithForce):  # Its force has been traced already.
        term = joined.G
    is_timed = isinstance(term, Timed)
    call = "" if name == "H" else "(t, y)" if is_timed else "(y)"
    name, arguments = _AS_WRITTEN.get(type(untimed(term)), (f"`{name}{call}`", "y"))
    if is_timed:
        return blaming(name, f"Inside `Timed`, its arguments are (t, {arguments}).")
    return blaming(
        name,
        f"It must be a function of the state alone, with the arguments ({arguments}); for one of "
        f"the time too, wrap it as `Timed(lambda t, {arguments}: ...)`.",
    )


def _hides_values(term: object) -> bool:
    leaves = jax.tree.leaves(term, is_leaf=lambda x: isinstance(x, MatrixFree | Foreign))
    return isinstance(term, Operator) and not all(map(eqx.is_array, leaves))


def _is_pure(function: object) -> bool:
    """Whether it reads only its leaves, as the functions of the built-in models do."""
    if not isinstance(function, MechanicalEnergy):
        return isinstance(function, Pure | None)
    hides = _hides_values(function.inverse) or _hides_values(function.K)
    return _is_pure(function.mass) and _is_pure(function.V) and not hides


def _working_dtype(system: PoissonSystem, y0: Array) -> np.dtype:
    """The real type with the wider of the precisions of `y0` and of the constant operators."""
    arrays = [y0, *filter(eqx.is_inexact_array, jax.tree.leaves(constant_operators(system)))]
    widest = max((jnp.finfo(x.dtype).dtype for x in arrays), key=lambda x: x.itemsize)
    return np.dtype(jax.dtypes.canonicalize_dtype(widest))


@dataclasses.dataclass(frozen=True)
class _Closer:
    """Captures functions so that they take and give real vectors in the working precision."""

    shapes: Shapes
    dtype: np.dtype
    clock: np.dtype
    is_complex: bool

    @property
    def size(self) -> int:
        return self.shapes.size

    @property
    def _state(self) -> jax.ShapeDtypeStruct:
        """The vector that the user's terms take, which may be complex."""
        dtype = np.promote_types(self.dtype, np.complex64) if self.is_complex else self.dtype
        return jax.ShapeDtypeStruct((self.size,), dtype)

    def _vector(self, size: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((size * (1 + self.is_complex),), self.dtype)

    def _inward(self, x: Vector) -> Array:
        return from_parts(x) if self.is_complex else x

    def _outward(self, x: Array) -> Vector:
        if jnp.iscomplexobj(x) and not self.is_complex:
            raise _TurnsComplex
        return (to_parts(x) if self.is_complex else x).astype(self.dtype)

    def _captured(
        self, term: object, name: str, function: Callable[..., Array], *state: jax.ShapeDtypeStruct
    ) -> Callable[..., Array]:
        """`function(t, *state)`, which stands for `term`. It keeps `t` only if that is `Timed`."""
        with _blaming_term(term, name):
            if isinstance(term, Timed):
                return FromStart(capture(function, jax.ShapeDtypeStruct((), self.clock), *state))
            return capture(lambda *x: function(None, *x), *state)

    def inputs(self, inputs: Inputs) -> tuple[Inputs, int]:
        """The function, and the number of values that it gives."""
        if isinstance(inputs, Signal) and not (
            self.is_complex or jnp.iscomplexobj(inputs.coefficients)
        ):
            return inputs, math.prod(inputs.coefficients.shape[2:])
        counts = []

        def values(t: Array) -> Array:
            u = input_at(inputs, t)
            counts.append(len(u))
            return self._outward(u)

        # A solve differentiates its inputs only if it is itself differentiated.
        orders = ORDERS if is_transformed() else 0
        return capture(values, jax.ShapeDtypeStruct((), self.clock), orders=orders), counts[0]

    def operator(self, term: Term, name: str, columns: int) -> Term:
        y, v = self._vector(self.size), self._vector(columns)

        def product(t: Time, y: Vector, v: Vector) -> Vector:
            return self._outward(apply_at(term, name, self._inward(y), self._inward(v), t))

        if _hides_values(term):
            return MatrixFree(capture(lambda v: product(None, jnp.zeros_like(y), v), v))
        if not callable(term) or (_is_pure(term) and not self.is_complex):
            return term
        function = self._captured(term, name, product, y, v)
        return timed_like(Product(function, acts_on_momenta(term)), term)

    def energy(self, system: PoissonSystem) -> Callable | None:
        H, y = untimed(system.H), self._vector(self.size)
        if isinstance(H, OfHalves) and self.is_complex:
            raise ValueError(
                "The state is complex, but that of a mechanical system must be real. For a complex "
                "field, use `PoissonSystem(J, Q, H=...)`."
            )
        if H is None or (_is_pure(system.H) and not self.is_complex):
            return system.H

        def closed(function: Callable[..., Array], *state: jax.ShapeDtypeStruct) -> Callable:
            def value(*x: Array) -> Array:
                return function(*x).astype(self.dtype)

            return timed_like(self._captured(system.H, "H", value, *state), system.H)

        if not isinstance(H, OfHalves):
            return closed(lambda t, y: energy_at(system._with(Q=None), self._inward(y), t), y)
        # The parts stay apart, so that steps can tell positions from momenta.
        half = jax.eval_shape(halves, y)[0]
        if isinstance(H, MechanicalEnergy) and H.V is not None and H.mass is None:
            if _is_pure(dataclasses.replace(H, V=None)):
                V = closed(lambda t, q, V=H.V: as_scalar(value_at(V, "V", t, q), "V"), half)
                return timed_like(dataclasses.replace(H, V=V), system.H)
        return timed_like(Hamiltonian(closed(H.at, half, half)), system.H)

    def event(self, event: Event) -> Event:
        example = jax.ShapeDtypeStruct((), self.clock), self._vector(self.size)

        def state(y: Vector) -> PyTree:
            return self.shapes.unpack(self._inward(y))

        def condition(t: Array, y: Vector) -> Array:
            return as_scalar(event.condition(t, state(y)), "condition").astype(self.dtype)

        def reset(t: Array, y: Vector) -> Vector:
            assert event.reset is not None
            return self._outward(self.shapes.pack(event.reset(t, state(y)), "reset(t, y)"))

        with blaming("An event's `condition` or `reset`", "Its arguments are (t, y)."):
            jump = None if event.reset is None else FromStart(capture(reset, *example))
            return event._with(FromStart(capture(condition, *example)), jump)

    def kept(self, system: PoissonSystem, invariants: Callable | None) -> PoissonSystem:
        """With its constraints and these invariants."""
        y, g = self._vector(self.size), system.constraints
        if g is not None:
            with blaming("`constraints`", "Its argument is q."):
                half = jax.eval_shape(halves, y)[0]
                g = Constraints(capture(lambda q, g=g: g(q).astype(self.dtype), half))
        if invariants is None:
            return system._with(constraints=g)

        def values(y: Vector) -> Vector:
            found = invariants(self.shapes.unpack(self._inward(y)))
            return as_vector(found, "invariants").astype(self.dtype)

        with blaming("`invariants`", "Its argument is the state."):
            captured = capture(values, y)
        # The solvers and routes of a quadratic energy would make no moves.
        H = capture(lambda y: jnp.zeros((), y.dtype), y) if system.H is None else system.H
        return system._with(H=H, constraints=g, invariants=captured)

    def readout(self, sensors: Callable[[PyTree], PyTree]) -> Callable[[Array], PyTree]:
        def read(y: Array) -> PyTree:
            return as_tree(sensors(self.shapes.unpack(y)), "sensors(y)")

        with blaming("`sensors`", "Its argument is the state."):
            return capture(read, self._state)

    def model(
        self, system: PoissonSystem, inputs: Inputs | None
    ) -> tuple[PoissonSystem, Inputs | None, int]:
        # H comes first: a damping C(q, v) calls it, and would be blamed for its faults.
        J, G, H, count = system.J, None, self.energy(system), 0
        if isinstance(J, Controlled):
            J, inputs = J.drift if inputs is None else _driven(J, inputs), None
        loads: Any = None if inputs is None else system.G
        if system.force is not None:
            on_momenta = acts_on_momenta(loads) and acts_on_momenta(system.force)
            loads = WithForce(loads, system.force, on_momenta).as_term(self._state)
            inputs = _and_one(inputs)
        if inputs is not None:
            inputs, count = self.inputs(inputs)
            G = self.operator(loads, "G", count)
        square = {"J": J, "Q": system.Q, "R": system.R}
        terms = {name: self.operator(term, name, self.size) for name, term in square.items()}
        return system._with(**terms, G=G, H=H, force=None), inputs, count * (1 + self.is_complex)


def input_at(inputs: Inputs, t: Array) -> Array:
    with blaming("`inputs`", _INPUTS_ADVICE):
        u = jnp.atleast_1d(number_array(inputs(t), "inputs(t)"))
    if u.ndim != 1:
        raise ValueError(f"`inputs` must return a number or a 1-D array; got shape {u.shape}.")
    return u


def _and_one(inputs: Inputs | None) -> Inputs:
    """The inputs, and then the 1 that drives a `force`. A signal stays one, as that is faster."""
    if inputs is None:
        return lambda t: jnp.ones_like(t)
    if not isinstance(inputs, Signal):
        return lambda t: jnp.append(input_at(inputs, t), 1)
    table, xp = on_host(inputs.coefficients)
    table = table.reshape(*table.shape[:2], -1)
    one = xp.zeros_like(table[..., :1]) + (np.arange(len(table)) == 0)[:, None, None]
    return dataclasses.replace(inputs, coefficients=on_device(xp.concatenate([table, one], -1)))


def _driven(J: Controlled, inputs: Inputs) -> Timed:
    return Timed(lambda t, y: MatrixFree(lambda v: J.times(input_at(inputs, t), v)))


def closed(
    system: PoissonSystem, y0: Any, options: Options, dtype: DTypeLike | None = None
) -> tuple[PoissonSystem, Array, Options]:
    """The arguments of a compiled solve. `y0` is returned as it is, and may be a mere shape.

    Raises at once for a known value that is wrong, if the options say to throw.
    """
    shapes, inputs = options.shapes or Shapes.flat(y0.shape[0]), options.inputs
    system = on_vectors(system, shapes, "y" if options.single_step else "y0")
    if inputs is not None and system.G is None and not isinstance(system.J, Controlled):
        raise ValueError(
            "`inputs` was given, but the system has no `G` to apply it through. Give the system "
            "a `G` (`B` for `from_second_order`, `forced` for a chain), or leave `inputs` out."
        )
    dtype = _working_dtype(system, y0) if dtype is None else np.dtype(dtype)
    times = jax.dtypes.canonicalize_dtype(float) if options.ts is None else options.ts.dtype
    is_complex = y0.dtype.kind == "c" or has_complex_operators(system)
    closer = _Closer(shapes, dtype, np.promote_types(times, dtype), is_complex)
    try:
        model, function, count = closer.model(system, inputs)
    except _TurnsComplex:
        closer = dataclasses.replace(closer, is_complex=True)
        model, function, count = closer.model(system, inputs)

    if system.constraints is not None or options.invariants is not None:
        check_method(options)
        model = closer.kept(model, options.invariants)
    requirements = (*system.requirements, *getattr(inputs, "requirements", ()))
    options = dataclasses.replace(options, dtype=dtype, is_complex=closer.is_complex)
    checked, fault = check_known(system._with(requirements=requirements), y0, options)
    if fault is not None and options.throw:
        raise ValueError(fault)
    breakpoints, is_controlled = None, isinstance(system.J, Controlled)
    # A signal that has become part of a `Controlled` J is found there, and must not count twice.
    if hasattr(inputs, "breakpoints") and not (is_controlled and isinstance(inputs, Signal)):
        breakpoints = real_array(inputs.breakpoints, "inputs.breakpoints")
    is_held = is_controlled and isinstance(inputs, Signal) and system.force is None
    is_held = is_held and len(inputs.coefficients) == 1
    options = dataclasses.replace(
        options,
        inputs=function,
        invariants=None,
        events=tuple(map(closer.event, options.events)),
        readout=None if options.readout is None else closer.readout(options.readout),
        breakpoints=breakpoints,
        checked=checked,
        fault=fault,
        input_count=count,
        held_samples=len(inputs.breakpoints) if is_held else 0,
    )
    unknown = tuple(x for x in requirements if not is_known(x.holds))
    return model._with(requirements=unknown), y0, options
