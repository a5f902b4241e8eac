"""The steps from closed arguments to a solution, which all entry points share."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arrays import is_known
from ..integrate.keeping import is_keeping
from ..integrate.problem import Path, Plan, Problem
from ..operators.base import apply
from ..operators.complex import from_parts
from ..routes.base import Request, gave_up
from ..routes.cost import Cost
from ..routes.relay import Extras, has_routes_left, integrate, solving
from ..routes.table import choose
from ..routes.ties import blaming_ties
from ..solvers.rational_krylov import mass_requirements
from ..status import MAX_STEPS, Requirement, Status
from ..system.equations import energy_at
from ..system.poisson import PoissonSystem
from ..system.terms import Timed
from ..tracing.control import anywhere, with_derivatives
from ..tracing.internals import is_traced
from . import checks
from .arguments import Options, check_output_size
from .building import cast, make_problem
from .compiled import is_staged
from .consistency import multipliers, start_requirements
from .dense import Dense
from .outcome import Verdict
from .running import interrupt_flag
from .solution import Occurrences, Solution

Run = Callable[[Options], tuple[Solution, Verdict]]
# A plain call warns before it takes more steps than this, each of about so many radians.
_MANY_STEPS, _RADIANS_PER_STEP = 2e6, 3
# No more entries of states than this (a gigabyte) are formed only for `sensors` to read them.
_AFFORDABLE_STATES = 2**27


def request_of(system: PoissonSystem, size: int, options: Options) -> Request:
    """The arguments are `closed` ones, and `size` is the length of the user's `y0`."""
    return Request(
        system,
        size * (1 + options.is_complex),
        options.dtype,
        options.ts,
        options.inputs,
        options.input_count,
        options.solver,
        options.dt,
        options.rtol,
        options.max_dt,
        options.order,
        options.single_step,
        options.is_complex,
        options.held_samples,
        options.sensors is None or len(options.ts) * size <= _AFFORDABLE_STATES,
        bool(options.events) or options.dense,
    )


def routed(system: PoissonSystem, size: int, options: Options) -> Options:
    """The options with their routes. Outside a compiled program, these can go by known values."""
    routes = options.routes or choose(request_of(system, size, options))
    return dataclasses.replace(options, routes=routes)


def prepare(system: PoissonSystem, y0: Array, options: Options) -> tuple[Problem, Plan, Verdict]:
    """One trajectory's problem and plan, and the verdict on its values. See `closures.closed`."""
    problem, plan = make_problem(system, y0, options)
    plan = dataclasses.replace(plan, routes=routed(system, len(y0), options).routes)
    allows_massless = solving(plan.routes)[0].takes_massless
    if options.solver is not None:
        options.solver.check(problem.system, len(problem.y0))
    # Adaptive steps look at the first energy anyway, which spares a copy of H.
    checked = options.checked | ({"H"} if problem.dt is None else set())
    verdict = Verdict.of(
        [
            *([] if options.fault is None else [Requirement(jnp.bool_(False), options.fault)]),
            *system.requirements,
            *mass_requirements(problem.system, problem.y0, allows_massless, options.checked),
            *checks.argument_requirements(problem.y0, options),
            *start_requirements(problem.system, problem.y0),
            *checks.model_requirements(problem.system, problem.y0, checked),
        ]
    )
    return dataclasses.replace(problem, valid=verdict.code == 0), plan, verdict


def final_verdict(
    problem: Problem, options: Options, verdict: Verdict, y: Array, status: Array
) -> Verdict:
    more = checks.final_requirements(problem.system, problem.y0, y, problem.ts[-1], options.checked)
    if problem.system.H is not None and problem.dt is None:
        more = [Requirement(status != Status.INVALID_INPUT.value, checks.SINGULAR_START), *more]
    return verdict.then(more, status)


def _occurrences(marks: Array, size: int, start: Array, is_complex: bool) -> Occurrences:
    ts, ys = start + marks[:, 0], marks[:, 1 : 1 + size]
    return Occurrences(ts, from_parts(ys) if is_complex else ys, jnp.sum(jnp.isfinite(ts)))


def conclude(
    problem: Problem, plan: Plan, options: Options, verdict: Verdict, path: Path, extras: Extras
) -> tuple[Solution, Verdict]:
    """One trajectory's solution, and the verdict on it."""
    system, count = problem.system, len(options.ts)
    ys, work, report, energy = path.ys[:count], path.work[:count], extras.report, extras.energy
    states = ys if problem.sensors is None else None
    # A NaN state must not reach the model's gradient by way of an energy that nobody uses.
    known = jnp.isfinite(ys[:, 0]) & (report.status != Status.INVALID_INPUT.value)
    if energy is None:
        harmless = jnp.where(
            known[:, None], ys, problem.y0 if problem.events or is_keeping(system) else 1
        )
        energy = jax.vmap(lambda y, t: energy_at(system, y, t))(harmless, problem.ts[:count])
    else:
        balance = energy_at(system, problem.y0, problem.ts[0]) + work[:, 0] - work[:, 1]
        energy = with_derivatives(energy[:count], balance)
    energy = jnp.where(known, energy, jnp.nan)
    try_again = gave_up(report.status) & has_routes_left(plan)
    status = blaming_ties(report.status, problem, states, energy, ~try_again)
    last = problem.y0 if states is None else states[-1]
    verdict = final_verdict(problem, options, verdict, last, status)
    verdict = dataclasses.replace(verdict, try_again=try_again, energy_added=report.energy_added)
    supplied = work[:, 0] + (energy - energy[0]) if isinstance(system.H, Timed) else work[:, 0]
    ys, ok = from_parts(ys) if options.is_complex else ys, verdict.code == Status.OK.value
    solution = Solution(
        options.ts, ys, energy, supplied, work[:, 1], ok, verdict.status, report.stats, extras.route
    )
    start = lax.stop_gradient(options.ts[0]).astype(jnp.result_type(options.ts, problem.ts))
    events = tuple(_occurrences(x, len(problem.y0), start, options.is_complex) for x in path.marks)
    dense = None
    if report.nodes is not None:
        dense = Dense.of(problem, plan, path, report.nodes, start, options.is_complex)
    forces = multipliers(problem, ys, known)
    return dataclasses.replace(solution, events=events, _dense=dense, multipliers=forces), verdict


def solve_one(
    system: PoissonSystem, y0: Array, options: Options, share: Array | None = None
) -> tuple[Solution, Verdict]:
    """The arguments are `closed` ones. `share` is this solve's part of the progress bar."""
    problem, plan, verdict = prepare(system, y0, options)
    plan = dataclasses.replace(plan, progress=share)
    sensors, width = options.sensors, len(y0)
    if sensors is not None and solving(plan.routes)[0].reads_sensors:
        problem = dataclasses.replace(problem, sensors=cast(sensors, problem.y0.dtype))
        width, sensors = sensors.shape[0], None
    check_output_size((len(options.ts), width), y0.dtype)
    for event in options.events:
        check_output_size((event.max_count, len(y0)), y0.dtype)
    solution, verdict = conclude(problem, plan, options, verdict, *integrate(problem, plan))
    if sensors is not None:
        readings = jax.vmap(lambda y: apply(sensors, y))(solution.ys)
        solution = dataclasses.replace(solution, ys=readings.astype(solution.ys.dtype))
    return solution, verdict


def warn_of_long_run(system: PoissonSystem, size: int, options: Options) -> None:
    """Where known values show that a call will step for minutes, say so before it starts."""
    request = request_of(system, size, options)
    if not (duration := request.duration) or not solving(options.routes)[0].takes_steps:
        return
    if options.dt is not None:
        steps = (
            duration / float(options.dt) if is_known(options.dt) and options.fault is None else 0
        )
        is_long = _MANY_STEPS < steps <= MAX_STEPS
        advice = "Check the units of `dt` and `ts`. `progress=True` shows how far it has come."
    elif (cost := Cost.known(request)) is not None:
        steps = cost.radians / _RADIANS_PER_STEP
        is_long = _MANY_STEPS < steps or (cost.favours_a_basis and not cost.allows_steps)
        advice = (
            "They follow its fastest mode. Use `solver=RationalKrylov()`, or give a `dt` that "
            "steps over the fast modes, with `solver=Direct()`."
        )
    else:
        return
    if is_long and not is_staged():
        message = f"This solve may take about {steps:.0e} steps, and a long time. {advice}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _route_by_route(run: Run, options: Options) -> tuple[Solution, Verdict]:
    """Compile a slower route only once the faster ones have given up. The last asks for none."""
    for count in itertools.count(1):
        solution, verdict = run(dataclasses.replace(options, attempts=count))
        # Unlike reading a value, this wait can be interrupted.
        again = jax.block_until_ready(verdict.try_again)
        again = anywhere(again) if is_traced(again) else again
        if is_traced(again):
            return run(options)
        if not np.asarray(again):
            break
    return solution, verdict


def finish(run: Run, options: Options) -> Solution:
    """Run a compiled solve, and raise if it failed and the options ask for that."""
    if is_staged():
        solution, verdict = run(options)
    else:
        with interrupt_flag() as flag:
            solution, verdict = _route_by_route(run, dataclasses.replace(options, interrupt=flag))
    return verdict.enforce(solution) if options.throw else solution
