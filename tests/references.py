"""Gauss collocation in plain NumPy, sharing no code with the library.

Everything here also runs on complex numbers, so a complex step gives exact derivatives.
"""

import functools
import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.polynomial import legendre


@functools.cache
def butcher(order):
    """(a, b, c), from integrating the Lagrange polynomials in the Legendre basis."""
    x, w = legendre.leggauss(order // 2)
    lagrange = np.linalg.inv(legendre.legvander(x, len(x) - 1))
    return legendre.legval(x, legendre.legint(lagrange, lbnd=-1)).T / 2, w / 2, (x + 1) / 2


def propagator(A, h, order):
    """The matrix of one Gauss step of y' = Ay."""
    a, b, _ = butcher(order)
    n, s = len(A), len(b)
    stages = np.linalg.solve(np.eye(s * n) - h * np.kron(a, A), np.tile(np.eye(n), (s, 1)))
    weights = np.linalg.solve(a.T, b)
    return (1 - weights.sum()) * np.eye(n) + np.tensordot(weights, stages.reshape(s, n, n), 1)


def step_counts(ts, dt):
    return np.maximum(np.ceil(np.abs(np.diff(np.real(ts))) / dt - 1e-7), 1).astype(int)


def _stage_solver(matrix, a, h):
    coupled = scipy.sparse.kron(h * a, scipy.sparse.csr_matrix(matrix))
    identity = scipy.sparse.identity(coupled.shape[0], np.result_type(matrix, h))
    factors = scipy.sparse.linalg.splu((identity - coupled).tocsc())
    return lambda r: factors.solve(r.ravel()).reshape(r.shape)


def _iterate(correction, x, most):
    for _ in range(most):
        change = correction(x)
        x = x + change
        if all(
            abs(part(change)).max() <= 1e-15 * abs(part(x)).max() for part in (np.real, np.imag)
        ):
            break
    assert abs(change).max() <= 1e-7 * abs(x).max() + 1e-13, "the reference did not converge"
    return x


def gauss_path(field, y0, ts, dt, order, matrix=None, powers=None):
    """The states at `ts`, and the integrals of `powers` by the method's own quadrature.

    `field(t, y)` and `powers(t, y)` take all stages at once. A linear field gives its
    `matrix`; any other is solved by fixed-point iteration, so it must not be stiff.
    """
    a, b, c = butcher(order)
    y, work = np.asarray(y0) + 0 * np.sum(ts), np.zeros(2)
    ys, works = [y], [work]
    for (start, end), count in zip(itertools.pairwise(ts), step_counts(ts, dt), strict=True):
        h = (end - start) / count
        solve = (lambda r: r) if matrix is None else _stage_solver(matrix + 0 * y[0], a, h)
        for k in range(count):
            times = start + (k + c) * h

            def correction(x, y=y, h=h, times=times, solve=solve):
                return solve(h * a @ field(times, y + x) - x)

            x = _iterate(correction, np.zeros((len(b), len(y))), 300 if matrix is None else 2)
            if powers is not None:
                work = work + h * powers(times, y + x) @ b
            y = y + np.linalg.solve(a.T, b) @ x
        ys.append(y)
        works.append(work)
    return np.array(ys), np.array(works)


def linear_path(A, y0, ts, dt, order):
    return gauss_path(lambda t, y: y @ A.T, y0, ts, dt, order, A)[0]


def derivative(function, x, direction):
    """The directional derivative by a complex step."""
    return np.imag(function(x + 1e-40j * np.asarray(direction))) / 1e-40


def jacobian(function, x):
    return np.stack([derivative(function, x, e) for e in np.eye(len(x))], axis=-1)


def hessian(function, x, step=1e-5):
    """Central differences of exact gradients: good to about nine digits."""
    rows = [jacobian(function, x + e) - jacobian(function, x - e) for e in step * np.eye(len(x))]
    return np.array(rows) / (2 * step)


def error(actual, expected):
    """The largest difference, relative to the largest expected entry. NaN fails every bound."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape, (actual.shape, expected.shape)
    return np.max(np.abs(actual - expected)) / (np.max(np.abs(expected)) or 1)


def energy(Q, ys):
    ys = np.asarray(ys, np.longdouble)
    return np.asarray(np.sum(ys * (ys @ Q), axis=-1) / 2, float)


def q_error(Q, actual, expected):
    """The largest difference in the Q-norm, relative to the largest expected norm."""
    return np.sqrt(np.max(abs(energy(Q, actual - expected))) / np.max(energy(Q, expected)))
