"""Large lossless linear systems: the exact flow as Chebyshev series, and their adjoint."""

from ...integrate.problem import Plan, Problem
from ..base import WHOLE_SPACE, Route, reuses_basis
from ..windows.adjoint import MANY_TIMES
from . import adjoint, forward

# Up to this many saved times, each may end a series. More are read off one basis.
_FEW_TIMES = 32


def _applies(problem: Problem, plan: Plan) -> bool:
    return plan.solver is None and problem.is_lossless and reuses_basis(problem, plan)


def _suits(problem: Problem, plan: Plan) -> bool:
    pays = len(problem.y0) > WHOLE_SPACE and len(problem.ts) <= _FEW_TIMES
    return pays and problem.dt is None and _applies(problem, plan)


def _suits_gradient(problem: Problem, plan: Plan) -> bool:
    """A small system's basis spans everything, and loses only where saved times are many."""
    pays = len(problem.y0) > WHOLE_SPACE or len(problem.ts) > MANY_TIMES
    return pays and _applies(problem, plan)


ROUTE = Route(_suits, forward.run, adjoint.adjoint, suits_gradient=_suits_gradient)
