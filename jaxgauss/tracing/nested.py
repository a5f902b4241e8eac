"""Operations with code inside them, traced again without the mesh that their types name.

A user's function is traced on the user's mesh, but runs where the axes have another type. A simple
operation adapts to its operands. A loop, or a function with a custom derivative, would not.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params
from jax.sharding import use_abstract_mesh

from .internals import NO_MESH, without_varying_checks
from .modes import usual_modes

# From a jaxpr to a function of a list of arrays on any mesh.
Replay = Callable[[Any], Callable[[Sequence[Any]], list[Any]]]


def bind(primitive: Any, params: dict[str, Any], operands: Sequence[Any]) -> list[Any]:
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


def _traced_on(mesh: Any, function: Callable[[list[Any]], Any], types: Sequence[Any]) -> Any:
    if mesh.empty:
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    with usual_modes(), use_abstract_mesh(NO_MESH), use_abstract_mesh(mesh):
        return without_varying_checks(lambda: jax.make_jaxpr(lambda *x: function(list(x)))(*types))


def _parameter(value: Any, replay: Replay) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        types = [x.aval for x in getattr(value, "jaxpr", value).invars]
        traced = _traced_on(NO_MESH, replay(value), types)
        return traced if isinstance(value, ClosedJaxpr) else traced.jaxpr
    if isinstance(value, tuple) and any(isinstance(x, Jaxpr | ClosedJaxpr) for x in value):
        return getattr(value, "_make", tuple)([_parameter(x, replay) for x in value])
    return value


def _floats(values: Sequence[Any]) -> list[Any]:
    return [x for x in values if jnp.issubdtype(x.dtype, jnp.inexact)]


def _among(floats: Sequence[Any], like: Sequence[Any], other: Callable[[Any], Any]) -> list[Any]:
    """`floats` in the places of those in `like`, and `other(x)` for the rest."""
    remaining = iter(floats)
    return [next(remaining) if _floats([x]) else other(x) for x in like]


def _custom(equation: Any, mesh: Any, replay: Replay) -> Callable[..., list[Any]]:
    """The function, with its rule. That may call it again, so it is traced only when needed."""
    inputs, outputs = ([x.aval for x in side] for side in (equation.invars, equation.outvars))
    count, body = len(inputs), replay(equation.params["call_jaxpr"])

    def original(operands: list[Any]) -> Callable[..., list[Any]]:
        return lambda *moved: _floats(
            bind(equation.primitive, equation.params, _among(moved, operands, lambda x: x))
        )

    def pushed(x: list[Any]) -> Any:
        return jax.jvp(original(x[:count]), _floats(x[:count]), x[count:])[1]

    def pulled(x: list[Any]) -> Any:
        return jax.vjp(original(x[:count]), *_floats(x[:count]))[1](x[count:])

    # JAX keeps the trace of a rule, with the mesh that was set when it was first needed.
    def tangent(operands: Sequence[Any], changes: Sequence[Any]) -> tuple[list, list]:
        rule = replay(_traced_on(mesh, pushed, [*inputs, *_floats(inputs)]))
        with use_abstract_mesh(NO_MESH):
            values, found = forward(*operands), rule([*operands, *_floats(changes)])
        return values, _among(found, outputs, lambda x: np.zeros(x.shape, jax.dtypes.float0))

    def saving(*operands: Any) -> tuple[list, tuple]:
        with use_abstract_mesh(NO_MESH):
            return reverse(*operands), operands

    def cotangent(operands: Sequence[Any], changes: Sequence[Any]) -> tuple:
        rule = replay(_traced_on(mesh, pulled, [*inputs, *_floats(outputs)]))
        with use_abstract_mesh(NO_MESH):
            return tuple(_among(rule([*operands, *_floats(changes)]), inputs, lambda _: None))

    forward, reverse = jax.custom_jvp(lambda *x: body(x)), jax.custom_vjp(lambda *x: body(x))
    forward.defjvp(tangent)
    reverse.defvjp(saving, cotangent)
    return forward if equation.primitive.name == "custom_jvp_call" else reverse


def without_mesh(equation: Any, replay: Replay) -> Any:
    """A jaxpr that does what `equation` does; or None if that can already run on any mesh."""
    meshes = (x.aval.sharding.mesh for x in (*equation.invars, *equation.outvars))
    mesh, name = next((x for x in meshes if not x.empty), None), equation.primitive.name
    if mesh is None or name == "shard_map" or not list(jaxprs_in_params(equation.params)):
        return None

    def function(operands: list[Any]) -> list[Any]:
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return _custom(equation, mesh, replay)(*operands)
        params = {key: _parameter(value, replay) for key, value in equation.params.items()}
        return bind(equation.primitive, params, operands)

    return _traced_on(NO_MESH, function, [x.aval for x in equation.invars])
