"""Large lossless linear systems: the exact flow as Chebyshev series, and their adjoint."""

from ...integrate.problem import Plan, Problem
from ..base import WHOLE_SPACE, Route, goes_gap_by_gap, reuses_basis
from ..windows.adjoint import MANY_TIMES
from . import adjoint, forward


def _applies(problem: Problem, plan: Plan) -> bool:
    return plan.solver is None and problem.is_lossless and reuses_basis(problem, plan)


def _suits(problem: Problem, plan: Plan) -> bool:
    return goes_gap_by_gap(problem, plan) and _applies(problem, plan)


def _suits_gradient(problem: Problem, plan: Plan) -> bool:
    """A small system's basis spans everything, and loses only where saved times are many."""
    pays = len(problem.y0) > WHOLE_SPACE or len(problem.ts) > MANY_TIMES
    return pays and _applies(problem, plan)


ROUTE = Route(_suits, forward.run, adjoint.adjoint, suits_gradient=_suits_gradient)
