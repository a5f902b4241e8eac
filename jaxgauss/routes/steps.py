"""The route that suits every problem: Gauss steps on the whole system."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ..arrays import epsilon
from ..derivatives import steps
from ..gauss.pade import MAX_ORDER
from ..integrate import side_steps
from ..integrate.problem import Path, Plan, Problem, Report
from ..integrate.stepping import Stepper
from ..solvers.picard import Picard
from .base import Route

# The tolerance, in roundings, at which steps follow the exact flow as well as a basis does.
_EXACT_FLOW = 64


def exact_flow_by_steps(problem: Problem, plan: Plan) -> tuple[Problem, Plan]:
    """For the exponential variant: Gauss steps that follow the exact flow to round-off."""
    if not plan.is_exponential:
        return problem, plan
    solver: Any = plan.solver
    rtol = jnp.asarray(_EXACT_FLOW * epsilon(problem.y0), problem.y0.dtype)
    solver = dataclasses.replace(solver, variant="polynomial")
    return (
        dataclasses.replace(problem, dt=None, rtol=rtol),
        dataclasses.replace(plan, order=MAX_ORDER, solver=solver),
    )


def _for_derivatives(problem: Problem, plan: Plan) -> tuple[Problem, Plan]:
    """The Gauss solution of a linear system does not depend on who solves for it."""
    problem, plan = exact_flow_by_steps(problem, plan)
    keeps_solver = not problem.system.is_linear or isinstance(plan.solver, Picard)
    return problem, dataclasses.replace(
        plan, progress=None, solver=plan.solver if keeps_solver else None
    )


def run(problem: Problem, plan: Plan) -> tuple[Path, Report]:
    # `QLanczos` takes a lossless step of the exact flow by itself, but only if `dt` is given.
    if not problem.is_lossless or problem.dt is None:
        problem, plan = exact_flow_by_steps(problem, plan)
    if side_steps.suits(problem, plan):
        return side_steps.run(problem, plan)
    return Stepper.of(problem, plan).run()


def tangent(problem: Problem, plan: Plan, change: Any, varied: Any = None) -> Path:
    """`varied` marks all that is differentiated, if this tangent is differentiated again."""
    return steps.tangent(*_for_derivatives(problem, plan), change, varied or change)


def adjoint(problem: Problem, plan: Plan, wanted: Any, cotangent: Path, varied: Any = None) -> Any:
    return steps.adjoint(*_for_derivatives(problem, plan), wanted, cotangent, varied)


ROUTE = Route(lambda problem, plan: True, run, lambda *x: (adjoint(*x), False), tangent)
