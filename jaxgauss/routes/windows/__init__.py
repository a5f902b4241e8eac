"""Lossless linear systems: one Lanczos basis for many steps and saved times, and its adjoint."""

from ...integrate.problem import Path, Plan, Problem, Report
from ..base import Route, reuses_basis
from . import adjoint, tangent
from .forward import Windows, may_get_stuck


def _suits(problem: Problem, plan: Plan) -> bool:
    return problem.is_lossless and reuses_basis(problem, plan)


def _run(problem: Problem, plan: Plan) -> tuple[Path, Report]:
    return Windows.of(problem, plan).run()


def _is_last(problem: Problem, plan: Plan) -> bool:
    """A nearly singular Q is too rare to double every traced compile for."""
    return plan.routes is None and not may_get_stuck(problem, plan)


ROUTE = Route(_suits, _run, adjoint.adjoint, tangent.tangent, _is_last)
