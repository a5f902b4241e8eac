"""`step` and `iterates`: one Gauss step, and the solver's way to it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..arrays import nonzero, number_array, on_device, on_host
from ..gauss.tableau import tableau
from ..integrate.problem import dynamics_of
from ..operators.complex import from_parts
from ..routes.relay import integrate
from ..solvers.base import Solver, Step
from ..solvers.cayley import FixedPoint
from ..solvers.qlanczos import QLanczos
from ..status import Status
from ..system.equations import energy_at
from ..system.parts import is_timed
from ..system.poisson import PoissonSystem
from ..system.terms import Timed
from ..tracing.internals import is_traced
from .arguments import (
    Inputs,
    Options,
    read_order,
    read_preserve,
    read_solver,
    read_state,
    read_system,
    scalar,
)
from .closures import closed
from .compiled import compiled, is_staged
from .pipeline import final_verdict, prepare


class _Items(NamedTuple):
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    matvecs: Int[Array, ""]
    dissipated: Float[Array, ""]


@jax.tree_util.register_pytree_with_keys_class
class StepInfo(_Items):
    """How a `step` went. Check `ok`: a step that does not converge raises nothing.

    It is a named tuple of the first five. `supplied` is read only by name.

    Attributes:
        ok: Whether the step succeeded.
        status: Why not: an integer that compares equal to a `Status`.
        iterations: The solver's iterations.
        matvecs: Products with (J - R) Q.
        dissipated: The energy that damping removed.
        supplied: The energy that the inputs, a `force` and a `Timed` H supplied. It is None
            if the step has neither `inputs` nor a `force`.
    """

    # None is no leaf, so one that is built from five items can start the carry of a scan.
    supplied: Float[Array, ""] | None = None

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        supplied = changes.pop("supplied", self.supplied)
        return self.tree_unflatten(None, (*super()._replace(**changes), supplied))

    def tree_flatten_with_keys(self) -> tuple[list, None]:
        names = *self._fields, "supplied"
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence) -> Self:
        info = cls(*children[:-1])
        info.supplied = children[-1]
        return info


class Iterates(NamedTuple):
    """A solver's iterates for one step.

    Attributes:
        states: Row k - 1 is the result after k Krylov vectors, or k Cayley evaluations.
        residuals: The Euclidean norm of each one's residual, as in the paper.
        energy_errors: |1 - ‖state‖_Q / ‖y‖_Q| for each.
    """

    states: PyTree
    residuals: Float[Array, " count"]
    energy_errors: Float[Array, " count"]


def _held(u: Array, t: Array) -> Array:
    return u


def _as_given(vectors: Array, options: Options) -> PyTree:
    vectors = from_parts(vectors) if options.is_complex else vectors
    return vectors if options.shapes is None else options.shapes.unpack(vectors)


def _closed(
    system: object,
    y: object,
    dt: object,
    t: object,
    order: int,
    solver: object,
    preserve: str = "energy",
    inputs: Inputs | ArrayLike | Sequence | None = None,
) -> tuple[PoissonSystem, Array, Array | None, Options]:
    """The closed system, the state, the time, and options whose `ts` is [0, `dt`]."""
    (dt, xp), (y, shapes) = on_host(scalar(dt, "dt")), read_state(y, "y")
    if t is None and callable(inputs):
        raise ValueError("`inputs` is a function, so give the time of `y` as well: `t=...`.")
    if not (inputs is None or callable(inputs)):
        inputs = functools.partial(_held, number_array(inputs, "inputs"))
    options = Options(
        on_device(xp.stack([xp.zeros_like(dt), dt])),
        scalar(np.inf, "dt"),
        solver=read_solver(solver),
        inputs=inputs,
        shapes=shapes,
        order=read_order(order),
        throw=False,
        single_step=True,
        preserve=read_preserve(preserve),
    )
    system, y, options = closed(read_system(system), y, options)
    if options.fault is not None and not (is_traced(y) or is_staged()):
        raise ValueError(options.fault)
    if t is None and is_timed(system):
        raise ValueError(
            "The system has `Timed` terms, or a `force` that reads the time, so give "
            "the time of `y` as well: `t=...`."
        )
    return system, y, scalar(t, "t"), options


def _prepare(system: PoissonSystem, y: Array, t: Array | None, options: Options) -> tuple:
    """The step keeps all the digits of `dt`, however late it starts."""
    if t is None or not (is_timed(system) or options.inputs is not None):
        return prepare(system, y, options)
    start = t.astype(options.ts.dtype)
    later = dataclasses.replace(options, ts=jnp.stack([start, start]), residue=options.ts)
    return prepare(system, y, later)


@compiled
def _step(system: PoissonSystem, y: Array, t: Array, options: Options) -> tuple:
    problem, plan, verdict = _prepare(system, y, t, options)
    # If the state does not wait for the checks, a scan that ignores `info` skips them.
    path, (report, *_) = integrate(dataclasses.replace(problem, valid=jnp.bool_(True)), plan)
    invalid = final_verdict(problem, options, verdict, path.ys[1], jnp.int32(Status.OK.value))
    status, stats = invalid.then([], report.status).status, report.stats
    ok = status == Status.OK.value
    supplied, dissipated = path.work[1]
    if isinstance(problem.system.H, Timed):
        energies = jax.vmap(functools.partial(energy_at, problem.system))(path.ys, problem.ts)
        supplied += energies[1] - energies[0]
    info = StepInfo(ok, status, stats.iterations, stats.matvecs, dissipated)
    if options.inputs is not None or system.force is not None:
        info = info._replace(supplied=supplied)
    y1 = _as_given(path.ys[1], options)
    return y1, info, dataclasses.replace(invalid, energy_added=report.energy_added)


def step(
    system: PoissonSystem,
    y: PyTree,
    dt: ArrayLike,
    *,
    order: int = 4,
    solver: Solver | None = None,
    preserve: Literal["energy", "symplectic"] = "energy",
    t: ArrayLike | None = None,
    inputs: Inputs | ArrayLike | Sequence | None = None,
) -> tuple[PyTree, StepInfo]:
    """One Gauss step: a pure function for your own `lax.scan`.

    Returns `(y1, info)`. `dt` may be negative, and is differentiable. A step that does not
    converge returns its last energy-preserving iterate, with `info.ok` false. Invalid values
    raise in a plain call; when traced, they only set `info.status`. `inputs` is a function of the
    time, or values that hold throughout the step. Whatever reads the time needs `t`, the time of
    `y`. `preserve` and the shapes of `y` are as in `solve`.
    """
    y1, info, verdict = _step(*_closed(system, y, dt, t, order, solver, preserve, inputs))
    return (y1, info) if verdict.is_traced else verdict.enforce((y1, info))


@compiled
def _iterates(system: PoissonSystem, y: Array, t: Array, options: Options, count: int) -> tuple:
    problem, plan, verdict = _prepare(system, y, t, options)
    y, (start, end) = problem.y0, problem.ts
    equations = Step.of(dynamics_of(problem, plan), tableau(plan.order, y.dtype), start, end, y)
    states, residuals = plan.solver.iterates(equations, count)
    norms = equations.dynamics.norms(jnp.concatenate([y[None], states]))
    errors = jnp.abs(norms[1:] - norms[0]) / nonzero(norms[0])
    return Iterates(_as_given(states, options), residuals, errors), verdict


def iterates(
    system: PoissonSystem,
    y: PyTree,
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
    if read_system(system).force is not None:
        raise ValueError(
            "`iterates` studies steps that keep the energy, so it takes no `force`. Use `step`."
        )
    if system.H is not None:
        raise ValueError(
            "`iterates` needs a quadratic energy ½ yᵀQy. A general `H` is kept only once a step "
            "has converged: use `step`."
        )
    solver = solver or (QLanczos() if system.is_linear else FixedPoint())
    result, verdict = _iterates(*_closed(system, y, dt, 0.0, order, solver), int(count))
    return verdict.enforce(result)
