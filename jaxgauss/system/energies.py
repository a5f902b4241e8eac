"""The energy, damping and loads of a mechanical system, as functions of the state (q, p)."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from ..operators.base import AnyOperator, Operator, Vector, apply, materialise, shape_of
from ..operators.blocks import BlockDiagonal, OnMomenta
from ..operators.convert import as_operator
from ..operators.properties import forgiven_defect
from .terms import Energy, OperatorLike, Time, as_scalar, value_at

# Up to this size a mass matrix is factorised in plain arithmetic, which vectorises over the
# stages of a step. A call to LAPACK for each would cost ten times the rest of the model.
_WRITTEN_OUT = 6


def halves(y: Vector) -> tuple[Vector, Vector]:
    if len(y) % 2:
        raise ValueError(f"The state is q and then p, so its length must be even; got {len(y)}.")
    # The gradient of a split is a concatenation. That of slices is a sum of slow pads.
    q, p = jnp.split(y, 2)
    return q, p


def square_at(
    function: Callable[..., OperatorLike], name: str, t: Time, *state: Vector
) -> AnyOperator:
    """The operator that `M(q)` or `C(q, v)` returns."""
    operator, size = as_operator(value_at(function, name, t, *state), f"{name}(...)"), len(state[0])
    if shape_of(operator) not in (None, (size, size)):
        raise ValueError(
            f"`{name}` must return a matrix of shape {(size, size)} or its diagonal, as q has "
            f"{size} entries; got shape {operator.shape}."
        )
    return operator


def kinetic(mass: AnyOperator, p: Vector) -> Float[Array, ""]:
    """½ pᵀM⁻¹p. It is NaN unless M is symmetric and positive definite."""
    if isinstance(mass, Operator):
        mass = materialise(mass.mv, len(p), p.dtype)
    if mass.ndim == 1:
        return jnp.sum(p * p / _if_positive(mass)) / 2
    return _stationary(mass, p)


def _solved(mass: Array, p: Vector) -> Vector:
    mass = jax.lax.optimization_barrier(mass)
    fixed, size = jax.lax.stop_gradient(mass), len(p)
    diagonal = (
        jnp.stack([fixed[i, i] for i in range(size)]) if size <= _WRITTEN_OUT else fixed.diagonal()
    )
    asymmetric = (fixed - fixed.T) ** 2 > forgiven_defect(mass) ** 2 * jnp.outer(diagonal, diagonal)
    p = p * _if_positive(1 - jnp.sum(asymmetric.astype(p.dtype)))
    return _eliminated(mass, p) if size <= _WRITTEN_OUT else cho_solve(cho_factor(mass), p)


def _eliminated(mass: Array, p: Vector) -> Vector:
    inverse = 1 / _if_positive(mass[0, 0])
    if len(p) == 1:
        return p * inverse
    column = mass[1:, 0] * inverse
    rest = _eliminated(mass[1:, 1:] - jnp.outer(column, mass[1:, 0]), p[1:] - column * p[0])
    return jnp.concatenate([p[:1] * inverse - jnp.sum(column * rest), rest])


@jax.custom_jvp
def _stationary(mass: Array, p: Vector) -> Float[Array, ""]:
    """It is the largest value of pᵀv - ½ vᵀMv, so its gradient needs no derivative of v."""
    return jnp.sum(p * _solved(mass, p)) / 2


@_stationary.defjvp
def _stationary_jvp(values: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple:
    v = _solved(*values)
    change = jnp.sum(v * changes[1]) - jnp.sum(jnp.outer(v, v / 2) * changes[0])
    return jnp.sum(values[1] * v) / 2, change


def _if_positive(x: Array) -> Array:
    return jnp.where(x > 0, x, jnp.nan)


class OfHalves(eqx.Module):
    """An energy of the positions and the momenta."""

    @abc.abstractmethod
    def at(self, t: Time, q: Vector, p: Vector) -> Float[Array, ""]: ...

    def gradients(self, t: Time, q: Vector, p: Vector) -> tuple[Vector, Vector]:
        return jax.grad(self.at, (1, 2))(t, q, p)

    def with_gradients(self, t: Time, q: Vector, p: Vector) -> tuple[Array, tuple[Vector, Vector]]:
        return jax.value_and_grad(self.at, (1, 2))(t, q, p)

    def __call__(self, *arguments: Array) -> Array:
        return self.at(_time(arguments), *halves(arguments[-1]))


class MechanicalEnergy(OfHalves):
    """½ pᵀM⁻¹p + ½ qᵀKq + V(q). Either `mass` is a function, or `inverse` is a constant M⁻¹."""

    mass: Callable[..., OperatorLike] | None
    inverse: AnyOperator | None
    K: AnyOperator | None
    V: Energy | None

    def _rest(self, t: Time, q: Vector, p: Vector) -> Float[Array, ""]:
        total = jnp.zeros((), q.dtype)
        if self.mass is not None:
            total = total + kinetic(square_at(self.mass, "M", t, q), p)
        return total if self.V is None else total + as_scalar(value_at(self.V, "V", t, q), "V")

    def at(self, t: Time, q: Vector, p: Vector) -> Float[Array, ""]:
        pairs = (self.K, q), (self.inverse, p)
        forms = (jnp.sum(x * apply(matrix, x)) / 2 for matrix, x in pairs if matrix is not None)
        return sum(forms, self._rest(t, q, p))

    def with_gradients(self, t: Time, q: Vector, p: Vector) -> tuple[Array, tuple[Vector, Vector]]:
        """With one product by each matrix, which may be a solve."""
        energy, (by_q, by_p) = jax.value_and_grad(self._rest, (1, 2))(t, q, p)
        if self.K is not None:
            stress = apply(self.K, q)
            energy, by_q = energy + jnp.sum(q * stress) / 2, by_q + stress
        if self.inverse is not None:
            by_p = apply(self.inverse, p)
            energy = energy + jnp.sum(p * by_p) / 2
        return energy, (by_q, by_p)

    def gradients(self, t: Time, q: Vector, p: Vector) -> tuple[Vector, Vector]:
        """Autodiff would multiply by each matrix and by its transpose."""
        by_q, by_p = jax.grad(self._rest, (1, 2))(t, q, p)
        return (
            by_q if self.K is None else by_q + apply(self.K, q),
            by_p if self.inverse is None else apply(self.inverse, p),
        )


class Hamiltonian(OfHalves):
    function: Energy

    def at(self, t: Time, q: Vector, p: Vector) -> Float[Array, ""]:
        return as_scalar(value_at(self.function, "H", t, q, p), "H")


class Friction(eqx.Module):
    """R for a `C(q, v)`, with v = ∂H/∂p."""

    on_momenta: ClassVar[bool] = True
    C: Callable[..., OperatorLike]
    energy: OfHalves

    def __call__(self, *arguments: Array) -> Operator:
        t, (q, p) = _time(arguments), halves(arguments[-1])
        v = self.energy.gradients(t, q, p)[1]
        return BlockDiagonal(len(q), None, square_at(self.C, "C", t, q, v))


class Loads(eqx.Module):
    """G for a `B(q)`."""

    on_momenta: ClassVar[bool] = True
    B: Callable[..., OperatorLike]

    def __call__(self, *arguments: Array) -> Operator:
        q = halves(arguments[-1])[0]
        forces = as_operator(value_at(self.B, "B", _time(arguments), q), "B(q)")
        if (shape_of(forces) or q.shape)[0] != len(q):
            raise ValueError(
                f"`B` must return a matrix with a row for each of the {len(q)} entries of q; got "
                f"shape {forces.shape}."
            )
        return OnMomenta(len(q), forces)


def _time(arguments: tuple[Array, ...]) -> Time:
    """These functions take (y), or (t, y) once they are `timed_like` something."""
    return arguments[0] if len(arguments) > 1 else None
