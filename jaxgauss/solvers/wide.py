"""Solves on the host, for sparse matrices that no ordering makes a narrow band."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Complex

from ..operators.base import AnyOperator, Matvec, Vector, apply
from ..operators.entries import is_stored, to_scipy
from ..operators.inverse import Inverse
from ..operators.sparse import Diagonals
from ..system import PoissonSystem
from .rational_krylov import Matrices
from .superlu import Cache, Factors, call_host, factorise_symmetric

T = TypeVar("T")
# M, K and C of a mechanical system, or J, Q and R of any other.
Terms = tuple[AnyOperator, AnyOperator, AnyOperator | None]
_KEPT: Cache[list[Factors]] = Cache()
_MASSES: Cache[list[Factors]] = Cache()


def _for_host(operators: T) -> T:
    """Each array that a callback takes is as dear as a small product, so diagonals are joined."""

    def joined(x: object) -> object:
        if not isinstance(x, Diagonals):
            return x
        return dataclasses.replace(x, values=(jnp.concatenate(x.values),))

    values = lax.stop_gradient(operators)
    return jax.tree.map(joined, values, is_leaf=lambda x: isinstance(x, Diagonals))


def _factorise_mass(mass: AnyOperator) -> list[Factors]:
    return [factorise_symmetric(to_scipy(mass))]


def _solve_mass(masses: AnyOperator, rhs: np.ndarray) -> np.ndarray:
    """Each `vmap` has given both a leading axis, along which the mass is mostly the same."""
    members = jax.tree.leaves(masses)[0].shape[: rhs.ndim - 1]
    found = np.array(np.broadcast_to(rhs, np.broadcast_shapes((*members, 1), rhs.shape)), float)
    for index in np.ndindex(members):
        mass = jax.tree.map(operator.itemgetter(index), masses)
        own = tuple(
            i if count > 1 else slice(None) for i, count in zip(index, members, strict=True)
        )
        try:
            (factors,) = _MASSES.recall(mass, functools.partial(_factorise_mass, mass))
            rows = found[own].reshape(-1, rhs.shape[-1])
            found[own] = factors.solve(rows.T).T.reshape(found[own].shape)
        except RuntimeError:
            found[own] = np.nan
    return found


class Factorised(Inverse):
    """M⁻¹ from sparse factors, which are several times as fast as conjugate gradients."""

    def mv(self, v: Vector) -> Vector:
        mass, like = _for_host(self.matrix), jax.ShapeDtypeStruct(v.shape, v.dtype)

        def solve(_: Matvec, rhs: Vector) -> Vector:
            return call_host(_solve_mass, like, mass, rhs, vmap_method="expand_dims")

        return lax.custom_linear_solve(self.matrix.mv, v, solve, symmetric=True)


def with_factorised_mass(system: PoissonSystem) -> PoissonSystem:
    def is_inverse(x: object) -> bool:
        return isinstance(x, Inverse)

    return jax.tree.map(
        lambda x: Factorised(x.matrix, x.size) if is_inverse(x) else x, system, is_leaf=is_inverse
    )


def _terms(system: PoissonSystem) -> Terms:
    return Matrices.of(system) or (system.J, system.Q, system.R)


def can_factorise(system: PoissonSystem) -> bool:
    """Whether every operator is a sparse matrix or a diagonal."""
    terms = [x for x in _terms(system) if x is not None]
    return all(is_stored(x) and getattr(x, "ndim", 1) == 1 for x in terms)


def _factorise(terms: Terms, shifts: np.ndarray) -> list[Factors]:
    first, second = map(to_scipy, terms[:2])
    damping = scipy.sparse.csr_array(first.shape) if terms[2] is None else to_scipy(terms[2])
    # A real pole has real factors, which halve the time of a solve.
    poles = [z if z.imag else z.real for z in shifts]
    if isinstance(terms, Matrices):
        return [factorise_symmetric(first + z * damping + z**2 * second) for z in poles]
    matrix, identity = (first - damping) @ second, scipy.sparse.eye_array(first.shape[0])
    return [Factors(identity - z * matrix) for z in poles]


def _substitute(form: str, terms: Terms, shifts: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    shifts, rhs = shifts.astype(complex), rhs.astype(complex)
    try:
        factors = _KEPT.recall((terms, shifts), lambda: _factorise(terms, shifts))
    except RuntimeError:  # Singular, or not finite: the step reports it.
        return np.full(rhs.shape, np.nan)

    def solve(x: Factors, z: complex, row: np.ndarray) -> np.ndarray:
        if z.imag:
            return x.solve(row, form)
        return x.solve(row.real, form) + (1j * x.solve(row.imag, form) if row.imag.any() else 0)

    return np.array(list(map(solve, factors, shifts, rhs)))


def solve_shifted(
    system: PoissonSystem, shifts: Complex[Array, " p"], rhs: Complex[Array, "p n"]
) -> Complex[Array, "p n"]:
    """Row i is (I - shifts[i] (J - R) Q)⁻¹ rhs[i]. It has derivatives in `rhs` alone.

    For a mechanical system, rows may be the momenta alone, with positions of zero.
    """
    terms, z = lax.stop_gradient((_terms(system), shifts[:, None]))

    def times(term: AnyOperator | None, x: Array) -> Array:
        if term is None:
            return jnp.zeros_like(x)
        rows = jax.vmap(functools.partial(apply, term))
        return lax.complex(*lax.optimization_barrier((rows(x.real), rows(x.imag))))

    def solve(matvec: Matvec, b: Array) -> Array:
        def by_host(form: str) -> Callable[[Matvec, Array], Array]:
            substitute = functools.partial(_substitute, form)
            like = jax.ShapeDtypeStruct(b.shape, b.dtype)
            return lambda _, x: call_host(substitute, like, _for_host(terms), z[:, 0], x)

        return lax.custom_linear_solve(matvec, b, by_host("N"), by_host("T"))

    if not isinstance(terms, Matrices):
        J, Q, R = terms
        return solve(lambda x: x - z * (times(J, times(Q, x)) - times(R, times(Q, x))), rhs)
    # In terms of the velocities the matrix is symmetric, sparse, and half the size.
    M, K, C = terms = terms.stored(rhs.real.dtype)

    def pencil(x: Array) -> Array:
        return times(M, x) + z * (times(C, x) + z * times(K, x))

    if rhs.shape[1] != system.size:
        return times(M, solve(pencil, rhs))
    q, p = jnp.split(rhs, 2, axis=1)
    v = solve(pencil, p - z * times(K, q))
    return jnp.concatenate([q + z * v, times(M, v)], axis=1)
