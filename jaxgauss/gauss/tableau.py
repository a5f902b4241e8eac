"""Gauss tableaux in the form L_i = h b_i f(y + Σ μ_ij L_j), y₁ = y + Σ L_i."""

import dataclasses
import decimal
import functools
from decimal import Decimal

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import legendre

from .pade import stage_count


@dataclasses.dataclass(frozen=True, eq=False)
class Tableau:
    """Nodes `c`, weights `b` and `mu` = a_ij / b_j, with μ_ij + μ_ji = 1 in floating point.

    That identity is what conserves quadratic invariants, so rounding it away would make
    the energy drift linearly.
    """

    c: Float[np.ndarray, " s"]
    b: Float[np.ndarray, " s"]
    mu: Float[np.ndarray, "s s"]

    @property
    def stages(self) -> int:
        return len(self.c)

    @property
    def order(self) -> int:
        return 2 * len(self.c)

    @property
    def a(self) -> Float[np.ndarray, "s s"]:
        """The Butcher matrix."""
        return self.mu * self.b

    def slope_polynomial(self) -> Float[np.ndarray, "s s"]:
        """Maps increments L to the coefficients of h u' in powers of (θ - ½), θ in [0, 1]."""
        nodes = self.c.astype(float) - 0.5
        return np.linalg.inv(np.vander(nodes, increasing=True)) / self.b

    def eigensystem(
        self,
    ) -> tuple[Complex[np.ndarray, " p"], Complex[np.ndarray, "p s"], Complex[np.ndarray, "s p"]]:
        """`(values, into, back)` with diag(b) μ = Re(back · diag(values) · into).

        One eigenvalue stands for each conjugate pair, which halves the shifted solves.
        """
        values, vectors = np.linalg.eig(self.b.astype(float)[:, None] * self.mu)
        kept = values.imag >= 0
        back = vectors * np.where(values.imag > 0, 2, 1)
        into = np.linalg.inv(vectors)
        into = np.where(values.imag[:, None] == 0, into.real, into)
        return values[kept] + 0j, into[kept] + 0j, back[:, kept] + 0j


def _legendre_node(s: int, guess: float) -> Decimal:
    x = Decimal(guess)
    for _ in range(3):
        lower, value = Decimal(1), x
        for k in range(1, s):
            lower, value = value, ((2 * k + 1) * x * value - k * lower) / (k + 1)
        x -= value * (x * x - 1) / (s * (x * value - lower))
    return (x + 1) / 2


def _lagrange_integral(nodes: list[Decimal], j: int, end: Decimal) -> Decimal:
    zero = Decimal(0)
    polynomial = [Decimal(1)]
    for node in nodes[:j] + nodes[j + 1 :]:
        pairs = zip([zero, *polynomial], [*polynomial, zero], strict=True)
        polynomial = [(shifted - node * same) / (nodes[j] - node) for shifted, same in pairs]
    return sum((c * end ** (k + 1) / (k + 1) for k, c in enumerate(polynomial)), zero)


@functools.cache
def _rounded_tableau(s: int, dtype: np.dtype) -> Tableau:
    with decimal.localcontext(prec=50):
        c = [_legendre_node(s, x) for x in legendre.leggauss(s)[0].tolist()]
        b = [_lagrange_integral(c, j, Decimal(1)) for j in range(s)]
        mu = [[_lagrange_integral(c, j, c[i]) / b[j] for j in range(s)] for i in range(s)]
    # Entries below the diagonal lie in [½, 2], where 1 - μ is exact.
    lower = np.tril(np.array(mu, float).astype(dtype), -1)
    exact = lower + np.triu(1 - lower.T, 1) + np.eye(s, dtype=dtype) / 2
    return Tableau(np.array(c, float).astype(dtype), np.array(b, float).astype(dtype), exact)


def tableau(order: int, dtype: np.dtype | type = np.float64) -> Tableau:
    """The Gauss tableau of an even `order` from 2 to 16, correctly rounded to `dtype`."""
    return _rounded_tableau(stage_count(order), np.dtype(dtype))


def any_tableau(order: int, dtype: np.dtype) -> Tableau:
    """`tableau`, also for the higher orders that adaptive steps choose by themselves."""
    return _rounded_tableau(order // 2, np.dtype(dtype))


def lobatto_rule(order: int) -> tuple[Float[np.ndarray, " s+1"], Float[np.ndarray, " s+1"]]:
    """Nodes and weights on [0, 1] of the rule of this order that includes both ends."""
    s = order // 2
    polynomial = legendre.Legendre.basis(s)
    nodes = np.concatenate([[-1.0], polynomial.deriv().roots().real, [1.0]])
    return (nodes + 1) / 2, 1 / (s * (s + 1) * polynomial(nodes) ** 2)
