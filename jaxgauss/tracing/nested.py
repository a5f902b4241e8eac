"""Operations with code inside them, traced again without the mesh that their types name.

A user's function is traced on the user's mesh, but runs where the axes have another type. A simple
operation adapts to its operands. A loop, or a function with a custom derivative, would not.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params
from jax.flatten_util import ravel_pytree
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


def _jvp_from_vjp(function: Callable[..., Any], point: list[Any], changes: list[Any]) -> tuple:
    """Newton's method and the control of steps need a forward mode, which `custom_vjp` lacks."""
    values, pull_back = jax.vjp(function, *point)
    flat, unravel = ravel_pytree(values)
    try:
        return values, jax.vjp(pull_back, values)[1](tuple(changes))[0]
    except ValueError:  # A rule with a callback or a `while_loop` has no transpose.
        units = jnp.eye(flat.size, dtype=flat.dtype)
        rows = lax.map(lambda unit: ravel_pytree(pull_back(unravel(unit)))[0], units)
        return values, unravel(jnp.sum(rows * ravel_pytree(changes)[0], axis=1))


def _custom(equation: Any, mesh: Any, replay: Replay) -> Callable[..., list[Any]]:
    """The function, with its rule. That may call it again, so it is traced only when needed."""
    inputs, outputs = ([x.aval for x in side] for side in (equation.invars, equation.outvars))
    count, body = len(inputs), replay(equation.params["call_jaxpr"])
    closed = equation.params["num_consts"]

    def pushed(x: list[Any]) -> Any:
        """A rule covers the arguments, and not the constants that the function closes over."""
        constants, arguments, split = x[:closed], x[closed:count], count + len(_floats(x[:closed]))

        def by_rule(*moved: Any) -> list[Any]:
            operands = [*constants, *_among(moved, arguments, lambda x: x)]
            return _floats(bind(equation.primitive, equation.params, operands))

        def by_body(*moved: Any) -> list[Any]:
            return _floats(body([*_among(moved, constants, lambda x: x), *arguments]))

        jvp = jax.jvp if equation.primitive.name == "custom_jvp_call" else _jvp_from_vjp
        found = jvp(by_rule, _floats(arguments), x[split:])[1]
        if split == count:
            return found
        return list(map(jnp.add, found, jax.jvp(by_body, _floats(constants), x[count:split])[1]))

    # JAX keeps the trace of a rule, with the mesh that was set when it was first needed.
    def tangent(operands: Sequence[Any], changes: Sequence[Any]) -> tuple[list, list]:
        rule = replay(_traced_on(mesh, pushed, [*inputs, *_floats(inputs)]))
        with use_abstract_mesh(NO_MESH):
            values, found = forward(*operands), rule([*operands, *_floats(changes)])
        return values, _among(found, outputs, lambda x: np.zeros(x.shape, jax.dtypes.float0))

    forward = jax.custom_jvp(lambda *x: body(x))
    forward.defjvp(tangent)
    return forward


def without_mesh(equation: Any, replay: Replay) -> Any:
    """A jaxpr that does what `equation` does; or None if that suits any mesh and both modes."""
    meshes = (x.aval.sharding.mesh for x in (*equation.invars, *equation.outvars))
    mesh, name = next((x for x in meshes if not x.empty), NO_MESH), equation.primitive.name
    is_nested = name != "shard_map" and bool(list(jaxprs_in_params(equation.params)))
    if name != "custom_vjp_call" and (mesh.empty or not is_nested):
        return None

    def function(operands: list[Any]) -> list[Any]:
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return _custom(equation, mesh, replay)(*operands)
        params = {key: _parameter(value, replay) for key, value in equation.params.items()}
        return bind(equation.primitive, params, operands)

    return _traced_on(NO_MESH, function, [x.aval for x in equation.invars])
