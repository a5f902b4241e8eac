"""The derivative of a step's increments, from its equations and not from their solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import epsilon
from ..dynamics import Stacked, largest_entry
from ..integrate.energy import exact_shift
from ..solvers.automatic import MAX_SWEEPS
from ..solvers.base import Step
from ..solvers.inverses import approximate_inverse, is_dense, stage_inverse
from ..solvers.resolvent import Factorisation, Resolvent
from ..solvers.sweeps import refine, repeat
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


def _sweep(step: Step, increments: Stacked) -> Stacked:
    """Transposed, a sweep ends in a concatenation, which must not fuse with what follows."""
    return step.sweep(lax.optimization_barrier(increments))


def _residual(step: Step, increments: Stacked) -> Stacked:
    return increments - _sweep(shifted(step, increments), increments)


def response(step: Step, increments: Stacked, workspace: Any, change: Stacked) -> Stacked:
    """The derivative of the increments, from that of a sweep in which they are held."""
    _, operator = jax.linearize(functools.partial(_residual, step), increments)
    return _solve(step, increments, workspace, False, operator, change)


def attach(step: Step, increments: Stacked, workspace: Any) -> tuple[Step, Stacked]:
    """The step and its solved `increments`, now carrying the derivatives that the equations imply.

    A factorisation in `workspace` is used if it was made for this step.
    """
    values = lax.stop_gradient((step, increments))

    def solve(transposed: bool) -> Callable:
        return lambda operator, rhs: _solve(*values, workspace, transposed, operator, rhs)

    increments = lax.custom_root(
        functools.partial(_residual, step),
        increments,
        lambda _, solved: solved,
        lambda operator, rhs: lax.custom_linear_solve(operator, rhs, solve(False), solve(True)),
    )
    return shifted(step, increments), increments


def _transposed(linear: Callable, like: Stacked) -> Callable:
    _, pull_back = jax.vjp(linear, like)
    return lambda cotangent: pull_back(cotangent)[0]


def _with_shift_held(step: Step, solved: Stacked, transposed: bool) -> Callable:
    """A few sweeps that leave the shift's derivative out, as an approximate inverse."""
    if step.shift is None:
        return lambda residual: residual
    sweep = jax.linearize(functools.partial(_sweep, step), solved)[1]
    sweep = _transposed(sweep, solved) if transposed else sweep
    return lambda residual: lax.fori_loop(
        0, _SWEEPS_HELD, lambda _, x: residual + sweep(x), residual
    )


def _solve(
    step: Step, solved: Stacked, workspace: Any, transposed: bool, operator: Callable, rhs: Stacked
) -> Stacked:
    """Sweeps where they converge and refinement where they do not; NaN if neither does."""
    weights, eps = step.dynamics.weights, epsilon(rhs)
    # Cotangents are measured in the dual norm.
    weights = jnp.min(weights, axis=0) / weights if transposed else weights
    floor, roughly = largest_entry(rhs, weights), _with_shift_held(step, solved, transposed)

    def sweep(x: Stacked) -> Stacked:
        return x + roughly(rhs - operator(x))

    swept, converged, _ = repeat(sweep, rhs, weights, floor, 8 * eps, MAX_SWEEPS, may_outgrow=False)

    def refined() -> Stacked:
        tolerance = 8 * eps
        if isinstance(workspace, Factorisation):
            resolvent, tolerance = Resolvent.of(step.dynamics, step.tableau), eps ** (2 / 3)
            factorisation = resolvent.refresh(workspace, step.h, step.slack)
            inverse: Callable = functools.partial(resolvent.solve, factorisation)
            if transposed:
                inverse = _transposed(inverse, rhs)
        elif is_dense(rhs):
            slopes = functools.partial(step.dynamics.slopes, times=step.times, scale=step.weights)
            jacobian = jax.linearize(slopes, step.states(solved))[1]
            inverse = stage_inverse(
                jacobian, step.tableau.mu, rhs, step.dynamics.weights, transposed
            )
        else:
            inverse = approximate_inverse(operator, rhs, weights)

        def improve(x: Stacked) -> Stacked:
            return x + inverse(rhs - operator(x))

        x, met, _ = refine(improve, 0 * rhs, weights, 0 * floor, tolerance, _REFINEMENTS, noise=0.6)
        return jnp.where(met, x, jnp.nan)

    return replace_where(~converged & jnp.isfinite(floor), refined, swept)
