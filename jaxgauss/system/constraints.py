"""Constraints g(q) = 0: their forces, and the nearest state that meets them.

With the Jacobian A, the force is -Aᵀλ, for the multipliers λ that hold the rate A v constant.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float, PyTree

from ..arrays import epsilon, nonzero
from ..operators.base import Matvec, Vector, as_pytree, dot
from ..tracing.rounding import blurred
from .energies import OfHalves, halves
from .terms import Time, Timed

Square = Float[Array, "m m"]
# Up to this many constraints, elimination vectorises over the stages and beats LAPACK.
_FEW = 24
# A row counts as dependent if the others leave this power of eps of its square.
_DEPENDENT = 0.7
# `nearest` takes so many of Newton's iterations onto the constraints, and as many along them.
_ITERATIONS = 20
# It has failed if they leave more than this many roundings.
_ROUNDINGS = 100
# Errors of this many roundings stand out from the true ones. Their signs hide some of them.
_BLUR, _HIDDEN = 256, 4


def as_vector(value: PyTree, name: str) -> Vector:
    vector = ravel_pytree(value)[0]
    if not vector.size or jnp.iscomplexobj(vector):
        raise ValueError(f"`{name}` must return one or more real numbers; got {value!r}.")
    return vector * 1.0


def cancelled(function: Callable[[Vector], Vector], x: Vector) -> Vector:
    """The size of the terms behind each value. Eps times that is their rounding error, which the
    Jacobian does not show: (y - 1)² - 1 has it however small y is."""
    x = lax.stop_gradient(x)
    blurs = jnp.array([0, _BLUR * epsilon(x)], x.dtype)
    exact, rough = lax.stop_gradient(jax.vmap(lambda blur: blurred(function, x, blur))(blurs))
    return jnp.nan_to_num(_HIDDEN * jnp.abs(rough - exact) / blurs[1], posinf=0)


class Constraints(eqx.Module):
    """Only the `active` ones exert forces. Each step chooses them, so that they are independent."""

    function: Callable[[Vector], PyTree]
    active: Bool[Array, " m"] | None = None

    @classmethod
    def read(cls, function: Callable | None) -> "Constraints | None":
        if isinstance(function, Timed) or not (function is None or callable(function)):
            raise TypeError(
                "`constraints` must be a function of q alone, which returns what must stay zero. "
                "For a support that moves, write the system in its frame."
            )
        return None if function is None else cls(as_pytree(function))

    def __call__(self, q: Vector) -> Vector:
        return as_vector(self.function(q), "constraints")

    def rates(self, energy: OfHalves, t: Time, q: Vector, p: Vector) -> Vector:
        """A v."""
        return jax.jvp(self, (q,), (energy.gradients(t, q, p)[1],))[1]

    def responses(self, energy: OfHalves, t: Time, q: Vector, p: Vector) -> tuple[Square, Matvec]:
        """A M⁻¹ Aᵀ, and the product with Aᵀ. Each row costs about as much as g does, which for the
        usual sparse A is far less than a product of matrices."""
        value, times = jax.linearize(self, q)
        transposed = jax.linear_transpose(times, q)
        inverse_mass = jax.linearize(lambda p: energy.gradients(t, q, p)[1], p)[1]
        units = np.eye(len(value), dtype=value.dtype)
        gram = jax.vmap(lambda unit: times(inverse_mass(*transposed(unit))))(units)
        return gram, lambda multipliers: transposed(multipliers)[0]

    def _needed(self, energy: OfHalves, t: Time, y: Vector, slope: Vector) -> Vector:
        """How fast the rates would change along the `slope` of the free system."""
        if t is None:
            return jax.jvp(lambda *x: self.rates(energy, t, *x), halves(y), halves(slope))[1]
        point, along = (t, *halves(y)), (jnp.ones_like(t), *halves(slope))
        return jax.jvp(lambda *x: self.rates(energy, *x), point, along)[1]

    def force(self, energy: OfHalves, t: Time, y: Vector, slope: Vector) -> Vector:
        """What the constraints add to p', where the free system has this `slope`."""
        gram, spread = self.responses(energy, t, *halves(y))
        needed = self._needed(energy, t, y, slope)
        if self.active is None:
            return -spread(_least(gram, needed))
        gram, needed = restricted(gram, self.active), jnp.where(self.active, needed, 0)
        multipliers = (
            cho_solve(cho_factor(gram), needed) if len(gram) > _FEW else _solved(gram, needed)
        )
        return -spread(multipliers)

    def multipliers(self, energy: OfHalves, t: Time, y: Vector, slope: Vector) -> Vector:
        """Redundant constraints share the load."""
        return _least(self.responses(energy, t, *halves(y))[0], self._needed(energy, t, y, slope))

    def chosen(self, energy: OfHalves, t: Time, y: Vector) -> "Constraints":
        """With the most independent ones at `y` active, as Cholesky's pivoting picks them."""
        gram = lax.stop_gradient(self.responses(energy, t, *halves(y))[0])

        def pick(_: Array, carry: tuple[Square, Array]) -> tuple[Square, Array]:
            gram, active = carry
            best = jnp.argmax(jnp.diagonal(gram))
            row, counts = gram[best], gram[best, best] > epsilon(gram) ** _DEPENDENT
            gram = gram - jnp.where(counts, jnp.outer(row, row / row[best]), 0)
            return gram, active | (counts & (jnp.arange(len(row)) == best))

        start = _normalised(gram)[0], jnp.zeros(len(gram), bool)
        return Constraints(self.function, lax.fori_loop(0, len(gram), pick, start)[1])

    def nearest(self, energy: OfHalves, t: Time, y: Vector) -> Vector:
        """The nearest positions in the metric of the masses, and the momenta after the impulse that
        makes the rates zero; or NaN."""
        start, p = halves(y)
        root = jnp.linalg.cholesky(jax.jacfwd(lambda p: energy.gradients(t, start, p)[1])(p))

        def misses(z: Vector) -> Vector:
            return self(start + dot(root, z))

        def improve(z: Vector, along: Array) -> tuple[Vector, None]:
            A = jax.jacrev(misses)(z)
            gram, one = dot(A, A.T), jnp.eye(len(z), dtype=z.dtype)
            inverse = jax.vmap(_least, (None, 1))(gram, A)
            tangent, pull = one - dot(inverse, A), -dot(z, inverse)
            bend = jax.hessian(lambda z: dot(pull, misses(z)))(z)
            slide = jnp.linalg.solve(
                one + along * dot(dot(tangent, bend), tangent), dot(tangent, z)
            )
            return z - dot(inverse, misses(z)) - along * slide, None

        phases = jnp.repeat(jnp.array([0, 1], y.dtype), _ITERATIONS)
        z = lax.scan(improve, jnp.zeros_like(start), phases)[0]
        q = start + dot(root, z)
        sizes = jnp.abs(jax.jacrev(self)(q)).sum(axis=1) * jnp.abs(jnp.append(q, start)).max()
        is_met = jnp.all(jnp.abs(self(q)) <= _ROUNDINGS * epsilon(q) * (sizes + cancelled(self, q)))

        def strike(p: Vector, _: None) -> tuple[Vector, None]:
            gram, spread = self.responses(energy, t, q, p)
            return p - spread(_least(gram, self.rates(energy, t, q, p))), None

        found = jnp.concatenate([q, lax.scan(strike, p, length=_ITERATIONS)[0]])
        return jnp.where(is_met, found, jnp.nan)


def restricted(gram: Square, active: Bool[Array, " m"]) -> Square:
    """With the identity for the rows and columns that are not `active`."""
    return jnp.where(active[:, None] & active, gram, np.eye(len(gram), dtype=gram.dtype))


def eliminated(table: Float[Array, "m k"]) -> tuple[Float[Array, "m k"], Vector]:
    """Gauss–Jordan elimination with no exchange of rows, and its pivots."""
    numbers = np.arange(len(table), dtype=np.int32)

    def clear(table: Array, k: Array) -> tuple[Array, Array]:
        column, row = _line(table, k, 1), _line(table, k, 0)
        pivot = _line(column, k, 0)
        row = row / pivot
        return jnp.where(numbers[:, None] == k, row, table - column * row), pivot[0, 0]

    return lax.scan(clear, table, jnp.asarray(numbers))


def _line(table: Array, k: Array, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(table, k, 1, axis, allow_negative_indices=False)


def _solved(gram: Square, rhs: Vector) -> Vector:
    """By Cholesky's method. Each pass writes one row, so the table is never copied."""
    numbers, fenced = jnp.arange(len(gram), dtype=jnp.int32), lax.optimization_barrier

    def factorise(table: Array, k: Array) -> tuple[Array, None]:
        above = fenced(jnp.where(numbers[:, None] < k, _line(table, k, 1), 0))
        row = fenced(_line(table, k, 0) - jnp.sum(above * table, axis=0))
        row = fenced(row * fenced(lax.rsqrt(_line(row, k, 1))))
        return lax.dynamic_update_slice_in_dim(table, row, k, 0, allow_negative_indices=False), None

    def substitute(x: Array, k: Array) -> tuple[Array, None]:
        column = _line(upper, k, 1)
        own = fenced(_line(x, k, 0) / _line(column, k, 0))
        return jnp.where(
            numbers[:, None] == k, own, x - (numbers[:, None] < k) * column * own
        ), None

    upper = lax.scan(factorise, jnp.concatenate([fenced(gram), rhs[:, None]], axis=1), numbers)[0]
    return lax.scan(substitute, upper[:, -1:], numbers, reverse=True)[0][:, 0]


def _normalised(gram: Square) -> tuple[Square, Vector]:
    sizes = lax.rsqrt(nonzero(lax.stop_gradient(jnp.diagonal(gram))))
    return sizes[:, None] * gram * sizes, sizes


def _least(gram: Square, rhs: Vector) -> Vector:
    """The least solution, where the matrix may be singular."""
    unit, sizes = _normalised(gram)
    return sizes * dot(jnp.linalg.pinv(unit, epsilon(gram) ** _DEPENDENT, True), sizes * rhs)
