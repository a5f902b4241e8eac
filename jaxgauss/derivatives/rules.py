"""Integration with its derivatives attached."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..integrate.dispatch import integrate, uses_windows
from ..integrate.problem import Path, Problem, Report
from ..integrate.windows import may_get_stuck
from ..tracing.control import replace_where
from . import krylov, series, steps
from .primitive import Rules, differentiable

_FAILED = (
    "A derivative of the solve is not finite. Either it overflows, as it can for chaotic motion "
    "over a long time; or the model is not differentiable along the trajectory; or the steps "
    "of the derivative did not converge, which a smaller `dt` cures; or Q is nearly singular, "
    "which `solver=Direct()` cures."
)


def _through_bases(problem: Problem, wanted: Any, cotangent: Path) -> Any:
    gradient, stuck = krylov.adjoint(problem, wanted, cotangent)
    if may_get_stuck(problem, krylov.capacity(problem)):
        return replace_where(stuck, lambda: steps.adjoint(problem, wanted, cotangent), gradient)
    return jax.tree.map(lambda x: jnp.where(stuck, jnp.nan, x), gradient)


def _gradient(problem: Problem, wanted: Any, cotangent: Path) -> Any:
    if not uses_windows(problem):
        return steps.adjoint(problem, wanted, cotangent)
    if not series.suits(problem, wanted):
        return _through_bases(problem, wanted, cotangent)
    gradient, void = series.adjoint(problem, wanted, cotangent)
    return replace_where(void, lambda: _through_bases(problem, wanted, cotangent), gradient)


def _guard(problem: Problem, arrays: list[Array], failed: Array) -> list[Array]:
    return eqx.error_if(arrays, failed, _FAILED) if problem.throw else arrays


_RULES = Rules(integrate, steps.tangent, steps.adjoint, _gradient, _guard)


def integrate_differentiably(problem: Problem) -> tuple[Path, Report]:
    return differentiable(_RULES, problem)
