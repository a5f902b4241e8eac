"""Point masses that attract each other."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arrays import is_known, on_host
from ..operators.base import Vector
from ..operators.inverse import reciprocal
from ..status import require
from ..system import SecondOrderSystem
from ..system.energies import MechanicalEnergy
from ..system.terms import Time
from ..tracing.capture import Pure
from ..tracing.internals import is_traced
from .parameters import Numbers, Parameters, per_element, single

Places = Float[Array, "bodies dimensions"]


def _pairs(x: Places, masses: Vector, gravity: Array, softening: Array) -> tuple[Array, Array]:
    """G m m' / r and 1 / r for all ordered pairs: twice the work of a list, but no scatter."""
    itself = jnp.eye(len(x), dtype=bool)
    squares = sum(((c[:, None] - c) ** 2 for c in jnp.unstack(x, axis=1)), softening**2)
    nearness = 1 / jnp.sqrt(jnp.where(itself, 1, squares))
    # G m comes first, as the product of two masses in kilograms can overflow float32.
    return jnp.where(itself, 0, gravity * masses) * nearness * masses[:, None], nearness


@jax.custom_jvp
def _potential(x: Places, *parameters: Array) -> Float[Array, ""]:
    return -jnp.sum(_pairs(x, *parameters)[0]) / 2


@_potential.defjvp
def _potential_jvp(values: tuple, changes: tuple) -> tuple[Array, Array]:
    """A pair pulls alike on both bodies, so one sum gives the forces where autodiff takes two."""
    x = values[0]
    (bonds, nearness), (change, _) = jax.jvp(partial(_pairs, x), values[1:], changes[1:])
    # Or XLA would take each root again for every coordinate.
    stiffness = lax.optimization_barrier(bonds * nearness * nearness)
    gradient = jnp.sum(stiffness[:, :, None] * (x - x[:, None]), axis=0)
    return -jnp.sum(bonds) / 2, jnp.sum(gradient * changes[0]) - jnp.sum(change) / 2


class _Attraction(Pure):
    masses: Float[Array, " bodies"]
    gravity: Float[Array, ""]
    softening: Float[Array, ""]

    @property
    def grid(self) -> tuple[int, None]:
        return len(self.masses), None

    def __call__(self, q: Vector) -> Float[Array, ""]:
        places = q.reshape(len(self.masses), -1)
        return _potential(places, self.masses, self.gravity, self.softening)


class _AmongHeavy(_Attraction):
    """The attraction where some bodies have no mass. `heavy` lists the others."""

    heavy: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, q: Vector) -> Float[Array, ""]:
        places, heavy = q.reshape(len(self.masses), -1), np.array(self.heavy)
        return _potential(places[heavy], self.masses[heavy], self.gravity, self.softening)


class _Falling(Pure):
    """y' of the bodies with no mass. H does not depend on them, so this does no work."""

    of: _AmongHeavy

    def __call__(self, t: Array, y: Vector) -> Vector:
        of, heavy = self.of, np.array(self.of.heavy)
        places, velocities = y.reshape(2, len(of.masses), -1)
        is_light = ~np.isin(np.arange(len(places)), heavy)[:, None]
        offsets = places[heavy] - places[:, None]
        squares = jnp.where(is_light, jnp.sum(offsets**2, -1) + of.softening**2, 1)
        pulls = of.gravity * of.masses[heavy] / squares / jnp.sqrt(squares)
        rates = jnp.stack([velocities, jnp.sum(pulls[..., None] * offsets, 1)])
        return jnp.where(is_light, rates, 0).ravel()


class _WithLightBodies(SecondOrderSystem):
    """A body with no mass holds its velocity in the place of a momentum."""

    def _inertia(self) -> Array:
        masses = jnp.asarray(self.M)
        return jnp.where(masses == 0, 1, masses)

    def _velocity(self, y: Vector, t: Time) -> Vector:
        return y[len(y) // 2 :] / self._inertia()


def _is_light(masses: Numbers, count: int) -> np.ndarray:
    """Which masses are known to be zero. In a list, the others may be traced."""
    if not isinstance(masses, list | tuple):
        return np.asarray(masses) == 0 if not is_traced(masses) else np.zeros(count, bool)
    return np.array([is_known(x) and np.asarray(x) == 0 for x in masses])


def n_body(
    masses: Numbers, gravity: Numbers = 1.0, *, dimensions: int = 3, softening: Numbers = 0.0
) -> SecondOrderSystem:
    """N bodies under Newton's gravity. Positions have the shape [N, `dimensions`], or are flat.

    Args:
        masses: The N masses. A body whose mass is zero feels gravity and exerts none. Its state
            holds its velocity in the place of a momentum.
        gravity: The gravitational constant, in your units.
        dimensions: The number of coordinates of each body.
        softening: A length ε that turns each distance r into √(r² + ε²), so that bodies can
            pass through each other.
    """
    given = Parameters(per_element(masses=masses) | single(gravity=gravity, softening=softening))
    V = _Attraction(
        given.not_negative("masses"), given.positive("gravity"), given.not_negative("softening")
    )
    if len(V.masses) < 2:
        raise ValueError("`masses` must have one entry for each body, and at least two.")
    if not isinstance(dimensions, int | np.integer) or dimensions < 1:
        raise ValueError(f"`dimensions` must be a positive integer; got {dimensions!r}.")
    (M, xp), is_light = on_host(V.masses), _is_light(masses, len(V.masses))
    if is_light.all():
        raise ValueError("`masses` must be positive for at least one body.")
    message = (
        "`masses` must be positive, or zeros that are not traced. Beside traced masses, write "
        "those in a list: `[m, 0.0]`."
    )
    requirements = (*given.requirements, require((M > 0) | is_light, message))
    if not is_light.any():
        return SecondOrderSystem(M.repeat(dimensions), V=V, requirements=requirements)
    V = _AmongHeavy(V.masses, V.gravity, V.softening, tuple(np.flatnonzero(~is_light).tolist()))
    stand_in = xp.where(is_light, 1, M).repeat(dimensions)
    energy = MechanicalEnergy(None, reciprocal(M.repeat(dimensions)), None, V)
    system = _WithLightBodies(stand_in, V=V, requirements=requirements)  # type: ignore[call-arg]
    return system._with(H=energy, force=_Falling(V))
