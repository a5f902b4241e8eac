"""The route that suits every problem: Gauss steps on the whole system."""

import dataclasses
from typing import Self

from ..derivatives import steps
from ..derivatives.tape import Recorder
from ..events import marks
from ..events.stepping import EventStepper
from ..integrate.observers import Keeper, Progress, Saver
from ..integrate.problem import Path, Plan, Problem
from ..integrate.stepping import Stepper
from ..operators.sparse import Sparse
from ..solvers.direct import Direct
from ..solvers.picard import Picard
from ..solvers.resolvent import MAX_UNHINTED, Resolvent
from ..system.parts import linear_part
from .base import Derivative, GeneralRoute, Request, Result
from .bases import exact_flow_by_steps
from .cost import Cost

# Sweeps follow a mode through so many radians in far less time than factors take to compile.
_MILD = 1000


def _keeps_solver(problem: Problem, plan: Plan) -> bool:
    """The Gauss solution of a linear system does not depend on who solves for it."""
    if isinstance(plan.solver, Direct):
        # The default makes no factorisation on the host.
        return not Resolvent.exists(problem.system, len(problem.y0))
    return not problem.system.is_linear or isinstance(plan.solver, Picard | None)


def _for_derivatives(problem: Problem, plan: Plan) -> tuple[Problem, Plan]:
    problem, plan = exact_flow_by_steps(problem, plan)
    solver = plan.solver if _keeps_solver(problem, plan) else None
    return problem, dataclasses.replace(plan, progress=None, solver=solver)


def _is_mild(request: Request) -> bool:
    """Only the factors of a large sparse K are left out: a frozen Jacobian sees V's stiffness."""
    system, mechanics = request.system, request.system.mechanics()
    if request.dt is not None or system.is_linear or request.size <= MAX_UNHINTED:
        return False
    linear = linear_part(system) if isinstance(mechanics and mechanics.stiffness, Sparse) else None
    cost = None if linear is None else Cost.known(request, linear)
    return cost is not None and cost.radians < _MILD


@dataclasses.dataclass(frozen=True)
class Steps(GeneralRoute):
    """`is_mild` is as in `Plan`."""

    name, takes_lanes = "steps", True
    is_mild: bool = False

    @classmethod
    def plan(cls, request: Request) -> Self:
        return cls(_is_mild(request), gives_up="never")

    def _told(self, plan: Plan) -> Plan:
        return dataclasses.replace(plan, is_mild=self.is_mild)

    def pairs(self, problem: Problem, plan: Plan) -> bool:
        is_apart = isinstance(plan.solver, Direct) or bool(problem.events)
        return problem.dt is None and not is_apart and _keeps_solver(problem, plan)

    def _observed(self, stepper: Stepper, *savers: Saver) -> tuple[list[Path], Result]:
        """The paths of further `savers`, and the result. XLA drops a tape that nothing reads."""
        # Too few stages cannot show whether they resolve a gradient.
        records = self.pairs(stepper.problem, stepper.plan) and stepper.plan.order >= 6
        keepers, recorders = [Keeper(stepper)] * stepper.plan.dense, [Recorder(stepper)] * records
        path, seen, report = marks.run(stepper, *savers, *keepers, Progress(stepper), *recorders)
        report = report._replace(nodes=seen[len(savers)] if keepers else None)
        return seen[: len(savers)], Result(path, report, None, seen[-1] if records else None)

    def run(self, problem: Problem, plan: Plan) -> Result:
        # `QLanczos` takes a lossless step of the exact flow by itself, but only if `dt` is given.
        if not problem.is_lossless or problem.dt is None:
            problem, plan = exact_flow_by_steps(problem, plan)
        return self._observed(EventStepper.around(Stepper.of(problem, self._told(plan))))[1]

    def with_tangent(self, problem: Problem, plan: Plan, change: Problem) -> tuple[Result, Path]:
        stepper = steps.following(problem, self._told(plan), change)
        (moved,), result = self._observed(stepper, steps.tangent_saver(stepper))
        return result, steps.unless_failed(plan, result.report, moved)

    def tangent(
        self, problem: Problem, plan: Plan, change: Problem, varied: Problem | None = None
    ) -> Derivative[Path]:
        problem, plan = _for_derivatives(problem, self._told(plan))
        return Derivative(steps.tangent(problem, plan, change, varied))

    def gradient(
        self,
        problem: Problem,
        plan: Plan,
        wanted: Problem,
        cotangent: Path,
        varied: Problem | None = None,
    ) -> Derivative[Problem]:
        problem, plan = _for_derivatives(problem, self._told(plan))
        return Derivative(steps.adjoint(problem, plan, wanted, cotangent, varied))
