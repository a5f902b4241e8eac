"""Which loop takes on which problem."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import epsilon
from ..gauss.pade import MAX_ORDER
from ..solvers.automatic import Trial
from ..solvers.qlanczos import QLanczos
from ..status import Status
from ..tracing.control import replace_where
from .problem import Path, Problem, Report
from .projected import MAX_INPUTS, Projected
from .series import MAX_TIMES, by_series
from .stepping import Stepper, for_chosen_order
from .windows import WHOLE_SPACE, Windows, may_get_stuck

Route = Callable[[Problem], tuple[Path, Report]]

# Up to about this size, a step costs less than handing its operations to the runtime.
_ONE_KERNEL = 16


def _reuses_basis(problem: Problem) -> bool:
    solver = problem.solver
    allowed = solver is None or (
        isinstance(solver, QLanczos) and solver.reuse and solver.atol is None
    )
    return allowed and problem.system.is_linear and not problem.single_step


def _is_lossless(problem: Problem) -> bool:
    return problem.system.R is None and problem.inputs is None


def uses_windows(problem: Problem) -> bool:
    return _reuses_basis(problem) and _is_lossless(problem)


def _tries_series(problem: Problem) -> bool:
    suits = len(problem.y0) > WHOLE_SPACE and len(problem.ts) <= MAX_TIMES
    return suits and problem.solver is None and problem.dt is None


def _uses_projection(problem: Problem) -> bool:
    if not _reuses_basis(problem) or (problem.solver is None and len(problem.y0) <= WHOLE_SPACE):
        return False
    inputs = problem.inputs
    return inputs is None or jax.eval_shape(lambda: inputs(problem.ts[0])).size <= MAX_INPUTS


def _tries_sweeps_alone(problem: Problem) -> bool:
    worthwhile = problem.routes is not None or len(problem.y0) <= _ONE_KERNEL
    return worthwhile and problem.solver is None and not problem.single_step


def exact_flow_by_steps(problem: Problem) -> Problem:
    """For the exponential variant: Gauss steps that follow the exact flow to round-off."""
    solver: Any = problem.solver
    if not problem.is_exponential:
        return problem
    return dataclasses.replace(
        problem,
        dt=None,
        rtol=jnp.asarray(64 * epsilon(problem.y0), problem.y0.dtype),
        orders=(MAX_ORDER,),
        solver=dataclasses.replace(solver, variant="polynomial"),
    )


def gave_up(status: Array) -> Array:
    """Whether a route ended in a way that the next may not."""
    return (status == Status.NOT_CONVERGED.value) | (status == Status.NEARLY_SINGULAR.value)


def _by_windows(problem: Problem) -> tuple[Path, Report]:
    return Windows.of(problem).run()


def _by_projection(problem: Problem) -> tuple[Path, Report]:
    return Projected.of(problem).run()


def _by_steps(problem: Problem) -> tuple[Path, Report]:
    return for_chosen_order(problem, lambda chosen: Stepper.of(chosen).run())


def _by_sweeps(problem: Problem) -> tuple[Path, Report]:
    return _by_steps(dataclasses.replace(problem, solver=Trial(), throw=True))


def _routes(problem: Problem) -> list[Route]:
    """The fastest first. Each takes over where the one before has given up."""
    if uses_windows(problem):
        found: list[Route] = [by_series, _by_windows] if _tries_series(problem) else [_by_windows]
        # A nearly singular Q is too rare to double every traced compile for.
        return (
            found if problem.routes is None and not may_get_stuck(problem) else [*found, _by_steps]
        )
    if _uses_projection(problem):
        return [_by_projection, _by_steps]
    return [_by_sweeps, _by_steps] if _tries_sweeps_alone(problem) else [_by_steps]


def has_routes_left(problem: Problem) -> bool:
    return problem.routes is not None and problem.routes < len(_routes(problem))


def integrate(problem: Problem) -> tuple[Path, Report]:
    if not _is_lossless(problem):
        problem = exact_flow_by_steps(problem)
    first, *others = _routes(problem)[: problem.routes]
    result = first(problem)
    for route in others:
        result = replace_where(gave_up(result[1].status), partial(route, problem), result)
    return result
