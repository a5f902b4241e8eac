"""Gauss steps inside `diffrax.diffeqsolve`: a term and a solver. Needs the `diffrax` extra."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

try:
    import diffrax
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        '`jaxgauss.diffrax` needs Diffrax. Install it with: pip install "jaxgauss[diffrax]"',
        name=error.name,
    ) from error

from .api.arguments import Options, read_order, read_preserve, read_solver, read_system
from .api.building import real_model
from .api.checks import argument_requirements, model_requirements
from .api.closures import closed
from .api.outcome import Verdict
from .arrays import epsilon, nonzero
from .derivatives.implicit import attach
from .dynamics import Dynamics
from .gauss.tableau import tableau
from .integrate.balance import balance_for
from .integrate.control import is_finite, round_off
from .integrate.curve import interpolate
from .integrate.estimate import Estimator, Signs
from .integrate.polynomial import Previous, predict, resample
from .operators.base import Vector
from .solvers.automatic import Automatic
from .solvers.base import Solver, Step
from .solvers.direct import Direct
from .solvers.qlanczos import QLanczos
from .solvers.resolvent import Factorisation
from .status import Requirement
from .system import PoissonSystem
from .tracing.control import anywhere
from .tracing.modes import usual_modes

__all__ = ["Gauss", "PoissonTerm"]

Time = float | Float[Array, ""] | np.ndarray


def _check_state(y: PyTree) -> None:
    if not eqx.is_array(y) or y.ndim != 1 or jnp.iscomplexobj(y):
        raise ValueError(
            "`y0` must be one real 1-D array, such as `jnp.array([3.0, 3.0, 2.0])`. Diffrax "
            "reads a list as many separate states. For a batch, use `jax.vmap`."
        )


class PoissonTerm(diffrax.AbstractTerm):
    """y' = (J - R) ∇H + G u(t) as a Diffrax term, for `Gauss` or any other ODE solver.

    Args:
        system: A system, or a function from `diffeqsolve`'s `args` to one.
        inputs: A function t -> u written in JAX.
    """

    system: PoissonSystem | Callable[[PyTree], PoissonSystem]
    inputs: Callable[[Array], ArrayLike] | None = None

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

    def _system(self, args: PyTree) -> PoissonSystem:
        return read_system(self.system(args) if callable(self.system) else self.system)

    @usual_modes()
    def vf(self, t: Time, y: Vector, args: PyTree) -> Vector:
        _check_state(y)
        u = None if self.inputs is None else self.inputs(jnp.asarray(t))
        return self._system(args).vector_field(y, u, t).astype(y.dtype)

    def contr(self, t0: Time, t1: Time, **kwargs: object) -> Time:
        return t1 - t0

    @usual_modes()
    def prod(self, vf: Vector, control: Time) -> Vector:
        return vf * control


class _CollocationPolynomial(diffrax.AbstractLocalInterpolation):
    t0: Time  # type: ignore[misc]
    t1: Time  # type: ignore[misc]
    y0: Vector
    increments: Float[Array, "s n"]

    @usual_modes()
    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> Vector:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        method = tableau(2 * len(self.increments), self.y0.dtype)
        fraction = jnp.asarray(
            (t0 - self.t0) / nonzero(jnp.asarray(self.t1 - self.t0)), self.y0.dtype
        )
        return self.y0 + interpolate(self.increments, method, fraction)


class _SolverState(NamedTuple):
    """`shortfall` is the energy that earlier steps have left for the next to make up."""

    previous: Previous
    factorisation: Factorisation | None
    checked: Float[Array, ""]
    shortfall: Float[Array, ""]


def _unwrap(terms: diffrax.AbstractTerm) -> tuple[PoissonTerm, Array | int]:
    """The term, and the sign by which Diffrax has multiplied all times so that they increase.

    Diffrax does not export the class that wraps the term, so it is known by its fields.
    """
    direction = 1
    while not isinstance(terms, PoissonTerm):
        if not hasattr(terms, "direction"):
            raise TypeError(f"`Gauss` needs a `PoissonTerm`; got {type(terms).__name__}.")
        terms, direction = vars(terms)["term"], direction * terms.direction
    return terms, direction


def _companion_order(order: int) -> int:
    """A lower order is cheaper, but at low orders it would ask for far too many steps."""
    return order - 2 if order >= 8 else order + 2


def _closed(term: PoissonTerm, solver: Solver, t: Time, y: Vector, args: PyTree) -> tuple:
    """The dynamics, with times counted from `t`; and the closed system and options."""
    t = jnp.asarray(t, jnp.result_type(t, y))
    options = Options(t[None], solver=solver, inputs=term.inputs)
    system, _, options = closed(
        term._system(args), jax.ShapeDtypeStruct(y.shape, y.dtype), options, y.dtype
    )
    if options.is_complex:
        raise ValueError("Diffrax's `Gauss` takes real systems only. Use `jaxgauss.solve`.")
    if system.constraints is not None:
        raise ValueError("Diffrax's `Gauss` cannot keep `constraints`. Use `jaxgauss.solve`.")
    model, inputs, _ = real_model(system, y, options, t)
    start_error = lax.stop_gradient(epsilon(t) * jnp.abs(t)).astype(y.dtype)
    return Dynamics.of(model, inputs, y, start_error=start_error), system, options


class Gauss(diffrax.AbstractAdaptiveSolver):
    """Gauss collocation for a `PoissonTerm`. The end of every step keeps the energy balance.

    Values between steps come from the collocation polynomial, which has only half the order
    and does not keep the energy. A step whose equations do not converge is retried by an
    adaptive controller, and otherwise ends the solve with `RESULTS.nonlinear_divergence`.

    Args:
        order: Even, from 2 to 16.
        solver: The solver of the implicit equations: any but `QLanczos`. The default suits
            the system.
        preserve: "energy" or "symplectic", as in `jaxgauss.solve`.
    """

    term_structure: ClassVar = PoissonTerm
    interpolation_cls: ClassVar = _CollocationPolynomial

    _order: int = eqx.field(static=True)
    _solver: Solver
    _preserve: str = eqx.field(static=True, default="energy")

    def __init__(
        self,
        order: int = 8,
        solver: Solver | None = None,
        *,
        preserve: Literal["energy", "symplectic"] = "energy",
    ):
        if isinstance(solver, QLanczos):
            raise ValueError(
                "`QLanczos` finds only the end of a step, but Diffrax needs the stages for its "
                "dense output. Leave `solver` out, or use `jaxgauss.solve`."
            )
        self._order, self._solver = read_order(order), read_solver(solver) or Automatic()
        self._preserve = read_preserve(preserve)

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return self._order

    def error_order(self, terms: diffrax.AbstractTerm) -> int:
        return min(self._order, _companion_order(self._order)) + 1

    def func(self, terms: diffrax.AbstractTerm, t0: Time, y0: Vector, args: PyTree) -> Vector:
        return terms.vf(t0, y0, args)

    @usual_modes()
    def init(
        self, terms: diffrax.AbstractTerm, t0: Time, t1: Time, y0: Vector, args: PyTree
    ) -> _SolverState:
        _check_state(y0)
        term, direction = _unwrap(terms)
        dynamics, system, options = _closed(term, self._solver, direction * t0, y0, args)
        method = tableau(self._order, y0.dtype)
        self._solver.check(dynamics.system, len(y0))
        # Under `vmap`, a state that is not finite fails by itself, as with Diffrax's own solvers.
        finite = jnp.all(jnp.isfinite(y0))
        excused = ~finite & anywhere(finite)
        at_start = [
            *argument_requirements(y0, options),
            *model_requirements(dynamics.system, y0, options.checked),
        ]
        requirements = [
            *system.requirements,
            *(Requirement(x.holds | excused, x.message) for x in at_start),
        ]
        # Every step reads `checked`, which keeps the check from being optimised away.
        checked = Verdict.of(requirements).enforce(jnp.float32(1))
        # Diffrax copies and checkpoints this memory, so it holds only a workspace worth that.
        factorisation = None
        if isinstance(self._solver, Direct):
            factorisation = self._solver.workspace(lax.stop_gradient(dynamics), method)
        previous = Previous(jnp.zeros((method.stages, len(y0)), y0.dtype), jnp.zeros((), y0.dtype))
        return _SolverState(previous, factorisation, checked, previous.h)

    @usual_modes()
    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: Vector,
        args: PyTree,
        solver_state: _SolverState,
        made_jump: ArrayLike,
    ) -> tuple[Vector, Vector, dict[str, Array], _SolverState, diffrax.RESULTS]:
        term, direction = _unwrap(terms)
        method, one = tableau(self._order, y0.dtype), jnp.ones((), y0.dtype)
        dynamics = _closed(term, self._solver, direction * t0, y0, args)[0]
        step = Step.of(dynamics, method, 0 * one, jnp.asarray(direction * (t1 - t0), y0.dtype), y0)
        step = balance_for(dynamics.system, self._preserve == "energy").prepare(step)
        # The number of steps to come is unknown, so sweeps stop as they would in a long run.
        step = dataclasses.replace(step, tolerance=round_off(jnp.inf * one, y0))

        values, memory = lax.stop_gradient((step, solver_state))
        guess = predict(memory.previous, values)
        increments, solved, workspace, shortfall = self._solve(
            values, guess, memory.shortfall, memory.factorisation
        )
        solved &= memory.checked == 1
        increments = jnp.where(solved, increments, 0)
        error = jnp.where(solved, self._error(values, increments), jnp.inf)
        kept = None if memory.factorisation is None else workspace
        memory = _SolverState(Previous(increments, values.h), kept, memory.checked, shortfall)

        # A failed step counts as one of length zero, so that no NaN enters a gradient.
        step = dataclasses.replace(step, h=jnp.where(solved, step.h, 0))
        _, increments = attach(step, increments, workspace)
        dense = {"y0": jnp.where(solved, y0, jnp.nan), "increments": increments}
        results = diffrax.RESULTS
        result = results.where(solved, results.successful, results.nonlinear_divergence)
        return y0 + increments.sum(0), error, dense, memory, result

    def _solve(
        self, step: Step, guess: Array, shortfall: Array, workspace: Factorisation | None = None
    ) -> tuple:
        solver = lax.stop_gradient(self._solver)
        if workspace is None:
            workspace = solver.workspace(step.dynamics, step.tableau)
        balance = balance_for(step.dynamics.system, step.shift is not None)
        _, stages, workspace, shortfall = balance.solve(solver, step, guess, workspace, shortfall)
        solved = stages.converged & is_finite(stages.increments)
        return stages.increments, solved, workspace, shortfall

    def _error(self, step: Step, increments: Float[Array, "s n"]) -> Vector:
        """The difference from the method one order away. XLA drops it at constant steps."""
        companion = tableau(_companion_order(self._order), step.y.dtype)
        guess = resample(increments, step.tableau, companion)
        plain = dataclasses.replace(step, tableau=companion, shift=None)
        other, solved, _, _ = self._solve(plain, guess, jnp.zeros_like(step.h))
        error = jnp.abs(increments.sum(0) - other.sum(0))
        # Both Gauss rules are blind to a jump near either end of the step.
        if step.dynamics.depends_on_time:
            signs = Signs(*Estimator(step.tableau, False, True).signs(step, increments))
            assert signs.missed_in_time is not None
            error = jnp.maximum(error, jnp.abs(signs.missed_in_time))
        return jnp.where(solved, error, jnp.inf)
