"""Damped or driven linear systems: the step loop runs on a projection that is renewed.

The state is the sum of a free response, in a Krylov basis that is rebuilt for each window,
and the response to each input, in a basis of that column of G that is built once.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..arrays import epsilon, nonzero
from ..dynamics import Dynamics
from ..integrate.observers import Progress, Saver
from ..integrate.problem import Path, Plan, Problem, Report
from ..integrate.stepping import Position, Segment, Stepper
from ..krylov.arnoldi import arnoldi, workspace
from ..operators.base import Operator, Vector, apply, dot, inner, largest
from ..operators.blocks import BlockDiagonal
from ..packing import packed_loop
from ..solvers.automatic import Automatic, Trial
from ..solvers.base import mix
from ..stacked import Stacked
from ..status import Status
from ..system import PoissonSystem, apply_at
from ..tracing.control import anywhere
from .base import WHOLE_SPACE, Request, Result, Route
from .bases import basis_limit, exact_flow_by_steps, last_coefficient_limit

MAX_INPUTS = 3
# The dissipation costs the square of this, so it is less than a lossless basis has.
_CAPACITY = 64


class _Space(NamedTuple):
    """A Krylov basis whose remainder is one more vector, so that a free structure can drift."""

    vectors: Float[Array, "*blocks k n"]
    matrix: Float[Array, "*blocks k k"]
    norm: Float[Array, "*blocks"]
    size: Int[Array, "*blocks"]
    limit: Float[Array, "*blocks"]


class _Forced(NamedTuple):
    """For each input, Q times its column of G and that column's space. Then all their vectors."""

    ports: Float[Array, "m n"]
    spaces: _Space
    vectors: Float[Array, "m*k n"]
    dissipation: Float[Array, "m*k m*k"] | None


class _Blocks(Operator):
    """The projected matrices: dense, or as their three diagonals."""

    values: Float[Array, "blocks k k"] | Float[Array, "3 blocks*k"]

    def mv(self, v: Vector) -> Vector:
        if self.values.ndim == 3:
            return jax.vmap(dot)(self.values, v.reshape(len(self.values), -1)).ravel()
        below, diagonal, above = self.values
        return below * jnp.pad(v[:-1], (1, 0)) + diagonal * v + above * jnp.pad(v[1:], (0, 1))


class _Projection(Dynamics):
    """The projected system, with the powers of the full one."""

    supply: Float[Array, "size m"] | None = eqx.field(kw_only=True)
    dissipation: Float[Array, "size size"] | None = eqx.field(kw_only=True)

    def powers(
        self, stages: Stacked, times: Array, shift: Array | None = None
    ) -> Float[Array, "s 2"]:
        def power(form: Array | None, right: Array | None) -> Array:
            if form is None or right is None:
                return 0 * times
            return jnp.sum(dot(stages, form) * right, axis=1)

        supplied = power(self.supply, self.input_values(times))
        return jnp.stack([supplied, power(self.dissipation, stages)], axis=1)


@dataclasses.dataclass(frozen=True)
class _Loop:
    """A solver given by the user gets the full Arnoldi process, so no iterate gains energy.

    The default orthogonalises against two vectors only, runs to round-off and checks the
    power balance. NOT_CONVERGED means that this failed, or that one step outgrew a basis.
    """

    problem: Problem
    plan: Plan
    full: Stepper

    @property
    def _careful(self) -> bool:
        return self.plan.solver is not None

    @property
    def _limit(self) -> int:
        size = len(self.problem.y0)
        return min(basis_limit(size, self.plan.solver, _CAPACITY - 1), size)

    def _workspace(self) -> Array:
        return workspace(self._limit, self.problem.y0, spare=1)

    def _space(self, y: Vector, vectors: Array) -> _Space:
        problem, dynamics = self.problem, self.full.dynamics
        basis, _ = arnoldi(
            lambda e: dynamics.coupling(y, e),
            dynamics.effort,
            y,
            vectors,
            limit=self._limit,
            skew=problem.system.R is None,
            careful=self._careful,
            in_kernel=dynamics.in_kernel,
        )
        # The power balance holds only as well as the projection, so `rtol` does not loosen it.
        bound = last_coefficient_limit(
            dataclasses.replace(problem, rtol=None), self.plan, basis.beta
        )
        rate = jnp.maximum(
            largest(jnp.abs(basis.hessenberg).ravel()), 1 / nonzero(problem.duration)
        )
        drifts = (basis.beta == 0) | (basis.beta * bound <= rate * epsilon(y) ** 0.5)
        vectors = lax.dynamic_update_index_in_dim(
            basis.vectors, drifts * basis.remainder / rate, basis.size, 0
        )
        matrix = basis.hessenberg.at[basis.size, basis.size - 1].set(jnp.where(drifts, rate, 0))
        bound = bound / dynamics.magnifier(vectors[0])(basis.remainder, basis.beta)
        bound = jnp.where(dynamics.has_negative_energy(basis.remainder), -1, bound)
        # A zero vector has been given the norm 1.
        return _Space(vectors, matrix, basis.norm * (largest(jnp.abs(y)) > 0), basis.size, bound)

    def _dissipation(self, left: Array, right: Array) -> Array:
        """The form eᵀ R e, for the efforts e = Q v of two sets of vectors."""
        R, Q = self.problem.system.R, self.problem.system.Q
        if isinstance(R, BlockDiagonal) and isinstance(Q, BlockDiagonal) and R.upper is None:
            left, right, R, Q = left[:, R.half :], right[:, R.half :], R.lower, Q.lower

        def form(v: Vector) -> Vector:
            return apply(Q, apply(R, apply(Q, v)))

        # Sparse products stay in cache one vector at a time.
        sparse = isinstance(R, Operator) or isinstance(Q, Operator)
        return dot(left, (lax.map(form, right) if sparse else jax.vmap(form)(right)).T)

    def _projection(self, free: _Space, forced: _Forced | None) -> tuple[_Projection, _Space]:
        """The projected system, and the small parts of all its spaces, stacked."""
        problem, vectors = self.problem, free.vectors
        damped, supply, G = problem.system.R is not None, None, None
        dissipation = self._dissipation(vectors, vectors) if damped else None
        spaces = jax.tree.map(lambda x: x[None], free._replace(vectors=vectors[:0, 0]))
        if forced is not None:
            ports, others, their_vectors, among_them = forced
            spaces = jax.tree.map(jnp.append, spaces, others._replace(vectors=vectors[:0, 0]))
            spaces = spaces._replace(matrix=spaces.matrix.reshape(-1, *free.matrix.shape))
            supply = jnp.concatenate([dot(vectors, ports.T), dot(their_vectors, ports.T)])
            G = jnp.zeros((*spaces.matrix.shape[:2], len(ports)), vectors.dtype)
            G = G.at[1:, 0].set(jnp.diag(others.norm)).reshape(supply.shape)
            if dissipation is not None and among_them is not None:
                across = self._dissipation(their_vectors, vectors)
                dissipation = jnp.block([[dissipation, across.T], [across, among_them]])
        entries = spaces.matrix
        if not self._careful:
            diagonals = [jnp.diagonal(entries, k, 1, 2) for k in (-1, 0, 1)]
            padded = map(jnp.pad, diagonals, [[(0, 0), p] for p in ((1, 0), (0, 0), (0, 1))])
            entries = jnp.stack(list(padded)).reshape(3, -1)
        ones = jnp.ones(spaces.matrix[..., 0].size, vectors.dtype)
        system = PoissonSystem(_Blocks(entries), ones, 0 * ones if damped else None, G)
        projection = _Projection(
            system,
            problem.inputs,
            ones,
            start_error=problem.start_error,
            supply=supply,
            dissipation=dissipation,
        )
        return projection, spaces

    def _forced_spaces(self) -> _Forced | None:
        problem, y0 = self.problem, self.problem.y0
        if problem.inputs is None:
            return None
        units = jnp.eye(len(problem.inputs(problem.ts[0])), dtype=y0.dtype)
        columns = jax.vmap(lambda u: apply_at(problem.system.G, "G", y0, u))(units)
        spaces = lax.map(lambda column: self._space(column, self._workspace()), columns)
        vectors = spaces.vectors.reshape(-1, len(y0))
        among = None if problem.system.R is None else self._dissipation(vectors, vectors)
        return _Forced(jax.vmap(self.full.dynamics.effort)(columns), spaces, vectors, among)

    def _window(
        self, y: Vector, at: Position, path: Path, vectors: Array, forced: _Forced | None
    ) -> tuple:
        free = self._space(y, vectors)
        dynamics, spaces = self._projection(free, forced)
        stepper = dataclasses.replace(self.full, dynamics=dynamics)
        c0 = jnp.zeros_like(dynamics.weights).at[0].set(free.norm)
        count = len(free.matrix)

        def lift(c: Vector) -> Vector:
            state = y + dot((c - c0)[:count], free.vectors)
            if forced is None:
                return state
            return state + dot(c[count:], forced.vectors)

        def outgrows(segment: Segment) -> Array:
            curve = segment.curve
            stages = mix(stepper.tableau.mu, curve.increments, curve.y)
            states = jnp.concatenate([stages, curve.end[None]])
            last = states[:, jnp.arange(len(spaces.size)) * count + spaces.size - 1]
            size = nonzero(largest(jnp.abs(states).ravel()))
            inside = jnp.all(jnp.abs(last) <= spaces.limit * size)
            return segment.accepted & ~inside

        # Members of a `vmap` share their gap, so they end a window together.
        observers = Saver(stepper, lift=lift), Progress(stepper)
        end, (path, _), outgrown = stepper.drive(
            stepper.restart(at, c0), observers, [path, None], outgrows
        )
        assert outgrown is not None
        moved = anywhere((end.report.stats.steps > at.report.stats.steps) | (end.gap > at.gap))
        y1, (status, stats, *_) = lift(end.y), end.report
        failed = jnp.logical_and(outgrown, ~moved)
        if not self._careful:
            full, (supplied, dissipated) = self.full.dynamics, end.work - at.work
            defect = (
                (inner(y1, full.effort(y1)) - inner(y, full.effort(y))) / 2 - supplied + dissipated
            )
            scale = full.energy_scale(y) + full.energy_scale(y1) + jnp.sum(jnp.abs(end.work))
            failed |= ~(jnp.abs(defect) <= 64 * epsilon(y) * scale)
        status = jnp.where(
            failed & self.full.is_alive(at.report.status), Status.NOT_CONVERGED.value, status
        )
        stats = at.report.stats.plus(stats.steps - at.report.stats.steps, free.size, free.size)
        return y1, end._replace(report=Report(status, stats)), path, free.vectors

    def run(self) -> tuple[Path, Report]:
        y0, vectors, forced = self.problem.y0, self._workspace(), self._forced_spaces()
        size = len(vectors) + (0 if forced is None else len(forced.vectors))
        start = self.full.restart(self.full.start(y0), jnp.zeros(size, y0.dtype))
        _, at, path, _ = packed_loop(
            lambda carry: self.full.unfinished(carry[1]),
            lambda carry: self._window(*carry, forced=forced),
            (y0, start, Path.unreached(self.problem), vectors),
        )
        return path, at.report


class Projected(Route):
    name = "projected"

    @classmethod
    def plan(cls, request: Request) -> Self | None:
        is_small = request.solver is None and request.size <= WHOLE_SPACE
        if is_small or request.is_lossless or not request.may_reuse_basis:
            return None
        # A few exponentials get this far only if they are stiff, which stops sweeps in a basis too.
        return None if request.is_few_exponentials or request.input_count > MAX_INPUTS else cls()

    def run(self, problem: Problem, plan: Plan) -> Result:
        problem, plan = exact_flow_by_steps(problem, plan)
        # By default, steps too stiff for sweeps go to the full system's factorisation.
        solver = Trial() if plan.solver is None else Automatic()
        full = Stepper.of(problem, dataclasses.replace(plan, solver=solver, throw=True))
        return Result(*_Loop(problem, plan, full).run())
