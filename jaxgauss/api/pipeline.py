"""The steps from checked arguments to a solution, which all entry points share."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array

from ..derivatives.rules import integrate_differentiably
from ..integrate.dispatch import gave_up, has_routes_left
from ..integrate.problem import Path, Problem, Report
from ..operators.base import Vector
from ..status import Requirement, Status
from ..system import PoissonSystem
from ..tracing.control import anywhere
from . import checks
from .arguments import (
    Options,
    make_problem,
)
from .closures import closed_inputs, closed_system, working_dtype
from .outcome import Verdict, all_hold
from .solution import Solution

Run = Callable[[Options], tuple[Solution, Verdict]]
_NOT_TRACING = get_opaque_trace_state()


def prepare(
    system: PoissonSystem, y0: Vector, options: Options
) -> tuple[Problem, list[Requirement]]:
    """One trajectory's problem, and the conditions on its values."""
    y0 = y0.astype(working_dtype(system, y0))
    inputs = closed_inputs(options.inputs, y0.dtype)
    closed = closed_system(system, y0, inputs)
    if options.solver is not None:
        options.solver.check(closed, len(y0))
    requirements = [
        *system.requirements,
        *checks.option_requirements(options, y0.dtype),
        *checks.model_requirements(closed, y0),
    ]
    problem = make_problem(closed, inputs, y0, options)
    return dataclasses.replace(problem, valid=all_hold(requirements)), requirements


def conclude(
    problem: Problem,
    requirements: Sequence[Requirement],
    ts: Array,
    path: Path,
    report: Report,
) -> tuple[Solution, Verdict]:
    """One trajectory's solution, and the verdict on it."""
    system = problem.system
    ys, work = (x[: len(ts)] for x in path)
    verdict = Verdict.of([*requirements, *checks.final_requirements(system, ys[-1])], report.status)
    verdict = dataclasses.replace(
        verdict, try_again=gave_up(verdict.code) & has_routes_left(problem)
    )
    ok = verdict.status == Status.OK.value
    # A NaN state must not reach Q's gradient by way of an energy that nobody uses.
    known = jnp.isfinite(ys[:, 0]) & (report.status != Status.INVALID_INPUT.value)
    energy = jnp.where(known, system.energy(jnp.where(known[:, None], ys, 0)), jnp.nan)
    return Solution(
        ts, ys, energy, work[:, 0], work[:, 1], ok, verdict.status, report.stats
    ), verdict


def solve_one(
    system: PoissonSystem, y0: Vector, options: Options, share: Any = None
) -> tuple[Solution, Verdict]:
    problem, requirements = prepare(system, y0, options)
    path, report = integrate_differentiably(dataclasses.replace(problem, progress=share))
    return conclude(problem, requirements, options.ts, path, report)


def _is_staged() -> bool:
    """Whether this call is being traced into a program. Under a bare `grad` or `vmap` it runs."""
    return get_opaque_trace_state() != _NOT_TRACING and isinstance(
        lax.iota(int, 2), jax.core.Tracer
    )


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
    solution, verdict = run(options) if _is_staged() else _route_by_route(run, options)
    return verdict.enforce(solution) if options.throw else solution
