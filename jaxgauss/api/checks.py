"""Checks of values, which may be traced: each is a `Requirement`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..arrays import epsilon, nonzero, probe
from ..dynamics import energy_weights
from ..operators.base import Matvec, Operator, Vector, apply, diagonal_of, dot, materialise
from ..operators.blocks import BlockDiagonal, Canonical
from ..operators.convert import is_state_function
from ..operators.inverse import Inverse
from ..operators.sparse import Diagonals
from ..solvers.base import IterativeSolver
from ..status import Requirement
from ..system import PoissonSystem, apply_at
from ..tracing.control import replace_where
from .arguments import Options

# Up to this size definiteness is settled by a factorisation; past it, searched for.
_FACTORISED = 256
_SEARCH_STEPS = 40


def _slack(like: Array) -> float:
    """Far above the asymmetry that assembling a matrix leaves, far below a modelling error."""
    return 4 * epsilon(like) ** (2 / 3)


def _symmetry(matvec: Matvec, scaling: Vector, sign: int) -> tuple[Array, Array]:
    """Whether products are finite, and whether uᵀAv = sign · vᵀAu for two generic vectors."""
    probes = jnp.stack([probe(len(scaling), seed, scaling.dtype) for seed in (0, 1)]) * scaling
    terms = probes[::-1] * jax.vmap(matvec)(probes)
    largest = jnp.max(jnp.abs(terms))
    terms = terms / nonzero(largest)
    defect = jnp.abs(jnp.sum(terms[0] - sign * terms[1]))
    return jnp.isfinite(largest), ~(defect > _slack(terms) * jnp.linalg.norm(terms))


def _no_negative_curvature(matvec: Matvec, start: Vector) -> Array:
    """Conjugate gradients meet a direction of negative curvature early, if one stands out."""

    def iterate(_: Array, carry: tuple) -> tuple:
        holds, residual, direction = carry
        image = matvec(direction) + _slack(start) * direction
        curvature, norm = dot(direction, image), dot(residual, residual)
        new = residual - norm / curvature * image
        direction, length = new + dot(new, new) / norm * direction, jnp.linalg.norm(new)
        return holds & ~(curvature < 0), new / length, direction / length

    return lax.fori_loop(0, _SEARCH_STEPS, iterate, (jnp.bool_(True), start, start))[0]


def _semidefinite(operator: Any, size: int, dtype: Any) -> Bool[Array, ""]:
    if operator is None or getattr(operator, "semidefinite_by_construction", False):
        return jnp.bool_(True)
    if isinstance(operator, BlockDiagonal):
        upper, lower = (
            _semidefinite(x, operator.half, dtype) for x in (operator.upper, operator.lower)
        )
        return upper & lower
    if isinstance(operator, Inverse):
        return _semidefinite(operator.matrix, size, dtype)
    diagonal = diagonal_of(operator, size, dtype)
    if not isinstance(operator, Operator) and operator.ndim == 1:
        return ~jnp.any(diagonal < 0)
    largest = jnp.max(jnp.abs(diagonal))
    # Rows that are zero but for round-off must not be scaled up to look meaningful.
    noise = epsilon(diagonal) * largest
    scaling = lax.rsqrt(nonzero(jnp.where(diagonal > 0, diagonal, largest)))

    def scaled(v: Vector) -> Vector:
        return scaling * apply(operator, scaling * v)

    if size <= _FACTORISED:
        shifted = materialise(scaled, size, dtype) + _slack(diagonal) * jnp.eye(size, dtype=dtype)
        return jnp.all(jnp.isfinite(jnp.linalg.cholesky(shifted)))
    dominant = jnp.bool_(False)
    if isinstance(operator, Diagonals):
        dominant = jnp.all(sum(map(jnp.abs, operator.values)) <= (2 + _slack(diagonal)) * diagonal)
    searched = replace_where(
        ~dominant, lambda: _no_negative_curvature(scaled, probe(size, 2, dtype)), jnp.bool_(True)
    )
    return searched & ~jnp.any(diagonal < -16 * noise)


def _structure(name: str, term: Any, y: Vector, scaling: Vector) -> list[Requirement]:
    if (
        term is None
        or isinstance(term, Canonical)
        or getattr(term, "semidefinite_by_construction", False)
    ):
        return []
    finite, symmetric = _symmetry(
        lambda v: apply_at(term, name, y, v), scaling, -1 if name == "J" else 1
    )
    where = " at every state" if is_state_function(term) else ""
    found = [
        Requirement(finite, f"`{name}` contains NaN or infinity. Check the model's parameters.")
    ]
    if name == "J":
        message = f"`J` must be skew-symmetric{where}: J = -Jᵀ. Damping belongs in `R`."
        return [*found, Requirement(symmetric, message)]
    mechanical = isinstance(term, BlockDiagonal)
    label = f"`{name}`" + (
        {"Q": " (from `M` and `K`)", "R": " (from `C`)"}[name] if mechanical else ""
    )
    effect = "some state has negative energy" if name == "Q" else "it would add energy"
    operator = term(y) if is_state_function(term) else term
    return [
        *found,
        Requirement(
            symmetric, f"{label} must be symmetric{where}. Check its assembly, or use (A + Aᵀ) / 2."
        ),
        Requirement(
            _semidefinite(operator, len(y), y.dtype),
            f"{label} must be positive semidefinite{where}, but is indefinite or negative: {effect}. "
            "Check the signs of its entries.",
        ),
    ]


def _state_terms(system: PoissonSystem, y: Vector, only_functions: bool) -> list[Requirement]:
    weights = energy_weights(system, len(y), y.dtype)
    terms = {"J": system.J, "R": system.R}
    chosen = {k: v for k, v in terms.items() if is_state_function(v) or not only_functions}
    return [x for name, term in chosen.items() for x in _structure(name, term, y, weights)]


def model_requirements(system: PoissonSystem, y0: Vector) -> list[Requirement]:
    system, y0 = lax.stop_gradient((system, y0))
    found = [
        Requirement(jnp.all(jnp.isfinite(y0)), "`y0` contains NaN or infinity. It must be finite.")
    ]
    found += _structure("Q", system.Q, y0, 1 / energy_weights(system, len(y0), y0.dtype))
    return found + _state_terms(system, y0, only_functions=False)


def final_requirements(system: PoissonSystem, y: Vector) -> list[Requirement]:
    """J(y) and R(y) again, because the first state may be a special one."""
    system, y = lax.stop_gradient((system, y))
    lost = ~jnp.all(jnp.isfinite(y))
    return [
        Requirement(x.holds | lost, x.message) for x in _state_terms(system, y, only_functions=True)
    ]


def _tolerance_requirements(name: str, rtol: Array, least: float, dtype: Any) -> list[Requirement]:
    advice = "Loosen it."
    if dtype == jnp.float32:
        advice = 'Loosen it, or use float64: jax.config.update("jax_enable_x64", True).'
    message = f"{name} is below what {jnp.dtype(dtype).name} can reach ({least:.1e}). {advice}"
    return [Requirement(~((rtol > 0) & (rtol < least)), message)]


def option_requirements(options: Options, dtype: Any) -> list[Requirement]:
    ts, dt, rtol, eps = options.ts, options.dt, options.rtol, float(jnp.finfo(dtype).eps)
    gaps = jnp.diff(ts)
    name = "`dt`" if options.single_step else "`ts`"
    found = [
        Requirement(
            jnp.all(jnp.isfinite(ts)), f"{name} contains NaN or infinity. It must be finite."
        ),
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
    for solver in options.solver, getattr(options.solver, "inner", None):
        if isinstance(solver, IterativeSolver) and solver.rtol is not None and dtype == jnp.float32:
            found += _tolerance_requirements("The solver's `rtol`", solver.rtol, eps / 2, dtype)
    return found + list(getattr(options.inputs, "requirements", ()))
