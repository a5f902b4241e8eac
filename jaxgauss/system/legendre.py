"""The Hamiltonian of a Lagrangian."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ..arrays import epsilon
from ..operators.base import Vector, dot
from ..tracing.control import anywhere
from ..tracing.dependence import Dependence, dependence
from ..tracing.program import trace
from .constraints import eliminated
from .energies import kinetic
from .terms import Energy, as_scalar, untimed

# Of Newton's method for the velocities, counting each shortened step.
_MOST_ATTEMPTS = 200
# A pivot below this many roundings of its diagonal entry is zero.
_ROUNDINGS = 64
# A momentum is met to within this many roundings.
_LOST = 4


def _velocities(L: Callable[[Vector], Array], p: Vector) -> Vector:
    """Where p·v - L(v) is largest. A step is halved while it overshoots, or L is not real. Slopes
    judge it, as a rest energy or a potential can drown the gain in rounding."""
    eps, sizes = epsilon(p), jnp.abs(p) + jnp.abs(jax.grad(L)(jnp.zeros_like(p)))

    def slope_at(v: Vector) -> Vector:
        value, momenta = jax.value_and_grad(L)(v)
        # Beside a vector potential, a small v is lost in the rounding of p.
        slope = jnp.where(jnp.abs(p - momenta) <= _LOST * eps * sizes, 0, p - momenta)
        return jnp.where(jnp.isfinite(value), slope, jnp.nan)

    def attempt(carry: tuple) -> tuple:
        count, running, v, share = carry
        slope = slope_at(v)
        step = jnp.linalg.solve(jax.hessian(L)(v), slope)
        rise = dot(step, slope)
        is_near = rise <= eps**0.5 * dot(sizes, jnp.abs(v))
        is_done = is_near & (share == 1) & (jnp.abs(step).max() <= eps**0.6 * jnp.abs(v).max())
        stands = running & ((dot(step, slope_at(v + share * step)) >= -rise / 2) | is_done)
        v, share = jnp.where(stands, v + share * step, v), jnp.where(stands, 1, share / 2)
        return count + 1, running & ~is_done & jnp.isfinite(step.sum()), v, share

    start = 0, jnp.bool_(True), jnp.zeros_like(p), jnp.ones((), p.dtype)
    _, running, v, _ = lax.while_loop(
        lambda carry: (carry[0] < _MOST_ATTEMPTS) & anywhere(carry[1]), attempt, start
    )
    return jnp.where(running, jnp.nan, v)


def _nan_if_singular(mass: Float[Array, "n n"]) -> Float[Array, ""]:
    """Or zero. A gradient does not compute it."""
    mass = lax.stop_gradient(mass)
    is_definite = jnp.all(
        eliminated(mass)[1] > _ROUNDINGS * epsilon(mass) * jnp.abs(mass.diagonal())
    )
    return jnp.where(is_definite, 0, jnp.nan).astype(mass.dtype)


class Legendre(eqx.Module):
    """H(q, p), or H(t, q, p) if `L` is `Timed`. It is NaN unless ∂²L/∂v² is positive definite."""

    L: Energy

    def _of_velocities(self, *place: PyTree) -> tuple[Callable[[Vector], Array], Vector]:
        (vector, shaped), function = ravel_pytree(place[-1]), untimed(self.L)
        assert callable(function)
        return lambda v: as_scalar(function(*place[:-1], shaped(v)), "L"), vector

    def momenta(self, *place: PyTree) -> Vector:
        """∂L/∂v, as a vector."""
        L, v = self._of_velocities(*place)
        return jax.grad(L)(v)

    def __call__(self, *place: PyTree) -> Float[Array, ""]:
        L, p = self._of_velocities(*place)
        program, constants, _ = trace(jax.grad(L), p)
        if dependence(program, constants, 0)[0] <= Dependence.AFFINE:
            rest = jnp.zeros_like(p)
            value, at_rest = jax.value_and_grad(L)(rest)
            mass = jax.hessian(L)(rest)
            return kinetic(mass, p - at_rest) - value + _nan_if_singular(mass)
        v = lax.custom_root(
            lambda v: jax.grad(L)(v) - p,
            jnp.zeros_like(p),
            lambda *_: _velocities(L, p),
            lambda mass, rhs: jnp.linalg.solve(jax.jacfwd(mass)(rhs), rhs),
        )
        return dot(p, v) - L(v) + _nan_if_singular(jax.hessian(L)(v))
