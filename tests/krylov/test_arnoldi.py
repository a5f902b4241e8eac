import functools

import jax
import numpy as np
import pytest

from jaxgauss.krylov.arnoldi import arnoldi, workspace
from jaxgauss.krylov.gmres import gmres_cycle
from tests.problems import Chain
from tests.references import error

FAMILY = Chain(200, damped=True)


@functools.partial(jax.jit, static_argnums=3)
def basis_of(M, Q, y, skew):
    products = (lambda e: M @ e), (lambda v: Q @ v)
    return arnoldi(*products, y, workspace(60, y), limit=60, skew=skew, careful=True)[0]


@pytest.mark.parametrize("skew", [True, False])
def test_basis_stays_orthonormal_once_ritz_values_converge(skew):
    values = FAMILY.values()
    values["springs"][[20, 90, 150]] = 1e6, 3e6, 1e7
    J, Q, R, _ = FAMILY.matrices(values)
    M = J if skew else J - R
    basis = jax.tree.map(np.asarray, basis_of(M, Q, values["y0"], skew))
    V, H = basis.vectors[:60], basis.hessenberg[:60, :60]
    assert basis.size == 60
    rounding = 1e-15 * np.max(abs(V) @ abs(Q) @ abs(V).T)
    assert error(V @ Q @ V.T, np.eye(60)) < rounding < 1e-7
    assert error(basis.norm * V[0], values["y0"]) < 1e-15
    assert error(V.T @ H + np.outer(basis.remainder, np.eye(60)[-1]), M @ Q @ V.T) < 1e-10
    assert np.linalg.eigvalsh(H + H.T).max() <= 1e-13 * abs(H).max()


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_breakdown_is_found_at_any_scale(scale):
    values = FAMILY.values()
    J, y = FAMILY.matrices(values)[0], scale * values["y0"]
    basis = basis_of(J, 3 * np.eye(400), y, True)
    assert (basis.size, basis.beta) == (2, 0)
    assert error(basis.hessenberg[:2, :2], [[0, -3], [3, 0]]) < 1e-15


def test_gmres_cycle():
    values = FAMILY.values()
    J, Q, R, _ = FAMILY.matrices(values)
    matrix = np.eye(400) - 0.2 * (J - R) @ Q
    solve = jax.jit(lambda rhs: gmres_cycle(lambda v: matrix @ v, rhs, 1e-10))
    for rhs in values["y0"], np.zeros(400):
        assert error(solve(rhs), np.linalg.solve(matrix, rhs)) < 1e-9
