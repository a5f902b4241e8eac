"""What a route is."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Bool

from ..integrate.problem import Path, Plan, Problem, Report
from ..solvers.qlanczos import QLanczos
from ..status import Status

Test = Callable[[Problem, Plan], bool]
# Up to this size a Krylov basis spans everything.
WHOLE_SPACE = 128


def never(problem: Problem, plan: Plan) -> bool:
    return False


class Route(NamedTuple):
    """One way to solve. The tests see shapes and types, but no values.

    Attributes:
        suits: Whether to try this route.
        run: The solve. It may give up, by its status, and the next route then takes over.
        gradient: `(problem, plan, wanted, cotangent) -> (gradient, void)`. `wanted` and the
            gradient are like the problem, with None for what is left out. Where it is `void`,
            the next route takes over; a plain True or False says so before anything is compiled.
        tangent: `(problem, plan, change) -> Path`, for first derivatives in forward mode. It
            may return None, to leave a problem to the next route.
        is_last: Whether `run` never gives up, so that no later route need be compiled.
        suits_gradient: Whether to try `gradient`, if that is not the same as `suits`.
    """

    suits: Test
    run: Callable[[Problem, Plan], tuple[Path, Report]]
    gradient: Callable[[Problem, Plan, Any, Path], tuple[Any, Any]] | None = None
    tangent: Callable[[Problem, Plan, Any], Path | None] | None = None
    is_last: Test = never
    suits_gradient: Test | None = None


def gave_up(status: Array) -> Bool[Array, "..."]:
    """Whether a route ended in a way that the next may not."""
    return (status == Status.NOT_CONVERGED.value) | (status == Status.NEARLY_SINGULAR.value)


def reuses_basis(problem: Problem, plan: Plan) -> bool:
    """Whether one Krylov basis or series may serve many steps."""
    solver = plan.solver
    allowed = solver is None or (
        isinstance(solver, QLanczos) and solver.reuse and solver.atol is None
    )
    return allowed and problem.system.is_linear and not plan.single_step
