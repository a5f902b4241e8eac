"""The steps from closed arguments to a solution, which all entry points share."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..integrate.problem import Path, Plan, Problem, Report
from ..operators.complex import from_parts
from ..routes.base import gave_up
from ..routes.table import has_routes_left, integrate
from ..status import Requirement, Status
from ..system.poisson import PoissonSystem, energy_at
from ..system.terms import Timed
from ..tracing.control import anywhere
from . import checks
from .arguments import Options
from .building import make_problem
from .compiled import is_staged
from .outcome import Verdict
from .solution import Solution

Run = Callable[[Options], tuple[Solution, Verdict]]


def prepare(system: PoissonSystem, y0: Array, options: Options) -> tuple[Problem, Plan, Verdict]:
    """One trajectory's problem and plan, and the verdict on its values. See `closures.closed`."""
    problem, plan = make_problem(system, y0, options)
    if options.solver is not None:
        options.solver.check(problem.system, len(problem.y0))
    verdict = Verdict.of(
        [
            *([] if options.fault is None else [Requirement(jnp.bool_(False), options.fault)]),
            *system.requirements,
            *checks.argument_requirements(problem.y0, options),
            *checks.model_requirements(problem.system, problem.y0, options.checked),
        ]
    )
    return dataclasses.replace(problem, valid=verdict.code == 0), plan, verdict


def final_verdict(
    problem: Problem, options: Options, verdict: Verdict, y: Array, status: Array
) -> Verdict:
    more = checks.final_requirements(problem.system, problem.y0, y, problem.ts[-1], options.checked)
    return verdict.then(more, status)


def conclude(
    problem: Problem, plan: Plan, options: Options, verdict: Verdict, path: Path, report: Report
) -> tuple[Solution, Verdict]:
    """One trajectory's solution, and the verdict on it."""
    system, count = problem.system, len(options.ts)
    ys, work = (x[:count] for x in path)
    verdict = final_verdict(problem, options, verdict, ys[-1], report.status)
    try_again = gave_up(verdict.code) & has_routes_left(problem, plan)
    verdict = dataclasses.replace(verdict, try_again=try_again, fed=report.fed)
    # A NaN state must not reach the model's gradient by way of an energy that nobody uses.
    known = jnp.isfinite(ys[:, 0]) & (report.status != Status.INVALID_INPUT.value)
    harmless = jnp.where(known[:, None], ys, 1)
    energy = jax.vmap(lambda y, t: energy_at(system, y, t))(harmless, problem.ts[:count])
    energy = jnp.where(known, energy, jnp.nan)
    supplied = work[:, 0] + (energy - energy[0]) if isinstance(system.H, Timed) else work[:, 0]
    ys, ok = from_parts(ys) if options.is_complex else ys, verdict.code == Status.OK.value
    solution = Solution(
        options.ts, ys, energy, supplied, work[:, 1], ok, verdict.status, report.stats
    )
    return solution, verdict


def solve_one(
    system: PoissonSystem, y0: Array, options: Options, share: Any = None
) -> tuple[Solution, Verdict]:
    """The arguments are `closed` ones. `share` is this solve's part of the progress bar."""
    problem, plan, verdict = prepare(system, y0, options)
    plan = dataclasses.replace(plan, progress=share)
    return conclude(problem, plan, options, verdict, *integrate(problem, plan))


def _route_by_route(run: Run, options: Options) -> tuple[Solution, Verdict]:
    """Compile a slower route only once the faster ones have given up. The last asks for none."""
    for count in itertools.count(1):
        solution, verdict = run(dataclasses.replace(options, routes=count))
        again: Any = verdict.try_again
        again = anywhere(again) if isinstance(again, jax.core.Tracer) else again
        if isinstance(again, jax.core.Tracer):
            return run(options)
        if not np.asarray(again):
            break
    return solution, verdict


def finish(run: Run, options: Options) -> Solution:
    """Run a compiled solve, and raise if it failed and the options ask for that."""
    solution, verdict = run(options) if is_staged() else _route_by_route(run, options)
    return verdict.enforce(solution) if options.throw else solution
