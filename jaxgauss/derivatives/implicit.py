"""The derivative of a step's unknowns, from its equations and not from their solver."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arrays import epsilon
from ..integrate.shift import exact_shift
from ..solvers.anderson import accelerate
from ..solvers.automatic import MAX_SWEEPS
from ..solvers.base import Step
from ..solvers.inverses import Linear, inverse_by_products, is_dense, stage_inverse
from ..solvers.resolvent import Factorisation, Resolvent
from ..solvers.sweeps import Approach, approach, refine, repeat
from ..stacked import Stacked, State, largest_entry
from ..tracing.control import replace_where

# A refinement by GMRES can gain as little as a tenth of a digit.
_REFINEMENTS = 300
# The shift is dear to differentiate and changes little, so this many sweeps in a row hold it.
_SWEEPS_HELD = 4


def shifted(step: Step, increments: Stacked) -> Step:
    """The step with its shift, if it has one, as a function of the increments."""
    if step.shift is None:
        return step
    return dataclasses.replace(step, shift=exact_shift(step, increments))


def _sweep(step: Step, unknowns: Stacked) -> Stacked:
    """Transposed, a sweep ends in a concatenation, which must not fuse with what follows."""
    return step.sweeper()(lax.optimization_barrier(unknowns))


def residual(step: Step, unknowns: Stacked) -> Stacked:
    return unknowns - _sweep(shifted(step, unknowns), unknowns)


def attach(step: Step, increments: Stacked, workspace: object) -> tuple[Step, Stacked]:
    """The step and its solved `increments`, now carrying the derivatives that the equations imply.

    A factorisation in `workspace` is used if it was made for this step.
    """
    equations = Linearised(*lax.stop_gradient((step, step.unknowns(increments))), workspace)
    unknowns = lax.custom_root(
        functools.partial(residual, step),
        step.unknowns(increments),
        lambda _, solved: solved,
        equations.differentiably,
    )
    increments = step.increments(unknowns)
    return shifted(step, increments), increments


def _transposed(linear: Callable, like: Stacked) -> Linear:
    _, pull_back = jax.vjp(linear, like)
    return lambda cotangent: pull_back(cotangent)[0]


@dataclasses.dataclass(frozen=True)
class Linearised:
    """Solves with the derivative of a step's `residual` at its `solved` unknowns, which is given
    as `operator`; or with the transpose of that."""

    step: Step
    solved: Stacked
    workspace: object
    transposed: bool = False

    @property
    def _weights(self) -> State:
        """Cotangents are measured in the dual norm."""
        weights = self.step.unknowns(self.step.dynamics.weights[None])[0]
        if not self.transposed:
            return weights
        return 1 / weights if self.step.is_adaptive else jnp.min(weights, axis=0) / weights

    def by_sweeps(self, operator: Linear, rhs: Stacked) -> Approach:
        """To the tolerance of an adaptive step, or else to round-off."""
        step, weights, roughly = self.step, self._weights, self._with_shift_held()

        def sweep(x: Stacked) -> Stacked:
            return x + roughly(rhs - operator(x))

        if step.is_adaptive:
            return approach(sweep, rhs, weights, 0.0, step.tolerance, MAX_SWEEPS // 2)
        floor, tolerance = largest_entry(rhs, weights), 8 * epsilon(rhs)
        found = repeat(sweep, rhs, weights, floor, tolerance, MAX_SWEEPS, may_outgrow=False)
        return Approach(*found, 0 * floor, 0 * floor)

    def rescued(
        self, operator: Linear, rhs: Stacked, swept: Approach, allowed: Array | bool
    ) -> Stacked:
        """Refinement where it is `allowed` and sweeps have failed; NaN if that is no solution."""
        needed = ~swept.converged & allowed & jnp.isfinite(jnp.sum(0 * rhs, axis=(0, 1)))
        x = jnp.where(swept.converged, swept.x, jnp.nan)
        if allowed is False:
            return x
        return replace_where(needed, lambda: self._refined(operator, rhs), x)

    def solve(self, operator: Linear, rhs: Stacked) -> Stacked:
        return self.rescued(operator, rhs, self.by_sweeps(operator, rhs), True)

    def differentiably(self, operator: Linear, rhs: Stacked) -> Stacked:
        opposite = dataclasses.replace(self, transposed=not self.transposed)
        return lax.custom_linear_solve(operator, rhs, self.solve, opposite.solve)

    def _with_shift_held(self) -> Linear:
        """A few sweeps that leave the shift's derivative out, as an approximate inverse."""
        if self.step.shift is None:
            return lambda residual: residual
        sweep = jax.linearize(functools.partial(_sweep, self.step), self.solved)[1]
        sweep = _transposed(sweep, self.solved) if self.transposed else sweep
        return lambda residual: lax.fori_loop(
            0, _SWEEPS_HELD, lambda _, x: residual + sweep(x), residual
        )

    def _refined(self, operator: Linear, rhs: Stacked) -> Stacked:
        step, weights, eps = self.step, self._weights, epsilon(rhs)
        tolerance, is_approximate = 8 * eps, False
        if isinstance(self.workspace, Factorisation):
            resolvent = Resolvent.of(step.dynamics, step.tableau)
            factorisation = resolvent.refresh(self.workspace, step)
            inverse: Linear = functools.partial(resolvent.solve, factorisation)
            inverse = _transposed(inverse, rhs) if self.transposed else inverse
            is_approximate = not resolvent.is_exact
            tolerance = tolerance if is_approximate else eps ** (2 / 3)
        elif is_dense(rhs) and type(step) is Step and not step.is_adaptive:
            slopes = functools.partial(step.dynamics.slopes, times=step.times, scale=step.weights)
            jacobian = jax.linearize(slopes, step.states(self.solved))[1]
            inverse = stage_inverse(
                jacobian, step.tableau.mu, rhs, step.dynamics.weights, self.transposed
            )
        else:
            inverse = inverse_by_products(operator, rhs, weights)

        def improve(x: Stacked) -> Stacked:
            return x + inverse(rhs - operator(x))

        if is_approximate:
            asked = step.tolerance if step.is_adaptive else tolerance
            x, _, met, *_ = accelerate(improve, 0 * rhs, weights, 0.0, asked, _REFINEMENTS)
            return jnp.where(met, x, jnp.nan)
        if step.is_adaptive:
            found = approach(improve, 0 * rhs, weights, 0.0, step.tolerance, _REFINEMENTS)
            return jnp.where(found.converged, found.x, jnp.nan)
        zero = jnp.zeros_like(step.h)
        x, met, _ = refine(improve, 0 * rhs, weights, zero, tolerance, _REFINEMENTS, noise=0.6)
        return jnp.where(met, x, jnp.nan)
