"""Checks of values, which may be traced: each is a `Requirement`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..dynamics import energy_weights
from ..operators.base import Operator, Vector, apply
from ..operators.blocks import BlockDiagonal, Canonical
from ..operators.convert import is_state_function
from ..operators.inverse import Inverse
from ..operators.properties import is_semidefinite, symmetry
from ..solvers.base import IterativeSolver
from ..status import Requirement
from ..system import PoissonSystem
from .arguments import Options

# What the blocks of a mechanical system are called by those who built it.
_BLOCK_NAMES = {"Q": ("K", "M"), "R": ("", "C")}


def _finite(holds: Array, name: str) -> Requirement:
    return Requirement(holds, f"`{name}` contains NaN or infinity, but must be finite.")


def _skew(operator: Any, name: str, scaling: Vector) -> list[Requirement]:
    if isinstance(operator, Canonical):
        return []
    finite, skew = symmetry(lambda v: apply(operator, v), scaling, -1)
    message = f"`{name}` must be skew-symmetric: J = -Jᵀ. Damping belongs in `R`."
    return [_finite(finite, name), Requirement(skew, message)]


def _positive(operator: Any, name: str, scaling: Vector) -> list[Requirement]:
    if operator is None or getattr(operator, "semidefinite_by_construction", False):
        return []
    if isinstance(operator, BlockDiagonal):
        names = _BLOCK_NAMES.get(name, (name, name))
        blocks = zip((operator.upper, operator.lower), names, jnp.split(scaling, 2), strict=True)
        return [x for block in blocks for x in _positive(*block)]
    if isinstance(operator, Inverse):
        return _positive(operator.matrix, name, 1 / scaling)
    effect = "it would add energy" if name[0] in "RC" else "some state has negative energy"
    negative = (
        f"`{name}` must be positive semidefinite, but is indefinite or negative: {effect}. "
        "Check the signs of its entries."
    )
    if not isinstance(operator, Operator) and operator.ndim == 1:
        return [_finite(jnp.isfinite(operator), name), Requirement(operator >= 0, negative)]
    finite, symmetric = symmetry(lambda v: apply(operator, v), scaling, 1)
    asymmetric = f"`{name}` must be symmetric. Check its assembly, or use (A + Aᵀ) / 2."
    return [
        _finite(finite, name),
        Requirement(symmetric, asymmetric),
        Requirement(is_semidefinite(operator, len(scaling), scaling.dtype), negative),
    ]


def _state_terms(system: PoissonSystem, y: Vector, only_functions: bool) -> list[Requirement]:
    weights, found = energy_weights(system, len(y), y.dtype), []
    for name, term, check in ("J", system.J, _skew), ("R", system.R, _positive):
        if is_state_function(term):
            at_state = check(term(y), name, weights)
            note = (
                f" `{name}` is a function, so this must hold at every state. It must return the "
                "matrix, not its product with y."
            )
            found += [Requirement(x.holds, x.message + note) for x in at_state]
        elif not only_functions:
            found += check(term, name, weights)
    return found


def model_requirements(system: PoissonSystem, y0: Vector) -> list[Requirement]:
    system, y0 = lax.stop_gradient((system, y0))
    found = [_finite(jnp.isfinite(y0), "y0")]
    found += _positive(system.Q, "Q", 1 / energy_weights(system, len(y0), y0.dtype))
    found += _state_terms(system, y0, only_functions=False)
    if system.G is not None and not is_state_function(system.G):
        found += [_finite(jnp.isfinite(x), "G") for x in jax.tree.leaves(system.G)]
    return found


def final_requirements(system: PoissonSystem, y: Vector) -> list[Requirement]:
    """J(y) and R(y) again, because the first state may be a special one."""
    system, y = lax.stop_gradient((system, y))
    lost = ~jnp.isfinite(y[0])
    return [
        Requirement(x.holds | lost, x.message) for x in _state_terms(system, y, only_functions=True)
    ]


def _tolerance_requirements(name: str, rtol: Array, least: float, dtype: Any) -> list[Requirement]:
    advice = "Loosen it."
    if dtype == jnp.float32:
        advice = 'Loosen it, or use float64: jax.config.update("jax_enable_x64", True).'
    message = f"{name} is below what {jnp.dtype(dtype).name} can reach ({least:.1e}). {advice}"
    return [Requirement(jnp.logical_not((rtol > 0) & (rtol < least)), message)]


def option_requirements(options: Options, dtype: Any) -> list[Requirement]:
    ts, dt, rtol, eps = options.ts, options.dt, options.rtol, float(jnp.finfo(dtype).eps)
    gaps = jnp.diff(ts)
    name = "`dt`" if options.single_step else "`ts`"
    found = [
        Requirement(jnp.isfinite(ts), f"{name} contains NaN or infinity. It must be finite."),
        Requirement(
            jnp.all(gaps >= 0) | jnp.all(gaps <= 0),
            "`ts` must be monotone: sorted, either increasing or decreasing. Sort it first.",
        ),
    ]
    if dt is not None:
        message = "`dt` must be positive. To go backward in time, give a decreasing `ts`."
        found.append(Requirement(jnp.asarray(dt > 0), message))
    if rtol is not None:
        found.append(
            Requirement(jnp.asarray((rtol > 0) & (rtol < 1)), "`rtol` must lie between 0 and 1.")
        )
        found += _tolerance_requirements("`rtol`", rtol, 8 * eps, dtype)
    return [
        *found,
        *solver_requirements(options.solver, dtype),
        *getattr(options.inputs, "requirements", ()),
    ]


def solver_requirements(solver: Any, dtype: Any) -> list[Requirement]:
    least = float(jnp.finfo(dtype).eps) / 2
    return [
        requirement
        for x in (solver, getattr(solver, "inner", None))
        if isinstance(x, IterativeSolver) and x.rtol is not None and dtype == jnp.float32
        for requirement in _tolerance_requirements("The solver's `rtol`", x.rtol, least, dtype)
    ]
