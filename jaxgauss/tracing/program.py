"""A traced function as a flat list of operations, apart from the numbers that it holds.

Only this module and its helper, `nested.py`, read JAX's jaxprs.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.sharding import NamedSharding

from .internals import is_traced, without_varying_checks
from .modes import usual_modes
from .nested import bind, without_mesh

# A zero that one of these uses is a parameter. Any other is structure, such as an entry of a
# matrix, and stays in the program so that products with it can be left out.
_ARITHMETIC = frozenset("add sub mul div pow max min lt le gt ge eq ne select_n".split())
# A program may run on another mesh than it was traced on, so these are left out.
_PLACING = frozenset("pvary reshard sharding_constraint".split())


class Fixed(NamedTuple):
    """An operand that is part of the program: an integer, a truth value or a structural zero."""

    value: Any
    dtype: np.dtype

    @property
    def scalar(self) -> np.generic:
        return self.dtype.type(self.value)


# Other operands are slots: the constants count down from -1, all else up from 0.
Operand = int | Fixed


class Operation(NamedTuple):
    """Its results fill the next slots. A `cond` has its `branches` as programs."""

    primitive: Any
    params: dict[str, Any]
    operands: tuple[Operand, ...]
    results: tuple[jax.ShapeDtypeStruct, ...]
    branches: tuple["Program", ...] = ()

    @property
    def name(self) -> str:
        return self.primitive.name

    def apply(self, operands: Sequence[Any], constants: Sequence[Any] = ()) -> list[Any]:
        if self.branches:
            branches = [functools.partial(x.run, constants) for x in self.branches]
            return lax.switch(operands[0], branches, operands[1:])
        return bind(self.primitive, self.params, operands)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """Two programs are equal if they compute the same from the same constants and arguments.

    `axes` are the names of the enclosing `vmap` or mesh axes that it communicates over.
    """

    arguments: tuple[tuple[tuple[int, ...], np.dtype], ...]
    operations: tuple[Operation, ...]
    outputs: tuple[Operand, ...]
    key: Hashable
    axes: frozenset

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def run(
        self,
        constants: Sequence[Any],
        arguments: Sequence[Any],
        apply: Callable[[Operation, list[Any], Sequence[Any]], list[Any]] = Operation.apply,
    ) -> list[Any]:
        """The outputs. `apply(operation, operands, constants)` carries out each operation."""
        slots = list(arguments)

        def read(x: Operand) -> Any:
            return x.scalar if isinstance(x, Fixed) else constants[~x] if x < 0 else slots[x]

        for operation in self.operations:
            slots += apply(operation, [read(x) for x in operation.operands], constants)
        return [read(x) for x in self.outputs]


def _shape(variable: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def _parts(traced: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants. JAX 0.10 wraps the one in the other."""
    return getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())


def _snapshot(value: Any, dtype: Any) -> Any:
    return value if isinstance(value, jax.Array) else np.array(value, dtype)


def _fingerprint(value: Any, rules: bool) -> Hashable:
    """A parameter of an operation. The numbers in a nested loop stay in its fingerprint."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        constants: list[Any] = []
        key = _flatten(value, constants, rules).key
        return key, *(_fingerprint(x, rules) for x in constants)
    if isinstance(value, tuple | list):
        return tuple(_fingerprint(x, rules) for x in value)
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        return value.shape, value.dtype, np.asarray(value).tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _describe(equation: Any, operation: Operation, rules: bool) -> Hashable:
    if operation.branches:
        return tuple(x.key for x in operation.branches)
    if not operation.name.startswith("custom_") or "call_jaxpr" not in operation.params:
        return tuple((k, _fingerprint(v, rules)) for k, v in operation.params.items())
    # A custom derivative is a new Python object in every trace, so it is known by its own trace.
    value = _fingerprint(operation.params["call_jaxpr"], rules)
    if not rules:
        return value

    def gradient(*operands: Any) -> Any:
        floats = [i for i, x in enumerate(operands) if jnp.issubdtype(x.dtype, jnp.inexact)]
        moved = [i for i in floats if i >= operation.params.get("num_consts", 0)]

        def call(changed: dict[int, Any]) -> list[Any]:
            results = operation.apply([changed.get(i, x) for i, x in enumerate(operands)])
            return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

        results, pull_back = jax.vjp(call, {i: operands[i] for i in moved})
        return pull_back(results)

    return value, _fingerprint(jax.make_jaxpr(gradient)(*map(_shape, equation.invars)), False)


def axis_of(effect: Any) -> Any:
    """The name of the axis if this is the effect of a collective, and otherwise None."""
    return effect.name if type(effect).__name__ == "NamedAxisEffect" else None


def _replay(traced: Any) -> Callable[[Sequence[Any]], list[Any]]:
    constants: list[Any] = []
    return functools.partial(_flatten(traced, constants, rules=False).run, constants)


def _flatten(traced: Any, constants: list[Any], rules: bool) -> Program:
    operations: list[Operation] = []
    arguments = tuple((x.aval.shape, x.aval.dtype) for x in _parts(traced)[0].invars)
    key: list[Hashable] = [arguments]
    count = len(arguments)

    def lift(value: Any, dtype: Any) -> int:
        constants.append(_snapshot(value, dtype))
        return -len(constants)

    def inline(traced: Any, operands: Sequence[Operand]) -> list[Operand]:
        nonlocal count
        jaxpr, values = _parts(traced)
        lifted = [lift(x, v.aval.dtype) for v, x in zip(jaxpr.constvars, values, strict=True)]
        slots = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*lifted, *operands], strict=True))

        def read(variable: Any, user: str = "") -> Operand:
            operand = slots[variable] if not isinstance(variable, Literal) else literal(variable)
            if isinstance(operand, Fixed) and user in _ARITHMETIC and operand.dtype.kind == "f":
                return lift(*operand)
            return operand

        def literal(variable: Any) -> Operand:
            value = np.asarray(variable.val, variable.aval.dtype)
            if value.ndim or (jnp.issubdtype(value.dtype, jnp.inexact) and value != 0):
                return lift(value, value.dtype)
            return Fixed(value.item(), value.dtype)

        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            inputs = tuple(read(x, name) for x in equation.invars)
            if name == "jit":
                results: Sequence[Operand] = inline(params["jaxpr"], inputs)
            elif name in _PLACING:
                results = inputs
            elif (portable := without_mesh(equation, _replay)) is not None:
                results = inline(portable, inputs)
            else:
                params = {k: None if isinstance(v, NamedSharding) else v for k, v in params.items()}
                choices = params["branches"] if name == "cond" else ()
                plain = params.get("branches_platforms") is None
                branches = tuple(_flatten(x, constants, rules) for x in choices if plain)
                shapes = tuple(map(_shape, equation.outvars))
                operations.append(Operation(equation.primitive, params, inputs, shapes, branches))
                key.append((equation.primitive, inputs, _describe(equation, operations[-1], rules)))
                results = range(count, count := count + len(shapes))
            slots.update(zip(equation.outvars, results, strict=True))
        return [read(x) for x in jaxpr.outvars]

    outputs = tuple(inline(traced, range(count)))
    axes = frozenset(map(axis_of, traced.effects)) - {None}
    return Program(arguments, tuple(operations), outputs, (*key, outputs), axes)


def trace(function: Callable[..., Any], *examples: Any) -> tuple[Program, list[Any], Any]:
    """The program of `function` as it is now, its constants, and the shapes of its result."""

    def read() -> tuple[Program, list[Any], Any]:
        # JAX would reuse the trace of a function that it has seen, whatever that now reads.
        traced, result = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*examples)
        constants: list[Any] = []
        return _flatten(traced, constants, rules=True), constants, result

    # This trace compiles nothing, so a guard against compiling again need not see it.
    with usual_modes(), jax.no_tracing(False):
        return without_varying_checks(read)
