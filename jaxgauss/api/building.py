"""From closed arguments to a `Problem` and a `Plan`: real, in one precision, timed from zero."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arrays import epsilon
from ..integrate.problem import Plan, Problem
from ..operators.base import MatrixFree, Vector
from ..operators.complex import real_form, to_parts
from ..operators.convert import is_state_function
from ..signals import FromStart
from ..system import PoissonSystem, Timed, apply_at
from .arguments import Options
from .breakpoints import breakpoints_of
from .closures import Product

_FIXED_ORDER = 4
# At these orders, sweeps that run to round-off cost the least for each unit of time.
_ADAPTIVE_ORDER = {"float32": 8, "float64": 16}
_RTOL = {"float32": 1e-5, "float64": 1e-9}
# A gap may be longer than a whole number of steps by this fraction, or by four roundings.
_FORGIVEN = 1e-9


def cast(tree: Any, dtype: Any) -> Any:
    """Captured functions keep the types that they were traced with."""

    def one(x: Any) -> Any:
        real = eqx.is_array(x) and jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.asarray(x, dtype) if real else x

    return jax.tree.map(one, tree, is_leaf=lambda x: hasattr(x, "program"))


def _function_of(term: Timed) -> Any:
    """The captured function inside a closed term."""
    return term.function.function if isinstance(term.function, Product) else term.function


def real_model(
    system: PoissonSystem, y0: Array, options: Options, start: Float[Array, ""]
) -> tuple[PoissonSystem, Any, Vector]:
    """The system, the inputs and `y0` as the core sees them, with times counted from `start`."""
    inputs = None if options.inputs is None else FromStart(options.inputs, start)
    y = (to_parts(y0) if options.is_complex else y0).astype(options.dtype)

    def convert(term: Any, name: str) -> Any:
        if isinstance(term, Timed):
            function = FromStart(_function_of(term), start)
            return Timed(function if name == "H" else Product(function))
        if options.is_complex and not (
            term is None or is_state_function(term) or isinstance(term, MatrixFree)
        ):
            if name == "G":
                assert inputs is not None
                count = jax.eval_shape(lambda: inputs(y[0])).size // 2
                jax.eval_shape(lambda: apply_at(term, name, y0, jnp.zeros(count)))  # Checks shapes.
            term = real_form(term, square=name != "G")
        return cast(term, y.dtype)

    terms = {name: convert(getattr(system, name), name) for name in "JQRGH"}
    return system._with(**terms, requirements=()), inputs, y


def _breakpoints(system: PoissonSystem, y0: Vector, options: Options, clock: Array) -> Any:
    """The breakpoints of the inputs and of every `Timed` term, as the user counts time."""
    start, end = clock[0], clock[-1]
    if options.breakpoints is not None:
        found = [options.breakpoints.ravel()]
    else:
        found = breakpoints_of(options.inputs, start, end)
    for name in "JRGH":
        if isinstance(term := getattr(system, name), Timed):
            function = _function_of(term)
            shape, dtype = function.program.arguments[-1]
            vector = [] if name == "H" else [jnp.zeros(shape, dtype)]
            found += breakpoints_of(function, start, end, y0, *vector)
    return jnp.concatenate([x.astype(clock.dtype) for x in found]) if found else None


def make_problem(system: PoissonSystem, y0: Array, options: Options) -> tuple[Problem, Plan]:
    """This is the one place where the user's times become times since the start."""
    dtype, dt, rtol = np.dtype(options.dtype), options.dt, options.rtol
    ts = options.ts.astype(np.promote_types(options.ts.dtype, dtype))
    clock = lax.stop_gradient(ts)
    start, tick = clock[0], epsilon(options.ts) * jnp.abs(clock[0])
    elapsed = ts - start
    if options.residue is not None:
        elapsed = lax.optimization_barrier(elapsed) + (options.residue - options.residue[0])
    model, inputs, y = real_model(system, y0, options, start)
    breakpoints = _breakpoints(*lax.stop_gradient((system, y)), lax.stop_gradient(options), clock)
    if dt is None:
        rtol = lax.stop_gradient(jnp.asarray(_RTOL[dtype.name] if rtol is None else rtol, dtype))
    else:
        forgiven = max(_FORGIVEN, *(4 * epsilon(jnp.asarray(x)) for x in (options.ts, dt, y)))
        dt = lax.stop_gradient(jnp.asarray(dt * (1 + forgiven), dtype))
        tick = tick + epsilon(options.ts) * jnp.abs(clock[-1] - start) * (
            ts.dtype != options.ts.dtype
        )
    problem = Problem(
        model,
        inputs,
        y,
        (elapsed if len(ts) > 1 else jnp.repeat(elapsed, 2)).astype(dtype),
        dt,
        rtol,
        jnp.ones((), bool),
        None if breakpoints is None else (breakpoints - start).astype(dtype),
        tick.astype(dtype),
    )
    plan = Plan(
        lax.stop_gradient(cast(options.solver, dtype)),
        order=options.order or (_ADAPTIVE_ORDER[dtype.name] if dt is None else _FIXED_ORDER),
        keeps_energy=options.preserve == "energy",
        throw=options.throw,
        single_step=options.single_step,
        routes=options.routes,
        facts=options.facts,
    )
    return problem, plan
