"""The Padé approximant of a projected matrix, as real factors 1 + Re Σ ω z / (τ - z)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ..arrays import nonzero
from ..gauss.pade import pade_poles, pade_weights
from ..operators.base import Vector, dot
from .arnoldi import Basis

# Past this order the weights of the whole approximant cancel enough to cost energy.
_HIGHEST_WHOLE_ORDER = 6


class Factors(NamedTuple):
    """One row for each factor. One pole stands for each conjugate pair."""

    poles: Complex[Array, "factors terms"]
    weights: Complex[Array, "factors terms"]


@functools.cache
def _upper_poles(order: int) -> tuple[np.ndarray, np.ndarray]:
    count = (order // 2 + 1) // 2
    poles = pade_poles(order)[:count]
    return poles, np.where(poles.imag > 0, 2, 1) * pade_weights(order)[:count] / poles


def _factors(poles: np.ndarray, weights: np.ndarray, like: Array) -> Factors:
    dtype = jnp.result_type(like.dtype, 1j)
    return Factors(jnp.asarray(poles, dtype), jnp.asarray(weights, dtype))


def whole_fractions(order: int, like: Array) -> Factors:
    """The partial fractions of the whole approximant."""
    poles, weights = _upper_poles(order)
    return _factors(poles[None], weights[None], like)


def unimodular_factors(order: int, like: Array) -> Factors:
    """One factor D_τ(z) / D_τ(-z) for each conjugate pair. Each keeps the norm by itself."""
    poles = _upper_poles(order)[0]
    paired = poles.imag > 0
    weights = np.where(paired, 4j * poles.real / np.where(paired, poles.imag, 1), 2)
    return _factors(poles[:, None], weights[:, None], like)


def partial_fractions(order: int, like: Array) -> Factors:
    """The fewest factors whose partial fractions keep the energy to round-off."""
    return (whole_fractions if order <= _HIGHEST_WHOLE_ORDER else unimodular_factors)(order, like)


def _shifted_solve(below: Vector, size: Array, pole: Array, rhs: Vector) -> Array:
    """(τ - T)⁻¹ rhs for a skew tridiagonal T. Re τ > 0 keeps every pivot away from zero."""

    def eliminate(j: Array, carry: tuple) -> tuple:
        pivots, x = carry
        ratio = below[j - 1] / pivots[j - 1]
        return pivots.at[j].add(ratio * below[j - 1]), x.at[j].add(ratio * x[j - 1])

    pivots, x = lax.fori_loop(1, size, eliminate, (jnp.full(len(rhs), pole), rhs + 0j))

    def substitute(i: Array, x: Array) -> Array:
        j = size - 1 - i
        return x.at[j].add(-below[j] * x[j + 1] / pivots[j])

    return lax.fori_loop(1, size, substitute, x / pivots)


def rational_increment(basis: Basis, h: Float[Array, ""], factors: Factors) -> Vector:
    """norm · V (R(hH) - I) e₁ for a skew tridiagonal H."""
    below = h * jnp.diagonal(basis.hessenberg, -1)
    first = jnp.zeros(len(basis.vectors), h.dtype).at[0].set(1)

    def apply_factor(carry: tuple, factor: Factors) -> tuple:
        change, integral = carry
        c = first + change
        x = jax.vmap(lambda pole: _shifted_solve(below, basis.size, pole, c))(factor.poles)
        # Two forms of hHx: the product is accurate for short steps, the difference for long.
        product = jnp.pad(below * x[:, :-1], [(0, 0), (1, 0)])
        product = product - jnp.pad(below * x[:, 1:], [(0, 0), (0, 1)])
        image = jnp.where(jnp.max(jnp.abs(below)) < 1, product, factor.poles[:, None] * x - c)
        integral = integral + h * dot(factor.weights, x[:, basis.size - 1]).real
        return (change + dot(factor.weights, image).real, integral), None

    (change, integral), _ = lax.scan(apply_factor, (0 * first, 0 * h), factors)
    return basis.norm * (basis.combine(change) + basis.kernel_drift(integral))


def start_residuals(fractions: Factors, capacity: int) -> Complex[Array, "terms capacity+1"]:
    """The state of `pade_error` before the first vector."""
    return jnp.zeros((fractions.poles.size, capacity + 1), fractions.poles.dtype).at[:, 0].set(1)


def pade_error(
    values: Complex[Array, "terms capacity+1"], basis: Basis, h: Array, fractions: Factors
) -> tuple[Array, Float[Array, ""]]:
    """A bound on the relative Q-norm error of the Padé step in this basis.

    `values` holds the Arnoldi polynomials at the poles. The residual of each shifted
    solve is the reciprocal of the newest one, so nothing has to be solved.
    """
    poles, j = fractions.poles[0], basis.size - 1
    scaled = poles * values[:, j] - h * dot(values[:, :-1], basis.hessenberg[:, j] + 0j)
    residuals = jnp.abs(h) * basis.beta / jnp.abs(scaled)
    error = jnp.sum(jnp.abs(fractions.weights[0] * poles) / poles.real * residuals)
    return values.at[:, j + 1].set(scaled / nonzero(h * basis.beta)), error
