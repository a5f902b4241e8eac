"""Large, stiff mechanical systems: one sparse factorisation, and one rational Krylov basis.

This file and `pieces` run in JAX. The size of the basis depends on values, so the rest runs in
NumPy, behind one callback for a solve and one for each derivative.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...arrays import epsilon
from ...derivatives.steps import chosen_part
from ...integrate.grid import Grid
from ...integrate.problem import Path, Plan, Problem, Report, Stats
from ...operators.base import apply, materialise
from ...operators.entries import values_of
from ...solvers.rational_krylov import Matrices, RationalKrylov
from ...solvers.resolvent import Resolvent
from ...solvers.superlu import on_host
from ...status import Status
from ...tracing.control import replace_where
from .. import propagator, steps
from ..base import Route, gave_up
from . import pieces
from .adjoint import pull_back
from .response import Answer, Job, Model, Settings, respond, status_of
from .schedule import Timeline
from .tangent import push_forward

# The estimate is cautious, so errors are well below these. Far lower, the rounding of K rules.
_RTOL = {"float64": 1e-7, "float32": 1e-5}
# With this many vectors, the dense algebra takes a few seconds.
_MAX_VECTORS = 300
# Room for the pieces that the inputs' own detail adds to the gaps: some hundred jumps.
_SPARE_PIECES = 2**14
# Each input adds eight states to the reduced system.
_MAX_INPUTS = 64
# The inputs' polynomials get this share of the tolerance.
_INPUT_SHARE = 0.01
# The default solver of single steps factorises any system up to this size.
_DENSE = 1024
# With `sensors`, no more entries of states than this (32 MB) are formed only to be read.
_AFFORDABLE_STATES = 2**22


def _is_chosen(problem: Problem, plan: Plan) -> bool:
    return isinstance(plan.solver, RationalKrylov)


def _input_count(problem: Problem) -> int:
    inputs = problem.inputs
    return 0 if inputs is None else jax.eval_shape(lambda: inputs(problem.ts[0])).size


def _suits(problem: Problem, plan: Plan) -> bool:
    if plan.solver is not None or plan.facts is None or not plan.facts.basis:
        return _is_chosen(problem, plan) and not plan.single_step
    if plan.facts.has_massless:
        return True
    if propagator.ROUTE.suits(problem, plan) or _input_count(problem) > _MAX_INPUTS:
        return False
    if problem.dt is None:
        return True
    # Fixed steps on the whole system are exact, and quick where its factors fit into the program.
    return not Resolvent.exists(problem.system, len(problem.y0), _DENSE)


def completed(problem: Problem, plan: Plan, has_rtol: bool, sensors: Any) -> Plan:
    """The plan for a problem that suits. No other route follows if this one must do the reading."""
    solver: Any = plan.solver
    must_read = sensors is not None and len(problem.ts) * len(problem.y0) > _AFFORDABLE_STATES
    if solver is None and (plan.facts.basis == "only" or must_read):
        solver = RationalKrylov()
    if solver is not None and sensors is not None:
        solver = eqx.tree_at(lambda x: x.sensors, solver, sensors, is_leaf=lambda x: x is None)
    facts = dataclasses.replace(plan.facts, has_rtol=has_rtol)
    return dataclasses.replace(plan, solver=solver, facts=facts)


def _settings(problem: Problem, plan: Plan) -> Settings:
    limit = getattr(plan.solver, "max_iterations", None) or _MAX_VECTORS
    return Settings(None if problem.dt is None else plan.order, limit, plan.solver is None)


def _tolerance(problem: Problem, plan: Plan) -> Array:
    rtol = getattr(plan.solver, "rtol", None)
    if rtol is None:
        rtol = problem.rtol if plan.facts.has_rtol else _RTOL[problem.y0.dtype.name]
    return jnp.asarray(rtol, problem.y0.dtype)


@dataclasses.dataclass(frozen=True)
class _Call:
    """A problem as the host takes it."""

    problem: Problem
    plan: Plan
    grid: Grid
    cut: pieces.Pieces | None
    blur: Array

    @classmethod
    def of(cls, problem: Problem, plan: Plan) -> "_Call":
        if (count := _input_count(problem)) > _MAX_INPUTS:
            raise ValueError(
                f"`RationalKrylov` takes at most {_MAX_INPUTS} inputs; got {count}. Make loads "
                "that vary together one column of `B`, or give `dt` and `solver=Direct()`."
            )
        grid, inputs, cut = Grid.of(problem), problem.inputs, None
        blur = problem.tick + epsilon(problem.ts) * problem.duration
        spare = _SPARE_PIECES if grid.counts is None else plan.facts.room_for_steps
        capacity = -(-(len(grid.times) + spare) // pieces.BLOCK) * pieces.BLOCK
        if inputs is not None and grid.counts is not None:
            cut = pieces.equal_pieces(grid.counts, capacity, problem.y0.dtype)
        elif inputs is not None:
            tolerance = _INPUT_SHARE * _tolerance(problem, plan)
            cut = pieces.fitted_pieces(inputs, grid.times, blur, tolerance, capacity)
        return cls(problem, plan, grid, cut, blur)

    def model(self, problem: Problem) -> Model:
        system, y0, half = problem.system, problem.y0, len(problem.y0) // 2
        loads, values = jnp.zeros((0, half), y0.dtype), jnp.zeros((len(self.grid.saved), 1, 0))
        if problem.inputs is not None and self.cut is not None:
            order = pieces.INPUT_ORDER if problem.dt is None else self.plan.order
            values = pieces.values_at_nodes(problem.inputs, self.grid.times, self.cut, order)
            loads = materialise(lambda u: apply(system.G, u)[half:], values.shape[2], y0.dtype).T
        matrices = Matrices.of(system)
        assert matrices is not None
        return Model(*matrices.stored(y0.dtype), loads, y0, values)

    def arguments(self) -> tuple[Job, Any]:
        grid, cut, status = self.grid, self.cut, self.grid.status
        counts = jnp.ones(len(grid.saved), jnp.int32) if grid.counts is None else grid.counts
        shares = None
        if cut is not None:
            counts, shares = cut.counts, cut.shares if grid.counts is None else None
            crowded = ~cut.fit & (status == Status.OK.value)
            status = jnp.where(crowded, Status.INPUTS_TOO_DETAILED.value, status)
        timeline: Any = grid.times, grid.saved, counts, shares, self.blur
        tolerance = _tolerance(self.problem, self.plan)
        job = Job(self.model(self.problem), Timeline(*timeline), tolerance, status)
        return job, getattr(self.plan.solver, "sensors", None)

    def path_shapes(self) -> Path:
        y0, count = self.problem.y0, len(self.problem.ts)
        sensors = getattr(self.plan.solver, "sensors", None)
        widths = len(y0) if sensors is None else sensors.shape[0], 2
        shapes: Any = [jax.ShapeDtypeStruct((count, k), y0.dtype) for k in widths]
        return Path(*shapes)

    def varying(self, marked: Problem) -> tuple[Model, Any]:
        """Which parts of the model the marked arrays reach, and the function to their values."""
        Q, R, G = (getattr(marked.system, name) for name in "QRG")
        sources = Q.lower, Q.upper, R, G, marked.y0, marked.inputs
        flags = Model(*(bool(jax.tree.leaves(x)) for x in sources))

        def values(moved: Problem) -> Model:
            parts = zip(self.model(eqx.combine(moved, self.problem)), flags, strict=True)
            return Model(*(jnp.asarray(values_of(x)) if on else None for x, on in parts))

        return flags, values

    def gave_up(self) -> Any:
        """Whether the solve was left to the next route. Asked again, the host remembers."""
        if self.plan.solver is not None:
            return False
        ask = functools.partial(status_of, _settings(self.problem, self.plan))
        return gave_up(on_host(ask, jax.ShapeDtypeStruct((), jnp.int32), self.arguments()[0]))


def run_with_energy(problem: Problem, plan: Plan) -> tuple[Path, Report, Array]:
    """The energy comes too: from the states it would take a solve with M at every saved time."""
    call, like = _Call.of(problem, plan), jax.ShapeDtypeStruct
    energies = like((len(problem.ts), 3), problem.y0.dtype)
    shapes: Any = call.path_shapes().ys, energies, like((), jnp.int32), like((2,), jnp.int32)
    solve = functools.partial(respond, _settings(problem, plan))
    answer = on_host(solve, Answer(*shapes), *call.arguments())
    moves, vectors = answer.counts
    report = Report(answer.status, Stats.zero().plus(moves, vectors, vectors))
    return Path(answer.readings, answer.energies[:, :2]), report, answer.energies[:, 2]


def _gradient(problem: Problem, plan: Plan, wanted: Any, cotangent: Path) -> tuple[Any, Any]:
    if wanted.ts is not None:
        return None, True
    call = _Call.of(problem, plan)
    flags, values = call.varying(wanted)
    shapes, to_problem = jax.vjp(values, wanted)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes)
    adjoint = functools.partial(pull_back, _settings(problem, plan), flags)
    gradient = on_host(adjoint, shapes, *call.arguments(), *cotangent)
    return to_problem(gradient)[0], call.gave_up()


def _tangent(problem: Problem, plan: Plan, change: Any) -> Path | None:
    if change.ts is not None:
        return None
    call = _Call.of(problem, plan)
    moved = jax.jvp(call.varying(change)[1], (chosen_part(problem, change),), (change,))[1]
    forward = functools.partial(push_forward, _settings(problem, plan))
    path = Path(*on_host(forward, tuple(call.path_shapes()), *call.arguments(), moved))
    if plan.solver is not None:
        return path
    return replace_where(call.gave_up(), lambda: steps.tangent(problem, plan, change), path)


ROUTE = Route(_suits, lambda *job: run_with_energy(*job)[:2], _gradient, _tangent, _is_chosen)
