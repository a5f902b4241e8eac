"""From closed arguments to a `Problem` and a `Plan`: real, in one precision, timed from zero."""

import dataclasses
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arrays import epsilon
from ..integrate.problem import Plan, Problem
from ..integrate.traits import Traits
from ..operators.base import MatrixFree, Vector
from ..operators.complex import real_form, to_parts
from ..operators.fourier import Fourier, FourierOnParts
from ..routes.clock import follows_exact_flow
from ..signals import FromStart
from ..solvers.picard import Picard
from ..solvers.resolvent import is_wide
from ..solvers.wide import with_factorised_mass
from ..status import MAX_STEPS
from ..system import PoissonSystem, Timed, apply_at
from ..system.terms import Term
from ..tracing.capture import Captured
from .arguments import Options
from .breakpoints import breakpoints_of

T = TypeVar("T")
_FIXED_ORDER = 4
# Each sample of a fit ends a step, so a higher order would only take longer to compile.
_SEARCHING_ORDER = 8
_RTOL = {"float32": 1e-5, "float64": 1e-9}
# A gap may be longer than a whole number of steps by this fraction, or by four roundings.
_FORGIVEN = 1e-9


def cast(tree: T, dtype: np.dtype, start: Array | None = None) -> T:
    """With floats in `dtype`, and times counted from `start`. Captured functions keep the types
    that they were traced with."""

    def one(x: Array) -> object:
        if isinstance(x, FromStart):
            return dataclasses.replace(x, start=start)
        is_real = eqx.is_array(x) and jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.asarray(x, dtype) if is_real else x

    return jax.tree.map(one, tree, is_leaf=lambda x: isinstance(x, Captured | FromStart))


def real_model(
    system: PoissonSystem, y0: Array, options: Options, start: Float[Array, ""]
) -> tuple[PoissonSystem, FromStart | None, Vector]:
    """The system, the inputs and `y0` as the core sees them, with times counted from `start`."""
    inputs = None if options.inputs is None else FromStart(options.inputs, start)
    y = (to_parts(y0) if options.is_complex else y0).astype(options.dtype)

    def convert(term: Term, name: str) -> Term:
        if options.is_complex and not (callable(term) or isinstance(term, MatrixFree | None)):
            if name == "G":
                assert inputs is not None
                count = jax.eval_shape(lambda: inputs(y[0])).size // 2
                jax.eval_shape(lambda: apply_at(term, name, y0, jnp.zeros(count)))  # Checks shapes.
            square = name != "G"
            term = FourierOnParts(term) if isinstance(term, Fourier) else real_form(term, square)
        return cast(term, y.dtype, start)

    terms = {name: convert(getattr(system, name), name) for name in "JQRGH"}
    return system._with(**terms, requirements=()), inputs, y


def _breakpoints(system: PoissonSystem, y0: Vector, options: Options, clock: Array) -> Array | None:
    """The breakpoints of the inputs and of every `Timed` term, as the user counts time."""
    start, end = clock[0], clock[-1]
    if options.breakpoints is not None:
        found = [options.breakpoints.ravel()]
    else:
        found = breakpoints_of(options.inputs, start, end)
    for term in jax.tree.leaves(system, is_leaf=lambda x: isinstance(x, FromStart)):
        if isinstance(term, FromStart) and isinstance(term.function, Captured):
            _, state, *rest = term.function.program.arguments
            others = y0[: state.size], *(jnp.zeros(x.shape, x.dtype) for x in rest)
            found += breakpoints_of(term.function, start, end, *others)
    return jnp.concatenate([x.astype(clock.dtype) for x in found]) if found else None


def _limit(value: Array | None, most: float, dtype: np.dtype) -> Array | None:
    return None if value is None else lax.stop_gradient(jnp.minimum(value, most).astype(dtype))


def make_problem(system: PoissonSystem, y0: Array, options: Options) -> tuple[Problem, Plan]:
    """This is the one place where the user's times become times since the start."""
    dtype, dt, rtol = np.dtype(options.dtype), options.dt, options.rtol
    ts = options.ts.astype(np.promote_types(options.ts.dtype, dtype))
    clock = lax.stop_gradient(ts)
    start, start_error = clock[0], epsilon(options.ts) * jnp.abs(clock[0])
    elapsed = ts - start
    if options.residue is not None:
        elapsed = lax.optimization_barrier(elapsed) + (options.residue - options.residue[0])
    model, inputs, y = real_model(system, y0, options, start)
    if options.solver is None and is_wide(model, len(y)):
        model = with_factorised_mass(model)
    breakpoints = _breakpoints(*lax.stop_gradient((system, y)), lax.stop_gradient(options), clock)
    if dt is None:
        rtol = lax.stop_gradient(jnp.asarray(_RTOL[dtype.name] if rtol is None else rtol, dtype))
    else:
        forgiven = max(_FORGIVEN, *(4 * epsilon(jnp.asarray(x)) for x in (options.ts, dt, y)))
        dt = lax.stop_gradient(jnp.asarray(dt * (1 + forgiven), dtype))
        start_error = start_error + epsilon(options.ts) * jnp.abs(clock[-1] - start) * (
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
        start_error.astype(dtype),
        _limit(options.max_steps, MAX_STEPS, dtype),
        _limit(options.max_dt, np.inf, dtype),
        options.interrupt,
        events=cast(options.events, dtype, start),
    )
    traits, order = Traits(), _FIXED_ORDER
    if follows_exact_flow(options.solver, dt):
        traits = Traits.of(model, inputs, y)
    if dt is None:
        stops = 0 if breakpoints is None else len(breakpoints)
        stops = max(stops, len(ts) * (traits.may_pulse or isinstance(model.H, Timed)))
        closes = model.H is not None and options.preserve == "energy"
        reads = isinstance(options.solver, Picard | None)
        order = traits.order(model, y, len(ts) * (reads and not model.is_linear), stops, closes)
        order = order if options.searching is None else min(order, _SEARCHING_ORDER)
    plan = Plan(
        lax.stop_gradient(cast(options.solver, dtype)),
        order=options.order or order,
        keeps_energy=options.preserve == "energy",
        throw=options.throw,
        single_step=options.single_step,
        searching=options.searching,
        attempts=options.attempts,
        traits=traits,
        dense=options.dense,
    )
    return problem, plan
