"""One cycle of GMRES, for linearised stage equations that have no structure to use."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ..arrays import nonzero
from ..operators.base import Matvec, Vector, dot
from .arnoldi import Basis, arnoldi, workspace

_RESTART = 48


def gmres_cycle(matvec: Matvec, rhs: Vector, reduction: float) -> Vector:
    """An approximate solution, stopped once the residual has fallen by `reduction`."""
    vectors = workspace(_RESTART, rhs)
    index = jnp.arange(len(vectors))

    def monitor(null: Array, basis: Basis) -> tuple[Array, Array]:
        # The residual is the reciprocal of the norm of H's left null vector.
        newest = -dot(null[:-1], basis.hessenberg[:, basis.size - 1]) / nonzero(basis.beta)
        null = null.at[basis.size].set(newest)
        return null, jnp.linalg.norm(null) * reduction >= 1

    first = jnp.zeros(len(vectors) + 1, rhs.dtype).at[0].set(1)
    options: dict[str, Any] = {
        "limit": _RESTART,
        "skew": False,
        "careful": True,
        "monitor": monitor,
    }
    basis, _ = arnoldi(matvec, lambda v: v, rhs, vectors, state=first, **options)
    tall = jnp.pad(basis.hessenberg, [(0, 1), (0, 0)])
    q, r = jnp.linalg.qr(tall.at[basis.size, basis.size - 1].set(basis.beta))
    r = r + jnp.diag(jnp.where(jnp.diagonal(r) == 0, 1, 0).astype(r.dtype))
    return basis.norm * basis.combine(solve_triangular(r, jnp.where(index < basis.size, q[0], 0)))
