"""Running the chosen routes in turn, for a value and for each kind of derivative."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..derivatives import times
from ..derivatives.forms import Rules
from ..derivatives.primitive import differentiable
from ..derivatives.steps import chosen_part
from ..derivatives.tape import Tape
from ..integrate.problem import Path, Plan, Problem, Report
from ..operators.base import apply
from ..system.equations import energy_at
from ..tracing.control import replace_where
from ..tracing.meshes import is_on_one_cpu
from ..tracing.raising import raise_if
from ..tracing.stagewise import TINY
from .base import Derivative, GeneralRoute, Route, gave_up
from .clock import follows_exact_flow

T = TypeVar("T")
Job = tuple[Problem, Plan]

_FAILED = (
    "A derivative of the solve is not finite. Either it overflows, as it can for chaotic motion "
    "over a long time; or the model is not differentiable along the trajectory; or the steps "
    "of the derivative did not converge, which a smaller `dt` cures; or Q is nearly singular, "
    "which `solver=Direct()` cures."
)


class Extras(NamedTuple):
    """What a solve gives besides its path. `route` is the code of the route that gave it."""

    report: Report
    route: Int[Array, "*lanes"]
    energy: Float[Array, " times"] | None = None
    tape: Tape | None = None


def solving(routes: Sequence[Route], on_demand: bool = False) -> list[Route]:
    """The routes that the value may come from. More are worth having if compiled `on_demand`."""
    found = [route for route in routes if route.gives_value]
    ends = ("never",) if on_demand else ("never", "rarely")
    return found[: 1 + next(i for i, route in enumerate(found) if route.gives_up in ends)]


def _general(plan: Plan) -> GeneralRoute:
    return cast(GeneralRoute, plan.routes[-1])


def _compiled(plan: Plan) -> list[Route]:
    return solving(plan.routes, plan.attempts is not None)[: plan.attempts]


def has_routes_left(plan: Plan) -> bool:
    return plan.attempts is not None and plan.attempts < len(solving(plan.routes, True))


def _extras(
    route: Route, report: Report, energy: Array | None = None, tape: Tape | None = None
) -> Extras:
    return Extras(report, jnp.full_like(report.status, route.code()), energy, tape)


def _without_sensors(problem: Problem) -> Problem:
    return dataclasses.replace(problem, sensors=None)


def _read(problem: Problem, path: Path) -> Path:
    if problem.sensors is None:
        return path
    return path._replace(ys=jax.vmap(partial(apply, problem.sensors))(path.ys))


def _value(job: Job) -> tuple[Path, Extras]:
    (problem, plan), (first, *others) = job, _compiled(job[1])
    path, report, energy, tape = first.run(problem, plan)
    result, has_energy = (path, _extras(first, report, energy, tape)), energy is not None

    def take_over(route: Route) -> tuple[Path, Extras]:
        path, report, *_ = route.run(_without_sensors(problem), plan)
        energies = jax.vmap(partial(energy_at, problem.system))
        energy = energies(path.ys, problem.ts) if has_energy else None
        return _read(problem, path), _extras(route, report, energy)

    for route in others:
        result = replace_where(gave_up(result[1].report.status), partial(take_over, route), result)
    return result


def _recall(job: Job, tape: Tape | None, directions: tuple[str, ...]) -> Job:
    return job[0], dataclasses.replace(job[1], tape=tape, directions=directions)


def _pairs(job: Job, varied: Job) -> bool:
    """Whether the value takes the very steps that its tangent would."""
    return len(job[1].routes) == 1 and _general(job[1]).pairs(*job) and varied[0].ts is None


def _both(job: Job, change: Job) -> tuple[Path, Extras, Path]:
    (path, report, _, tape), moved = _general(job[1]).with_tangent(*job, change[0])
    return path, _extras(job[1].routes[0], report, None, tape), moved


def _in_turn(job: Job) -> bool:
    """On a CPU, the loop of one small system runs many times faster than its `vmap`."""
    problem, plan = job
    is_small = problem.y0.shape[0] <= 2 * TINY and plan.traits.is_cheap
    is_adaptive = problem.rtol is not None and not problem.system.is_linear
    return is_small and is_on_one_cpu() and is_adaptive and plan.progress is None


def _readings(problem: Problem, plan: Plan, routes: Sequence[Route], part: Problem) -> Path:
    """The solve by way of its states, for derivatives that no route has of its readings."""
    problem = eqx.combine(part, problem)
    plan = dataclasses.replace(
        plan, routes=tuple(routes), attempts=None, progress=None, directions=()
    )
    return _read(problem, integrate(_without_sensors(problem), plan)[0])


def _derivative(
    job: Job,
    varied: Job,
    depth: int,
    offer: Callable[[Route], Derivative[T] | None],
    through: Callable[[Callable[[Problem], Path]], T],
    along_flow: Callable[[], T],
    by_steps: Callable[[Job], T],
) -> T:
    """A derivative from the first route that makes an `offer`, and where that is declined the next.

    The others give it `through` a function of the varied arrays, `along_flow` and `by_steps`.
    """
    (problem, plan), in_times = job, varied[0].ts is not None
    is_beyond = depth > 1 or in_times
    if problem.sensors is not None and (is_beyond or jax.tree.leaves(varied[0].sensors)):
        return through(partial(_readings, *job, plan.routes))
    for route in solving(plan.routes) if is_beyond else ():
        job = route.before_steps(*job, depth)
    if in_times and (follows_exact_flow(plan.solver, problem.dt) or problem.events):
        return along_flow()
    if depth > 1 or job[1].solver is not plan.solver:
        return by_steps(job)

    def first(routes: Sequence[Route]) -> T:
        if problem.sensors is not None and not routes[0].reads_sensors:
            return through(partial(_readings, *job, routes))
        found, rest = offer(routes[0]), partial(first, routes[1:])
        if found is None:
            return rest()
        value, declined = found
        return value if declined is None else replace_where(declined, rest, value)

    return first(plan.routes)


def _at_depth(job: Job, depth: int) -> Job:
    return job[0], dataclasses.replace(job[1], depth=depth if job[0].events else 0)


def _tangent(job: Job, change: Job, varied: Job, depth: int) -> Path:
    job = _at_depth(job, depth)
    moved, everything = change[0], varied[0] if depth > 1 else None
    return _derivative(
        job,
        varied,
        depth,
        lambda route: route.tangent(*job, moved),
        lambda solve: jax.jvp(solve, (chosen_part(job[0], moved),), (moved,))[1],
        lambda: times.tangent(_path_and_report, *job, moved, depth),
        lambda job: _general(job[1]).tangent(*job, moved, everything).value,
    )


def _adjoint(job: Job, wanted: Job, cotangent: Path, varied: Job, depth: int) -> Job:
    job = _at_depth(job, depth)
    part, everything = wanted[0], varied[0] if depth > 1 else None
    gradient = _derivative(
        job,
        varied,
        depth,
        lambda route: route.gradient(*job, part, cotangent),
        lambda solve: jax.vjp(solve, part)[1](cotangent)[0],
        lambda: times.adjoint(_path_and_report, *job, part, cotangent, depth),
        lambda job: _general(job[1]).gradient(*job, part, cotangent, everything).value,
    )
    return gradient, jax.tree.map(jnp.zeros_like, wanted[1])


def _guard(job: Job, arrays: list[Array], failed: Array) -> list[Array]:
    return raise_if(arrays, failed, ("", _FAILED)) if job[1].throw else arrays


_RULES = Rules(
    _value, _tangent, _adjoint, _guard, lambda x: x.tape, _pairs, _both, _recall, _in_turn
)


def integrate(problem: Problem, plan: Plan) -> tuple[Path, Extras]:
    """The solve, open to every transformation of JAX. The extras have no derivatives."""
    path, extras = differentiable(_RULES, (problem, plan))
    return path, extras._replace(tape=None)


def _path_and_report(problem: Problem, plan: Plan) -> tuple[Path, Report]:
    path, extras = integrate(problem, plan)
    return path, extras.report
