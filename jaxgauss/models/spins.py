"""The classical Heisenberg chain: large, nonlinear and matrix-free."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..arrays import real_array
from ..operators.base import Operator, Vector
from ..system import PoissonSystem
from ..tracing.capture import Pure
from ..tracing.modes import usual_modes
from .parameters import Numbers, Parameters, per_element

Spins = Float[Array, "3 N"]


def _cross(a: Spins, b: Spins) -> Spins:
    return jnp.stack([a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))])


class Exchange(Operator):
    """`shift` · I, less the couplings between neighbours."""

    semidefinite_by_construction: ClassVar[bool] = True
    couplings: Float[Array, " N"]
    shift: Float[Array, ""]

    @property
    def shape(self) -> tuple[int, int]:
        return 3 * len(self.couplings), 3 * len(self.couplings)

    @property
    def grid(self) -> tuple[int, int]:
        return 3, len(self.couplings)

    def mv(self, v: Vector) -> Vector:
        spins = v.reshape(3, -1)
        ring = lax.optimization_barrier(jnp.concatenate([spins[:, -1:], spins, spins[:, :1]], 1))
        field = self.couplings * ring[:, 2:] + jnp.roll(self.couplings, 1) * ring[:, :-2]
        return (self.shift * ring[:, 1:-1] - field).ravel()

    def diagonal(self, dtype: DTypeLike) -> Vector:
        return jnp.broadcast_to(self.shift, self.shape[:1])


class Precession(Operator):
    """e -> e × S at every site."""

    spins: Spins

    def mv(self, v: Vector) -> Vector:
        return _cross(v.reshape(3, -1), self.spins).ravel()


class Relaxation(Operator):
    """e -> damping · S × (e × S) at every site."""

    damping: Float[Array, " N"]
    spins: Spins

    def mv(self, v: Vector) -> Vector:
        return (self.damping * _cross(self.spins, _cross(v.reshape(3, -1), self.spins))).ravel()


def _precession(y: Vector) -> Precession:
    return Precession(y.reshape(3, -1))


class _PrecessionAt(Pure):
    def __call__(self, y: Vector) -> Precession:
        return _precession(y)


class _RelaxationAt(Pure):
    damping: Float[Array, " N"]

    def __call__(self, y: Vector) -> Relaxation:
        return Relaxation(self.damping, y.reshape(3, -1))


@usual_modes()
def heisenberg_chain(couplings: Numbers, damping: Numbers | None = None) -> PoissonSystem:
    """A ring of N spins: S_i' = S_i × B_i - damping · S_i × (S_i × B_i).

    The field is B_i = couplings[i - 1] S_(i-1) + couplings[i] S_(i+1). The state holds all x
    components, then all y, then all z: it has the shape [3, N], or is that flattened.

    Args:
        couplings: Entry i joins spins i and i + 1, and the last closes the ring. Positive is
            ferromagnetic, negative is antiferromagnetic, and zero cuts the ring open.
        damping: The Landau-Lifshitz damping of each spin, or one number for all.

    The energy is ½ σ Σ |S_i|² - Σ couplings[i] S_i · S_(i+1), with σ = 2.5 max |couplings|.
    Spins keep their lengths, so σ only adds a constant. It makes Q positive definite.
    """
    couplings = real_array(couplings, "couplings")
    if couplings.ndim != 1 or len(couplings) < 2:
        raise ValueError(
            "`couplings` must be a 1-D array with one entry for each of at least 2 spins, such "
            f"as `jnp.ones(N)`; got shape {couplings.shape}."
        )
    given = Parameters(per_element(len(couplings), couplings=couplings, damping=damping))
    Q = Exchange(given.finite("couplings"), 2.5 * jnp.max(jnp.abs(couplings)))
    R = None if damping is None else _RelaxationAt(given.not_negative("damping"))
    return PoissonSystem(_PrecessionAt(), Q, R, requirements=given.requirements)
