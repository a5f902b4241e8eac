"""`step` and `iterates`: one Gauss step, and the solver's way to it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..arrays import nonzero
from ..derivatives.rules import integrate_differentiably
from ..gauss.tableau import tableau
from ..integrate.control import Span
from ..integrate.stepping import make_step
from ..operators.base import Vector
from ..solvers.base import Solver
from ..solvers.fixed_point import FixedPoint
from ..solvers.qlanczos import QLanczos
from ..status import Status
from ..system import PoissonSystem
from . import checks
from .arguments import Options, read_order, read_solver, read_state, read_system, scalar
from .compiled import compiled
from .outcome import Verdict
from .pipeline import prepare


class StepInfo(NamedTuple):
    """How a `step` went. Check `ok`: a step that does not converge raises nothing.

    Attributes:
        ok: Whether the step succeeded.
        status: Why not: an integer that compares equal to a `Status`.
        iterations: The solver's iterations.
        matvecs: Products with (J - R) Q.
        dissipated: The energy that damping removed.
    """

    ok: Bool[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    matvecs: Int[Array, ""]
    dissipated: Float[Array, ""]


class Iterates(NamedTuple):
    """A solver's iterates for one step.

    Attributes:
        states: Row k - 1 is the result after k Krylov vectors, or k Cayley evaluations.
        residuals: The Euclidean norm of each one's residual, as in the paper.
        energy_errors: |1 - ‖state‖_Q / ‖y‖_Q| for each.
    """

    states: Float[Array, "count n"]
    residuals: Float[Array, " count"]
    energy_errors: Float[Array, " count"]


def _options(dt: Array, order: int, solver: Solver | None) -> Options:
    ts = jnp.stack([jnp.zeros_like(dt), dt])
    return Options(ts, jnp.inf, solver=solver, order=order, throw=False, single_step=True)


@compiled
def _step(system: PoissonSystem, y: Vector, dt: Array, order: int, solver: Solver | None) -> tuple:
    problem, requirements = prepare(system, y, _options(dt, order, solver))
    # If the state does not wait for the checks, a scan that ignores `info` skips them.
    path, (status, stats) = integrate_differentiably(
        dataclasses.replace(problem, valid=jnp.bool_(True))
    )
    requirements += checks.final_requirements(problem.system, path.ys[1])
    verdict = Verdict.of(requirements, status)
    ok = verdict.status == Status.OK.value
    info = StepInfo(ok, verdict.status, stats.iterations, stats.matvecs, path.work[1, 1])
    return path.ys[1], info, Verdict.of(requirements, jnp.int32(Status.OK.value))


def step(
    system: PoissonSystem,
    y: ArrayLike | Sequence[Any],
    dt: ArrayLike,
    *,
    order: int = 4,
    solver: Solver | None = None,
) -> tuple[Vector, StepInfo]:
    """One Gauss step without input: a pure function for your own `lax.scan`.

    Returns `(y1, info)`. `dt` may be negative, and is differentiable. A step that does not
    converge returns its last energy-preserving iterate, with `info.ok` false. Invalid values
    raise in a plain call; when traced, they only set `info.status`.
    """
    arguments = read_system(system), read_state(y, "y"), scalar(dt, "dt")
    y1, info, verdict = _step(*arguments, read_order(order), read_solver(solver))
    return (y1, info) if verdict.is_traced else verdict.enforce((y1, info))


@compiled
def _iterates(
    system: PoissonSystem, y: Vector, dt: Array, count: int, order: int, solver: Solver
) -> tuple:
    problem, requirements = prepare(system, y, _options(dt, order, solver))
    y, one = problem.y0, jnp.ones_like(problem.ts[0])
    whole = Span(0 * one, one, jnp.bool_(True))
    equations = make_step(problem.dynamics(), tableau(order, y.dtype), problem.ts, whole, y)
    assert problem.solver is not None
    states, residuals = problem.solver.iterates(equations, count)
    norms = equations.dynamics.norms(jnp.concatenate([y[None], states]))
    errors = jnp.abs(norms[1:] - norms[0]) / nonzero(norms[0])
    return Iterates(states, residuals, errors), Verdict.of(requirements, jnp.int32(Status.OK.value))


def iterates(
    system: PoissonSystem,
    y: ArrayLike | Sequence[Any],
    dt: ArrayLike,
    *,
    count: int,
    order: int = 4,
    solver: Solver | None = None,
) -> Iterates:
    """The first `count` iterates of one step, to study a solver. They start from `y`.

    The default solver is `QLanczos()` for a linear system, and `FixedPoint()` otherwise.
    Its stopping rules are ignored.
    """
    if not hasattr(count, "__index__") or not 1 <= count <= 10_000:
        raise ValueError(f"`count` must be an integer from 1 to 10,000; got {count!r}.")
    default = QLanczos() if read_system(system).is_linear else FixedPoint()
    arguments = read_state(y, "y"), scalar(dt, "dt"), int(count), read_order(order)
    result, verdict = _iterates(system, *arguments, read_solver(solver) or default)
    return verdict.enforce(result)
