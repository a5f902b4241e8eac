"""Gauss steps inside `diffrax.diffeqsolve`: a term and a solver. Needs the `diffrax` extra."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

try:
    import diffrax
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        '`jaxgauss.diffrax` needs Diffrax. Install it with: pip install "jaxgauss[diffrax]"',
        name=error.name,
    ) from error

from .api import checks
from .api.arguments import read_order, read_solver, read_system
from .api.closures import closed_inputs, closed_system
from .api.outcome import Verdict
from .arrays import nonzero
from .derivatives.implicit import attach
from .dynamics import Dynamics
from .gauss.tableau import tableau
from .integrate.adaptive import companion_order
from .integrate.control import Previous, Span, interpolate, is_finite, predict, resample, round_off
from .integrate.stepping import make_step
from .operators.base import Vector
from .solvers.automatic import Automatic
from .solvers.base import Solver, Step
from .solvers.direct import Direct
from .solvers.qlanczos import QLanczos
from .status import Requirement, Status
from .system import PoissonSystem
from .tracing.control import anywhere

__all__ = ["Gauss", "PoissonTerm"]


def _check_state(y: Any) -> None:
    if not eqx.is_array(y) or y.ndim != 1 or jnp.iscomplexobj(y):
        raise ValueError(
            "`y0` must be one real 1-D array, such as `jnp.array([3.0, 3.0, 2.0])`. Diffrax "
            "reads a list as many separate states. For a batch, use `jax.vmap`."
        )


class PoissonTerm(diffrax.AbstractTerm):
    """y' = (J - R) Q y + G u(t) as a Diffrax term, for `Gauss` or any other ODE solver.

    Args:
        system: A system, or a function from `diffeqsolve`'s `args` to one.
        inputs: A function t -> u written in JAX.
    """

    system: PoissonSystem | Callable[[Any], PoissonSystem]
    inputs: Callable[[Array], Any] | None = None

    def __check_init__(self) -> None:
        if not (isinstance(self.system, PoissonSystem) or callable(self.system)):
            raise TypeError(
                "`system` must be a `PoissonSystem`, or a function args -> PoissonSystem; got "
                f"{type(self.system).__name__}."
            )
        if not (self.inputs is None or callable(self.inputs)):
            raise TypeError(
                "`inputs` must be a function t -> u. For samples, use `sampled(times, values)`."
            )

    def _system(self, args: Any) -> PoissonSystem:
        return read_system(self.system(args) if callable(self.system) else self.system)

    def vf(self, t: Any, y: Vector, args: Any) -> Vector:
        _check_state(y)
        u = None if self.inputs is None else self.inputs(t)
        return self._system(args).vector_field(y, u).astype(y.dtype)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Vector, control: Any) -> Vector:
        return vf * control


class _CollocationPolynomial(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: Vector
    increments: Float[Array, "s n"]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Vector:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        method = tableau(2 * len(self.increments), self.y0.dtype)
        fraction = jnp.asarray((t0 - self.t0) / nonzero(self.t1 - self.t0), self.y0.dtype)
        return self.y0 + interpolate(self.increments, method, fraction)


class _Memory(NamedTuple):
    previous: Previous
    factorisation: Any
    checked: Float[Array, ""]


def _unwrap(terms: Any) -> tuple[PoissonTerm, Any]:
    """The term, and the sign by which Diffrax has multiplied all times so that they increase."""
    direction = 1
    while not isinstance(terms, PoissonTerm):
        if not hasattr(terms, "direction"):
            raise TypeError(f"`Gauss` needs a `PoissonTerm`; got {type(terms).__name__}.")
        terms, direction = terms.term, direction * terms.direction
    return terms, direction


def _dynamics(term: PoissonTerm, y: Vector, args: Any) -> Dynamics:
    inputs = closed_inputs(term.inputs, y.dtype)
    return Dynamics.of(closed_system(term._system(args), y, inputs), inputs, y)


class Gauss(diffrax.AbstractAdaptiveSolver):
    """Gauss collocation for a `PoissonTerm`. The end of every step keeps the energy balance.

    Values between steps come from the collocation polynomial, which has only half the order
    and does not keep the energy. A step whose equations do not converge is retried by an
    adaptive controller, and otherwise ends the solve with `RESULTS.nonlinear_divergence`.

    Args:
        order: Even, from 2 to 16.
        solver: The solver of the implicit equations: any but `QLanczos`. The default suits
            the system.
    """

    term_structure: ClassVar = PoissonTerm
    interpolation_cls: ClassVar = _CollocationPolynomial

    _order: int = eqx.field(static=True)
    _solver: Solver

    def __init__(self, order: int = 8, solver: Solver | None = None):
        if isinstance(solver, QLanczos):
            raise ValueError(
                "`QLanczos` finds only the end of a step, but Diffrax needs the stages for its "
                "dense output. Leave `solver` out, or use `jaxgauss.solve`."
            )
        self._order, self._solver = read_order(order), read_solver(solver) or Automatic()

    def order(self, terms: Any) -> int:
        return self._order

    def error_order(self, terms: Any) -> int:
        return min(self._order, companion_order(self._order)) + 1

    def func(self, terms: Any, t0: Any, y0: Vector, args: Any) -> Vector:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any) -> _Memory:
        _check_state(y0)
        term, _ = _unwrap(terms)
        dynamics, method = _dynamics(term, y0, args), tableau(self._order, y0.dtype)
        self._solver.check(dynamics.system, len(y0))
        # Under `vmap`, a state that is not finite fails by itself, as with Diffrax's own solvers.
        finite = jnp.all(jnp.isfinite(y0))
        excused = ~finite & anywhere(finite)
        at_start = checks.model_requirements(dynamics.system, y0)
        requirements = [
            *term._system(args).requirements,
            *getattr(term.inputs, "requirements", ()),
            *checks.solver_requirements(self._solver, y0.dtype),
            *(Requirement(x.holds | excused, x.message) for x in at_start),
        ]
        # Every step reads `checked`, which keeps the check from being optimised away.
        checked = Verdict.of(requirements, jnp.int32(Status.OK.value)).enforce(jnp.float32(1))
        # Diffrax copies and checkpoints this memory, so it holds only a workspace worth that.
        factorisation = None
        if isinstance(self._solver, Direct):
            factorisation = self._solver.workspace(lax.stop_gradient(dynamics), method)
        previous = Previous(jnp.zeros((method.stages, len(y0)), y0.dtype), jnp.zeros((), y0.dtype))
        return _Memory(previous, factorisation, checked)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Vector,
        args: Any,
        solver_state: _Memory,
        made_jump: Any,
    ) -> tuple[Vector, Vector, dict[str, Any], _Memory, Any]:
        term, direction = _unwrap(terms)
        method, one = tableau(self._order, y0.dtype), jnp.ones((), y0.dtype)
        ends = (direction * jnp.stack([t0, t1])).astype(y0.dtype)
        whole = Span(0 * one, one, jnp.bool_(True))
        step = make_step(_dynamics(term, y0, args), method, ends, whole, y0)
        # The number of steps to come is unknown, so sweeps stop as they would in a long run.
        step = dataclasses.replace(step, tolerance=round_off(jnp.inf * one, y0))

        values, memory = lax.stop_gradient((step, solver_state))
        guess = predict(memory.previous, method, values)
        increments, solved, workspace = self._solve(values, guess, memory.factorisation)
        solved &= memory.checked == 1
        increments = jnp.where(solved, increments, 0)
        error = jnp.where(solved, self._error(values, increments), jnp.inf)
        kept = None if memory.factorisation is None else workspace
        memory = _Memory(Previous(increments, values.h), kept, memory.checked)

        # A failed step counts as one of length zero, so that no NaN enters a gradient.
        step = dataclasses.replace(step, h=jnp.where(solved, step.h, 0))
        increments = attach(step, increments, workspace)
        dense = {"y0": jnp.where(solved, y0, jnp.nan), "increments": increments}
        results = diffrax.RESULTS
        result = results.where(solved, results.successful, results.nonlinear_divergence)
        return y0 + increments.sum(0), error, dense, memory, result

    def _solve(self, step: Step, guess: Array, workspace: Any = None) -> tuple[Array, Array, Any]:
        solver = lax.stop_gradient(self._solver)
        if workspace is None:
            workspace = solver.workspace(step.dynamics, step.tableau)
        stages, workspace = solver.stages(step, guess, workspace)
        return stages.increments, stages.converged & is_finite(stages.increments), workspace

    def _error(self, step: Step, increments: Float[Array, "s n"]) -> Vector:
        """The difference from the method one order away. XLA drops it at constant steps."""
        companion = tableau(companion_order(self._order), step.y.dtype)
        guess = resample(increments, step.tableau, companion)
        other, solved, _ = self._solve(dataclasses.replace(step, tableau=companion), guess)
        return jnp.where(solved, increments.sum(0) - other.sum(0), jnp.inf)
