"""What this library needs of JAX and Equinox that they do not promise to keep.

Such interfaces are otherwise used only to read jaxprs, in `program.py`, `nested.py` and
`portable.py`, and by `derivatives/primitive.py`.
"""

# Other modules import from here what they need.
# ruff: noqa: F401

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from equinox.internal import unvmap_any, unvmap_max
from equinox.internal._primitive import Flatten
from jax._src.ad_checkpoint import _trace_to_jaxpr
from jax._src.custom_derivatives import _closure_convert_for_avals
from jax._src.debugging import debug_effect, ordered_debug_effect
from jax._src.interpreters.partial_eval import convert_constvars_jaxpr, trace_to_jaxpr
from jax._src.linear_util import DebugInfo
from jax._src.pjit import _infer_params_cached
from jax._src.state.discharge import discharge_state
from jax.core import ShapedArray, Trace
from jax.extend.core import (
    JaxprEqn,
    Primitive,
    get_opaque_trace_state,
    set_current_trace,
    take_current_trace,
)
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import (
    AbstractMesh,
    ManualAxisType,
    NamedSharding,
    get_abstract_mesh,
    use_abstract_mesh,
)
from jaxtyping import Array, Float, Int

T = TypeVar("T")

NO_MESH = AbstractMesh((), ())
_ONE_DEVICE = AbstractMesh((1,), ("jaxgauss_unchecked",))
_NOT_TRANSFORMED = get_opaque_trace_state()
_FLOAT = ShapedArray((), np.dtype(np.float32))


def is_traced(value: object) -> bool:
    """Whether `value` stands for an array inside one of JAX's transformations."""
    return isinstance(value, jax.core.Tracer)


def is_transformed() -> bool:
    """Whether this call runs inside any of JAX's transformations."""
    return get_opaque_trace_state() != _NOT_TRANSFORMED


def forget_traces(is_stale: Callable[[DebugInfo], bool]) -> None:
    """Drop what JAX remembers of the functions whose traces are stale."""
    _closure_convert_for_avals.cache_clear()
    for cache in trace_to_jaxpr, _trace_to_jaxpr:
        for reference, _, arguments, _ in cache.cache_keys():
            infos = (x for x in arguments if type(x) is DebugInfo)
            if any(map(is_stale, infos)) and (function := reference()) is not None:
                cache.evict_weakref(function)
                _infer_params_cached.evict_weakref(function)


def varying_axes(x: Array) -> frozenset:
    """The axes of the enclosing `shard_map` along which `x` may differ between devices."""
    return jax.typeof(x).manual_axis_type.varying


def without_varying_checks(function: Callable[[], T]) -> T:
    """`function()`, traced as if the enclosing `shard_map` had `check_vma=False`.

    Only a `shard_map` can make that setting, so this opens an empty one and steps back out of it.
    """
    mesh, results = get_abstract_mesh(), []
    if not mesh.manual_axes:
        return function()
    with take_current_trace() as trace:
        pass

    def outside() -> tuple:
        with use_abstract_mesh(NO_MESH), use_abstract_mesh(mesh), set_current_trace(trace):
            results.append(function())
        return ()

    with use_abstract_mesh(NO_MESH):
        jax.eval_shape(
            jax.shard_map(outside, mesh=_ONE_DEVICE, in_specs=(), out_specs=(), check_vma=False)
        )
    return results.pop()


def as_varying(x: Array, axes: frozenset) -> Array:
    """`x` as it is on each device, but typed as varying along exactly `axes`.

    Unlike `lax.pcast` it can take axes away, and its transpose sums nothing.
    """
    return x if varying_axes(x) == axes else _varying_p.bind(x, axes=axes)


def _varying_type(x: ShapedArray, *, axes: frozenset) -> ShapedArray:
    sharding = NamedSharding(get_abstract_mesh(), x.sharding.spec)
    return x.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=axes))


_varying_p = Primitive("jaxgauss_as_varying")
_varying_p.def_impl(lambda x, *, axes: x)
_varying_p.def_abstract_eval(_varying_type)
mlir.register_lowering(_varying_p, lambda _, x, *, axes: [x])
ad.deflinear2(_varying_p, lambda y, x, *, axes: [as_varying(y, x.aval.manual_axis_type.varying)])
batching.defvectorized(_varying_p)


def expand_before_splitting(primitive: Primitive, expand: Callable[..., list[Array]]) -> None:
    """Reverse mode splits a program into what is known and what is linear. Let it see
    `expand(*operands, **params)` in place of a primitive that is both."""

    def while_tracing(trace: Trace, *operands: Array, **params: object) -> list[Array]:
        with set_current_trace(trace):
            return expand(*operands, **params)

    def in_jaxpr(
        policy: Callable, unknown: Sequence, stored: Sequence, equation: JaxprEqn
    ) -> tuple:
        call = jax.jit(functools.partial(expand, **equation.params))
        (inner,) = jax.make_jaxpr(call)(*(x.aval for x in equation.invars)).eqns
        inner = inner.replace(invars=equation.invars, outvars=equation.outvars)
        return partial_eval.partial_eval_jaxpr_custom_rules[inner.primitive](
            policy, unknown, stored, inner
        )

    partial_eval.custom_partial_eval_rules[primitive] = while_tracing
    partial_eval.partial_eval_jaxpr_custom_rules[primitive] = in_jaxpr


def call_on_every_device(
    callback: Callable[[np.ndarray], np.ndarray], code: Int[Array, ""]
) -> Float[Array, ""]:
    """A pure callback to a float32 number, of a `code` that no `vmap` maps.

    JAX's own runs on the first device alone. If that raises, the others wait for it for ever.
    """
    return _callback_p.bind(code, callback=callback)


def _pure_callback(code: Array, *, callback: Callable) -> Array:
    return jax.pure_callback(callback, jax.ShapeDtypeStruct((), _FLOAT.dtype), code)


def _lower_callback(
    context: mlir.LoweringRuleContext, code: mlir.ir.Value, *, callback: Callable
) -> Sequence:
    # With no sharding of its own, the call is repeated on each device.
    return mlir.emit_python_callback(
        context,
        lambda x: (callback(x),),
        None,
        [code],
        [ShapedArray((), np.dtype(np.int32))],
        [_FLOAT],
        has_side_effect=False,
        returns_token=False,
    )[0]


_callback_p = Primitive("jaxgauss_callback")
_callback_p.def_impl(_pure_callback)
_callback_p.def_abstract_eval(lambda code, *, callback: _FLOAT)
mlir.register_lowering(_callback_p, _lower_callback, cacheable=False)
# A TPU reaches its host through channels, which must name one device.
mlir.register_lowering(
    _callback_p, mlir.lower_fun(_pure_callback, multiple_results=False), "tpu", cacheable=False
)

# From an array to a sequence of them.
Function = Callable[..., Sequence[Array]]


def on_this_cpu(special: Function, portable: Function, x: Array) -> list[Array]:
    """`special(x)` in a program for this process's CPU; `portable(x)` elsewhere, or if exported.

    They must compute the same. `lax.platform_dependent` cannot tell an export from a run.
    """
    return _choice_p.bind(x, special=special, portable=portable)


def _lower_choice(
    is_cpu: bool,
    context: mlir.LoweringRuleContext,
    x: mlir.ir.Value,
    *,
    special: Function,
    portable: Function,
) -> Sequence:
    here = is_cpu and not context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(special if here else portable)(context, x)


def _choice_batch(operands: Sequence, axes: Sequence, **functions: Function) -> tuple[list, list]:
    mapped = {name: jax.vmap(function, axes[0]) for name, function in functions.items()}
    results = _choice_p.bind(*operands, **mapped)
    return results, [0] * len(results)


_choice_p = Primitive("jaxgauss_choice")
_choice_p.multiple_results = True
_choice_p.def_impl(lambda x, *, special, portable: portable(x))
_choice_p.def_abstract_eval(lambda x, *, special, portable: jax.make_jaxpr(special)(x).out_avals)
mlir.register_lowering(_choice_p, functools.partial(_lower_choice, False))
mlir.register_lowering(_choice_p, functools.partial(_lower_choice, True), "cpu")
batching.primitive_batchers[_choice_p] = _choice_batch
