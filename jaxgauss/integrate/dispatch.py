"""Which loop takes on which problem."""

import dataclasses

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
from .stepping import Stepper, for_chosen_order
from .windows import WHOLE_SPACE, Windows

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


def gave_up(status: Array) -> Array:
    """Whether a fast route ended in a way that the step loop may not."""
    return (status == Status.NOT_CONVERGED.value) | (status == Status.NEARLY_SINGULAR.value)


def _by_steps(problem: Problem) -> tuple[Path, Report]:
    return for_chosen_order(problem, lambda chosen: Stepper.of(chosen).run())


def _tries_sweeps_alone(problem: Problem) -> bool:
    worthwhile = problem.fallback == "none" or len(problem.y0) <= _ONE_KERNEL
    return worthwhile and problem.solver is None and not problem.single_step


def integrate(problem: Problem) -> tuple[Path, Report]:
    if not _is_lossless(problem):
        problem = exact_flow_by_steps(problem)
    if uses_windows(problem):
        windows = Windows.of(problem)
        result = windows.run()
        # A nearly singular Q is too rare to double every compile for.
        if problem.fallback == "usual" and not may_get_stuck(windows):
            return result
    elif _uses_projection(problem):
        result = Projected.of(problem).run()
    elif _tries_sweeps_alone(problem):
        result = _by_steps(dataclasses.replace(problem, solver=Trial(), throw=True))
    else:
        return _by_steps(problem)
    if problem.fallback == "none":
        return result
    return replace_where(gave_up(result[1].status), lambda: _by_steps(problem), result)
