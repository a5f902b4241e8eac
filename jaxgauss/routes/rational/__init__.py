"""Large, stiff mechanical systems: one sparse factorisation, and one rational Krylov basis.

This file and `pieces` run in JAX. The size of the basis depends on values, so the rest runs in
NumPy, behind one callback for a solve and one for each derivative.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...arrays import epsilon, is_known
from ...derivatives.steps import chosen_part
from ...integrate.grid import Grid
from ...integrate.problem import Path, Plan, Problem, Report, Stats
from ...operators.base import apply, materialise
from ...operators.entries import values_of
from ...operators.sparse import Sparse
from ...solvers.automatic import factorises
from ...solvers.direct import Direct
from ...solvers.rational_krylov import Matrices, RationalKrylov, has_mass
from ...solvers.superlu import call_host
from ...status import Status
from ..base import WHOLE_SPACE, Derivative, GivesUp, Request, Result, Route, gave_up
from ..cost import Cost
from . import pieces
from .adjoint import pull_back
from .response import Job, Model, differentiate, respond, solved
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
# Room for the inputs of fixed steps, as powers of 2: the least, and the most (a gigabyte or so).
_ROOM = 17, 21
_STATUS = jax.ShapeDtypeStruct((), jnp.int32)


def _room_for_steps(request: Request) -> int:
    """At least the number of fixed steps, as far as that is known."""
    duration, dt, power = request.duration, request.dt, _ROOM[0]
    if duration and dt is not None and is_known(dt) and float(dt) > 0:
        power = int(np.clip(np.ceil(np.log2(max(1, duration / float(dt)))), *_ROOM))
    return 2**power


def _gives_up_by_default(request: Request) -> GivesUp | None:
    """None where other routes are the better default."""
    matrices = Matrices.of(request.system)
    if matrices is None or not matrices.are_stored or not isinstance(matrices.K, Sparse):
        return None
    # Only steps can be made to look for a narrow pulse.
    seeks_pulses = request.inputs is not None and request.max_dt is not None
    if request.size <= 2 * WHOLE_SPACE or seeks_pulses or request.input_count > _MAX_INPUTS:
        return None
    cost = Cost.known(request)
    if cost is not None and not cost.favours_a_basis:
        return None
    # Fixed steps on the whole system are exact, and quick where its factors fit into the program.
    if request.dt is not None and factorises(request.system, request.size):
        return None
    return (
        "sometimes" if (cost is None or cost.allows_steps) and request.may_form_states else "never"
    )


@dataclasses.dataclass(frozen=True)
class Rational(Route):
    """`room` is for the inputs' pieces. Without `has_rtol`, the problem's is only a default."""

    name, takes_massless, reads_sensors = "rational", True, True

    room: int
    has_rtol: bool

    @classmethod
    def plan(cls, request: Request) -> Self | None:
        is_chosen = isinstance(request.solver, RationalKrylov)
        if not (is_chosen or request.solver is None) or request.single_step:
            return None
        if request.is_complex and not is_chosen:
            return None
        is_needed = is_chosen or getattr(request.system, "has_massless", False)
        if (gives_up := "never" if is_needed else _gives_up_by_default(request)) is None:
            return None
        if request.input_count > _MAX_INPUTS:
            raise ValueError(
                f"`RationalKrylov` takes at most {_MAX_INPUTS} inputs; got {request.input_count}. "
                "Make loads that vary together one column of `B`, or give `dt` and "
                "`solver=Direct()`."
            )
        room = _SPARE_PIECES if request.dt is None else _room_for_steps(request)
        return cls(room, request.rtol is not None, gives_up=gives_up, takes_steps=False)

    def _job(self, problem: Problem, plan: Plan) -> tuple[Job, Callable[[Problem], Model]]:
        """The problem as the host takes it, and the model of any other on the same pieces."""
        grid, inputs, dtype, cut = Grid.of(problem), problem.inputs, problem.y0.dtype, None
        limit = getattr(plan.solver, "max_iterations", None) or _MAX_VECTORS
        order = None if problem.dt is None else plan.order
        rtol = getattr(plan.solver, "rtol", None)
        if rtol is None:
            rtol = problem.rtol if self.has_rtol else _RTOL[dtype.name]
        rtol = jnp.asarray(rtol, dtype)
        blur = problem.start_error + epsilon(problem.ts) * problem.duration
        counts = jnp.ones(len(grid.saved), jnp.int32) if grid.counts is None else grid.counts
        shares, status = None, grid.status
        if inputs is not None:
            capacity = -(-(len(grid.times) + self.room) // pieces.BLOCK) * pieces.BLOCK
            if grid.counts is None:
                cut = pieces.fitted_pieces(inputs, grid.times, blur, _INPUT_SHARE * rtol, capacity)
                counts, shares = cut.counts, cut.shares
            else:
                cut = pieces.equal_pieces(counts, capacity, dtype)
            crowded = ~cut.fit & (status == Status.OK.value)
            status = jnp.where(crowded, Status.INPUTS_TOO_DETAILED.value, status)
        model = functools.partial(_model, grid.times, cut, order or pieces.INPUT_ORDER)
        timeline = Timeline._make((grid.times, grid.saved, counts, shares, blur))
        settings = order, limit, self.gives_up != "never", len(problem.ts)
        return Job(model(problem), timeline, rtol, status, problem.sensors, *settings), model

    def run(self, problem: Problem, plan: Plan) -> Result:
        """The energy comes too: from the states it would take a solve with M at each time."""
        job, _ = self._job(problem, plan)
        shapes = *job.shapes(energies=3), _STATUS, jax.ShapeDtypeStruct((2,), jnp.int32)
        readings, energies, status, (moves, vectors) = call_host(respond, shapes, job)
        report = Report(status, Stats.zero().plus(moves, vectors, vectors))
        return Result(Path(readings, energies[:, :2]), report, energies[:, 2])

    def tangent(self, problem: Problem, plan: Plan, change: Problem) -> Derivative[Path] | None:
        if change.ts is not None:
            return None
        job, model = self._job(problem, plan)
        parts = functools.partial(_varying_parts, model, problem)
        moved = jax.jvp(parts, (chosen_part(problem, change),), (change,))[1]
        found, declined = _derivative(push_forward, job.shapes(energies=2), job, moved)
        return Derivative(Path(*found), declined)

    def gradient(
        self, problem: Problem, plan: Plan, wanted: Problem, cotangent: Path
    ) -> Derivative[Problem] | None:
        if wanted.ts is not None:
            return None
        job, model = self._job(problem, plan)
        parts, to_problem = jax.vjp(functools.partial(_varying_parts, model, problem), wanted)
        shapes = {name: jax.ShapeDtypeStruct(x.shape, x.dtype) for name, x in parts.items()}
        found, declined = _derivative(
            functools.partial(pull_back, shapes), shapes, job, *cotangent[:2]
        )
        return Derivative(to_problem(found)[0], declined)

    def before_steps(self, problem: Problem, plan: Plan, depth: int) -> tuple[Problem, Plan]:
        """Steps that stand in for the only basis need a sparse factorisation too."""
        if self.gives_up != "never":
            return problem, plan
        if getattr(problem.system, "has_massless", False):
            raise ValueError(
                "With coordinates that have no mass, `RationalKrylov` has only first derivatives, "
                "and none in `ts`. Give every coordinate a mass."
            )
        if problem.dt is None and depth > 1:
            raise ValueError(
                "Second derivatives of a stiff structure are taken by Gauss steps, which without "
                "`dt` would follow its fastest mode. Give a `dt` that resolves the motion of "
                "interest."
            )
        y0, each = problem.y0, has_mass(problem.system)
        y0 = y0 if each is None else y0 * jnp.where(jnp.all(each), 1, jnp.nan).astype(y0.dtype)
        return dataclasses.replace(problem, y0=y0), dataclasses.replace(plan, solver=Direct())


def _model(times: Array, cut: pieces.Pieces | None, order: int, problem: Problem) -> Model:
    system, y0, half = problem.system, problem.y0, len(problem.y0) // 2
    loads, values = jnp.zeros((0, half), y0.dtype), jnp.zeros((len(times) - 1, 1, 0))
    if problem.inputs is not None and cut is not None:
        values = pieces.values_at_nodes(problem.inputs, times, cut, order)
        loads = materialise(lambda u: apply(system.G, u)[half:], values.shape[2], y0.dtype).T
    matrices = Matrices.of(system)
    assert matrices is not None
    return Model(*matrices.stored(y0.dtype), loads, y0, values)


def _varying_parts(
    model: Callable[[Problem], Model], problem: Problem, moved: Problem
) -> dict[str, Array]:
    """By name, the values of those parts of the model that the arrays of `moved` reach."""
    Q, R, G = (getattr(moved.system, name) for name in "QRG")
    sources = Q.lower, Q.upper, R, G, moved.y0, moved.inputs
    parts = zip(Model._fields, model(eqx.combine(moved, problem)), sources, strict=True)
    reached = {name: x for name, x, source in parts if jax.tree.leaves(source)}
    return {name: jnp.asarray(values_of(x)) for name, x in reached.items() if x is not None}


def _derivative(function: Callable[..., PyTree], shapes: PyTree, job: Job, *more: PyTree) -> tuple:
    """Also whether the solve was left to the next route. Asked again, the host remembers."""
    found = call_host(functools.partial(differentiate, function, shapes), shapes, job, *more)
    if not job.optional:
        return found, None
    return found, gave_up(call_host(lambda job: solved(job).status, _STATUS, job))
