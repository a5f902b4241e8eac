"""`solve`: one trajectory."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike

from ..derivatives.rules import integrate_differentiably
from ..integrate import progress as progress_bar
from ..integrate.dispatch import MAX_ROUTES, gave_up, has_routes_left
from ..integrate.problem import Path, Problem, Report
from ..operators.base import Vector
from ..solvers.base import Solver
from ..status import Requirement, Status
from ..system import PoissonSystem
from ..tracing.control import anywhere
from . import checks
from .arguments import (
    Options,
    check_output_size,
    closed_inputs,
    closed_system,
    make_problem,
    read_options,
    read_state,
    read_system,
    working_dtype,
)
from .compiled import compiled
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
    """Compile a slower route only once the faster ones have given up."""
    for count in range(1, MAX_ROUTES + 1):
        solution, verdict = run(dataclasses.replace(options, routes=count))
        again = verdict.try_again
        again = anywhere(again) if isinstance(again, jax.core.Tracer) else again
        if not isinstance(again, jax.core.Tracer) and not np.asarray(again):
            break
    return solution, verdict


def finish(run: Run, options: Options) -> Solution:
    """Run a compiled solve, and raise if it failed and the options ask for that."""
    solution, verdict = run(options) if _is_staged() else _route_by_route(run, options)
    return verdict.enforce(solution) if options.throw else solution


@compiled
def _solve(system: PoissonSystem, y0: Vector, options: Options) -> tuple[Solution, Verdict]:
    check_output_size((len(options.ts), len(y0)), y0.dtype)
    solution, verdict = solve_one(
        system, y0, options, jnp.array([0.0, 1.0]) if options.progress else None
    )
    if options.progress:
        progress_bar.close(verdict.code)
    return solution, verdict


def solve(
    system: PoissonSystem,
    y0: ArrayLike | Sequence[Any],
    ts: ArrayLike | Sequence[Any],
    *,
    dt: ArrayLike | None = None,
    order: int | None = None,
    rtol: ArrayLike | None = None,
    solver: Solver | None = None,
    inputs: Callable[[Array], Any] | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Integrate y' = (J - R) Q y + G u(t) by Gauss collocation.

    It compiles itself, and works under `jit`, `vmap` and every mode of differentiation.

    Args:
        system: What to integrate.
        y0: The state at `ts[0]`.
        ts: The times to save: monotone in either direction, with any spacing.
        dt: The longest step. Each gap in `ts` is cut into the fewest equal steps that are
            no longer. Without it, steps are chosen to meet `rtol`.
        order: Even, from 2 to 16. The default is 4 with `dt`, and follows `rtol` without.
        rtol: The relative error to aim for, in the Q-norm. The default is 1e-9 in float64
            and 1e-5 in float32. It cannot be combined with `dt`.
        solver: The solver of the implicit equations. The default suits the system.
        inputs: A function t -> u written in JAX, such as one from `sampled`.
        throw: Whether failure raises. If not, it only sets `ok` and `status`.
        progress: Whether to show a tqdm bar.

    Raises:
        ValueError: If an argument is invalid.
        SolveError: If the solve fails. Under `jit` or `vmap`, errors that depend on values
            are raised as runtime errors with the same messages.
    """
    options = read_options(ts, dt, order, rtol, solver, inputs, throw, progress)
    return finish(functools.partial(_solve, read_system(system), read_state(y0, "y0")), options)
