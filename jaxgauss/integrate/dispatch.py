"""Which loop takes on which problem."""

import dataclasses

import jax
import jax.numpy as jnp

from ..arrays import epsilon
from ..gauss.pade import MAX_ORDER
from ..solvers.qlanczos import QLanczos
from ..status import Status
from ..tracing.control import replace_where
from .problem import Path, Problem, Report
from .projected import MAX_INPUTS, Projected
from .stepping import Stepper, for_chosen_order
from .windows import WHOLE_SPACE, Windows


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


def _uses_projection(problem: Problem) -> bool:
    if not _reuses_basis(problem) or (problem.solver is None and len(problem.y0) <= WHOLE_SPACE):
        return False
    inputs = problem.inputs
    return inputs is None or jax.eval_shape(lambda: inputs(problem.ts[0])).size <= MAX_INPUTS


def may_get_stuck(windows: Windows) -> bool:
    """Whether a basis can be too small for a single step."""
    too_few = windows.limit < (16 if windows.exact else jnp.inf)
    return too_few and len(windows.problem.y0) > windows.limit


def exact_flow_by_steps(problem: Problem) -> Problem:
    """For the exponential variant: Gauss steps that follow the exact flow to round-off."""
    solver = problem.solver
    if not (isinstance(solver, QLanczos) and solver.variant == "exponential"):
        return problem
    return dataclasses.replace(
        problem,
        dt=None,
        rtol=jnp.asarray(64 * epsilon(problem.y0), problem.y0.dtype),
        orders=(MAX_ORDER,),
        solver=dataclasses.replace(solver, variant="polynomial"),
    )


def integrate(problem: Problem) -> tuple[Path, Report]:
    if not _is_lossless(problem):
        problem = exact_flow_by_steps(problem)

    def by_steps() -> tuple[Path, Report]:
        return for_chosen_order(problem, lambda chosen: Stepper.of(chosen).run())

    if uses_windows(problem):
        windows = Windows.of(problem)
        result = windows.run()
        if not may_get_stuck(windows):
            return result
    elif _uses_projection(problem):
        result = Projected.of(problem).run()
    else:
        return by_steps()
    status = result[1].status
    singular = (status == Status.NEARLY_SINGULAR.value) & (problem.solver is None)
    return replace_where((status == Status.NOT_CONVERGED.value) | singular, by_steps, result)
