from fractions import Fraction

import mpmath
import numpy as np
import pytest

from jaxgauss.gauss.tableau import lobatto_rule, tableau
from tests.references import butcher, error

pytestmark = [pytest.mark.quick, pytest.mark.parametrize("order", range(2, 17, 2))]


def exact_tableau(s):
    """(μ, b, c) from the order conditions, in 50 digits."""
    with mpmath.workdps(50):
        roots = np.polynomial.legendre.leggauss(s)[0]
        c = [
            (1 + mpmath.findroot(lambda x: mpmath.legendre(s, x), x, solver="newton")) / 2
            for x in roots
        ]
        powers = mpmath.matrix([[x**k for x in c] for k in range(s)])

        def weights(end):
            return mpmath.lu_solve(powers, [mpmath.mpf(end) ** k / k for k in range(1, s + 1)])

        b = list(weights(1))
        mu = [[a / weight for a, weight in zip(weights(x), b, strict=True)] for x in c]
        return [np.array(x, float) for x in (mu, b, c)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_correctly_rounded_and_exactly_symplectic(order, dtype):
    (mu, b, c), method = exact_tableau(order // 2), tableau(order, dtype)
    np.testing.assert_array_equal(method.c, c.astype(dtype), strict=True)
    np.testing.assert_array_equal(method.b, b.astype(dtype), strict=True)
    assert method.mu.dtype == dtype
    assert error(method.mu, mu) <= np.finfo(dtype).eps
    pairs = zip(method.mu.ravel().tolist(), method.mu.T.ravel().tolist(), strict=True)
    assert {Fraction(x) + Fraction(y) for x, y in pairs} == {1}


def test_butcher_matrix(order):
    assert error(tableau(order).a, butcher(order)[0]) < 1e-14


def test_eigensystem(order):
    method = tableau(order)
    values, into, back = method.eigensystem()
    assert len(values) == (order // 2 + 1) // 2
    assert error((back * values @ into).real, method.b[:, None] * method.mu) < 1e-11


def test_slope_polynomial(order):
    method, coefficients = tableau(order), np.arange(1.0, order // 2 + 1)
    increments = method.b * np.polynomial.polynomial.polyval(method.c - 0.5, coefficients)
    assert error(method.slope_polynomial() @ increments, coefficients) < 1e-11


def test_lobatto_rule(order):
    nodes, weights = lobatto_rule(order)
    assert (nodes[0], nodes[-1]) == (0, 1)
    assert error(weights @ nodes[:, None] ** np.arange(order), 1 / np.arange(1, order + 1)) < 1e-14
