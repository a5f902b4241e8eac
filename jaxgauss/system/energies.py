"""The energy and the damping of a mechanical system, as functions of the state (q, p)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..operators.base import Operator, Vector, apply, dot, materialise, shape_of
from ..operators.blocks import BlockDiagonal
from ..operators.convert import as_operator
from ..operators.properties import forgiven_defect
from .terms import Timed, as_scalar, value_at

# Up to this size a mass matrix is factorised in plain arithmetic, which vectorises over the
# stages of a step. A call to LAPACK for each would cost ten times the rest of the model.
_WRITTEN_OUT = 6


def halves(y: Vector) -> tuple[Vector, Vector]:
    if len(y) % 2:
        raise ValueError(f"The state is q and then p, so its length must be even; got {len(y)}.")
    # The gradient of a split is a concatenation. That of slices is a sum of slow pads.
    q, p = jnp.split(y, 2)
    return q, p


def square_at(function: Any, name: str, t: Any, *state: Vector) -> Any:
    """The operator that `M(q)` or `C(q, v)` returns."""
    operator, size = as_operator(value_at(function, name, t, *state), f"{name}(...)"), len(state[0])
    if shape_of(operator) not in (None, (size, size)):
        raise ValueError(
            f"`{name}` must return a matrix of shape {(size, size)} or its diagonal, as q has "
            f"{size} entries; got shape {operator.shape}."
        )
    return operator


def _kinetic(mass: Any, p: Vector) -> Float[Array, ""]:
    """½ pᵀM⁻¹p. It is NaN unless M is symmetric and positive definite."""
    if isinstance(mass, Operator):
        mass = materialise(mass.mv, len(p), p.dtype)
    if mass.ndim == 1:
        return jnp.sum(p * p / _if_positive(mass)) / 2
    fixed = jax.lax.stop_gradient(mass)
    diagonal = (
        jnp.stack([fixed[i, i] for i in range(len(p))])
        if len(p) <= _WRITTEN_OUT
        else fixed.diagonal()
    )
    asymmetric = (fixed - fixed.T) ** 2 > forgiven_defect(mass) ** 2 * jnp.outer(diagonal, diagonal)
    total = _if_positive(1 - jnp.sum(asymmetric.astype(p.dtype))) - 1
    if len(p) > _WRITTEN_OUT:
        scaled = solve_triangular(jnp.linalg.cholesky(mass), p, lower=True)
        return total + dot(scaled, scaled) / 2
    for _ in range(len(p)):
        pivot, column = _if_positive(mass[0, 0]), mass[1:, 0] if len(p) > 1 else None
        total = total + p[0] ** 2 / pivot / 2
        if column is not None:
            mass, p = (
                mass[1:, 1:] - jnp.outer(column, column / pivot),
                p[1:] - column * (p[0] / pivot),
            )
    return total


def _if_positive(x: Array) -> Array:
    return jnp.where(x > 0, x, jnp.nan)


class MechanicalEnergy(eqx.Module):
    """½ pᵀM⁻¹p + ½ qᵀKq + V(q). Either `mass` is a function, or `inverse` is a constant M⁻¹."""

    mass: Any
    inverse: Any
    K: Any
    V: Any

    def __call__(self, *arguments: Any) -> Array:
        t, (q, p) = _time(arguments), halves(arguments[-1])
        if self.mass is None:
            total = dot(p, apply(self.inverse, p)) / 2
        else:
            total = _kinetic(square_at(self.mass, "M", t, q), p)
        if self.K is not None:
            total = total + dot(q, apply(self.K, q)) / 2
        return total if self.V is None else total + as_scalar(value_at(self.V, "V", t, q), "V")


class Hamiltonian(eqx.Module):
    function: Any

    def __call__(self, *arguments: Any) -> Array:
        return as_scalar(
            value_at(self.function, "H", _time(arguments), *halves(arguments[-1])), "H"
        )


class Friction(eqx.Module):
    """R for a `C(q, v)`, with v = ∂H/∂p."""

    C: Any
    energy: MechanicalEnergy | Hamiltonian

    def __call__(self, *arguments: Any) -> Operator:
        q, v = halves(arguments[-1])[0], velocities(self.energy, *arguments)
        return BlockDiagonal(len(q), None, square_at(self.C, "C", _time(arguments), q, v))


def velocities(energy: Any, *arguments: Any) -> Vector:
    return halves(jax.grad(energy, len(arguments) - 1)(*arguments))[1]


def _time(arguments: tuple) -> Any:
    """These functions take (y), or (t, y) once they are `timed_like` something."""
    return arguments[0] if len(arguments) > 1 else None


def timed_like(function: Any, *parts: Any) -> Any:
    return Timed(function) if any(isinstance(x, Timed) for x in parts) else function
