"""Small linear systems on an even grid: one exact map serves every step."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ...derivatives.steps import chosen_part
from ...integrate.problem import Path, Plan, Problem, Report, Stats
from ...operators.base import dot
from ...status import Status
from ..base import Route
from ..coordinates import in_energy_coordinates
from .march import march, polynomials

# Up to this size the map costs next to nothing, even with extra digits.
_SMALL = 64
# A larger map costs about as much as one step for each state, so it needs that many to pay.
_LARGEST = 512
# The rounding of a map adds up to less than 1e-12 of the energy in this many steps.
_SHORT_RUN = 4096
# The most entries of states at unsaved times.
_UNSAVED = 2**24


def _steps(problem: Problem, plan: Plan) -> int:
    return (len(problem.ts) - 1) * plan.facts.steps_per_gap


def _suits(problem: Problem, plan: Plan) -> bool:
    """Without damping or inputs, a basis of the whole space needs no steps at all."""
    is_even = plan.facts is not None and plan.facts.steps_per_gap
    if not is_even or plan.solver is not None or problem.is_lossless:
        return False
    size, steps = len(problem.y0), _steps(problem, plan)
    if problem.inputs is not None:
        coefficients: Any = problem.inputs.function.coefficients  # type: ignore[attr-defined]
        size += coefficients[:, 0].size
    pays = size <= _SMALL or size <= min(steps, _LARGEST)
    return pays and (steps - len(problem.ts)) * size <= _UNSAVED and problem.y0.ndim == 1


def _path(problem: Problem, plan: Plan, precise: bool, reversible: bool = False) -> Path:
    y0, steps, terms = problem.y0, _steps(problem, plan), 1
    h, coefficients = (problem.ts[-1] - problem.ts[0]) / steps, jnp.zeros((steps, 0), y0.dtype)
    if problem.inputs is not None:
        terms = len(problem.inputs.function.coefficients)  # type: ignore[attr-defined]
        coefficients = polynomials(problem.inputs, problem.ts[0], h, steps, terms)
    system, back = problem.system, None
    # A chain's stiffness takes extensions first, and keeps digits that its matrix would not.
    if getattr(getattr(system.Q, "upper", None), "semidefinite_by_construction", False):
        system, into, back = in_energy_coordinates(system, y0, coefficients.shape[1] // terms)
        y0 = dot(into, y0)
    ys, work = march(system, y0, h, coefficients, terms, precise, reversible)
    if back is not None:
        ys = dot(ys, back.T).at[0].set(problem.y0)
    return Path(ys[:: plan.facts.steps_per_gap], work[:: plan.facts.steps_per_gap])


def _run(problem: Problem, plan: Plan) -> tuple[Path, Report]:
    y0, steps = problem.y0, _steps(problem, plan)
    path = _path(problem, plan, len(y0) <= _SMALL or steps > _SHORT_RUN or y0.dtype == jnp.float32)
    # Whatever is not finite stays so.
    status = jnp.where(
        jnp.isfinite(jnp.sum(0 * path.ys[-1])), Status.OK.value, Status.NOT_FINITE.value
    )
    status = jnp.where(problem.valid, status, Status.INVALID_INPUT.value).astype(jnp.int32)
    reached = problem.valid | (jnp.arange(len(path.ys))[:, None] == 0)
    path = path._replace(ys=jnp.where(reached, path.ys, jnp.nan))
    return path, Report(status, Stats.zero().plus(steps, 0, steps))


def _moved(problem: Problem, plan: Plan, reversible: bool) -> Any:
    """Derivatives keep no energy, so they need no extra digits."""
    return lambda part: _path(eqx.combine(part, problem), plan, False, reversible)


def _gradient(problem: Problem, plan: Plan, wanted: Any, cotangent: Path) -> tuple[Any, bool]:
    return jax.vjp(_moved(problem, plan, True), wanted)[1](cotangent)[0], False


def _tangent(problem: Problem, plan: Plan, change: Any) -> Path:
    return jax.jvp(_moved(problem, plan, False), (chosen_part(problem, change),), (change,))[1]


ROUTE = Route(_suits, _run, _gradient, _tangent, is_last=_suits)
