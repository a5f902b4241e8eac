"""The equations of a step for a wave, with their linear part solved mode by mode.

docs/methods.md derives the tridiagonal form.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact
from numpy.polynomial import legendre

from ..gauss.tableau import Tableau
from ..operators.base import AnyOperator, Operator, Vector
from ..operators.complex import RealForm
from ..operators.fourier import Fourier
from ..stacked import Stacked
from ..system import PoissonSystem
from ..system.equations import rest_effort_at
from ..system.parts import constant_operators, linear_part
from ..tracing.control import anywhere
from .base import Step, mix

# A matrix for each mode, which has one amplitude, or a position and a momentum.
Blocks = Inexact[Array, "g g *modes"]
Spectra = Complex[Array, "s g *modes"]


def _diagonals(operator: AnyOperator) -> list[tuple[complex, Vector]] | None:
    """The real diagonals that add up to the operator, each with its unit; or None."""
    parts = operator.of.parts if isinstance(operator, RealForm) else [(1, operator)]
    found = [(unit, x) for unit, x in parts if not isinstance(x, Operator) and x.ndim == 1]
    return found if len(found) == len(parts) else None


def _terms(system: PoissonSystem) -> dict[str, AnyOperator]:
    """Those of the linear part, by name."""
    linear = linear_part(system)
    terms = {} if linear is None else constant_operators(linear)
    return {k: x for k, x in terms.items() if k in ("KMC" if "M" in terms else "JQR")}


def has_modes(system: PoissonSystem) -> bool:
    """Whether the linear part is made of `Fourier` operators on one grid, and of diagonals."""
    terms = _terms(system)
    grids = {x.grid for x in terms.values() if isinstance(x, Fourier)}
    others = (x for name, x in terms.items() if not isinstance(x, Fourier) and name not in "RC")
    is_whole = "M" not in terms or system.mechanics() is not None
    return len(grids) == 1 and is_whole and all(_diagonals(x) is not None for x in others)


class _Modes(NamedTuple):
    """J - R and (J - R) Q in each mode. A diagonal stands in by its mean, so they are exact only
    where `is_uniform`."""

    basis: Fourier
    coupling: Blocks
    rates: Blocks
    is_uniform: Array | bool

    @classmethod
    def of(cls, system: PoissonSystem) -> "_Modes":
        terms = _terms(system)
        symbols: dict[str, Array | int] = {}
        basis = next(x for x in terms.values() if isinstance(x, Fourier))
        is_uniform: Array | bool = True
        for name, term in terms.items():
            if isinstance(term, Fourier):
                symbols[name] = term.multipliers()
            elif (parts := _diagonals(term)) is None:
                is_uniform = False
            else:
                symbols[name] = sum(unit * (x.min() + x.max()) / 2 for unit, x in parts)
                is_uniform &= jnp.all(jnp.stack([x == x[0] for _, x in parts]))
        zero = jnp.zeros_like(basis.multipliers().real)
        J, Q, R, K, M, C = (zero + symbols.get(name, 0) for name in "JQRKMC")
        if "M" not in terms:
            return cls(basis, (J - R)[None, None], ((J - R) * Q)[None, None], is_uniform)
        coupling = jnp.array([[zero, zero + 1], [zero - 1, -C]])
        return cls(basis, coupling, coupling * jnp.stack([K, M]), is_uniform)

    def spectra(self, rows: Stacked) -> Spectra:
        return self.basis.spectrum(rows.reshape(len(rows), len(self.rates), -1))

    def fields(self, spectra: Spectra) -> Stacked:
        return self.basis.field(spectra).reshape(len(spectra), -1)


def _times(blocks: Blocks, x: Inexact[Array, "g ..."]) -> Array:
    """In each mode: the product with a vector, or with another matrix."""
    blocks = blocks if x.ndim < blocks.ndim else blocks[:, :, None]
    return functools.reduce(jnp.add, (blocks[:, j] * x[j] for j in range(len(x))))


def _inverse(blocks: Blocks) -> Blocks:
    if len(blocks) == 1:
        # XLA's complex division is slow, and the pivots are far from overflow.
        return blocks.conj() * (1 / (blocks.real**2 + blocks.imag**2))
    (a, b), (c, d) = blocks
    return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)


def _legendre_basis(method: Tableau) -> Float[np.ndarray, "s s"]:
    """The orthonormal polynomials on [0, 1], at the nodes."""
    nodes, degrees = 2 * method.c.astype(float) - 1, np.arange(method.stages)
    values = legendre.legvander(nodes, method.stages - 1) * np.sqrt(2 * degrees + 1)
    return values.astype(method.c.dtype)


def _tridiagonal_solver(z: Blocks, method: Tableau) -> Callable[[Spectra], Spectra]:
    """Solves with I - X ⊗ z, where X is the Butcher matrix in the Legendre basis.

    The pivots are ratios of Padé denominators, which have no zero where a mode does not grow.
    """
    degrees = np.arange(1, method.stages + 1)
    links = jnp.asarray(np.append(0, 0.5 / np.sqrt(4 * degrees**2 - 1)), method.c.dtype)
    one = np.eye(len(z), dtype=links.dtype).reshape(len(z), len(z), *[1] * (z.ndim - 2))

    def eliminate(pivot: Blocks, link: Array) -> tuple[Blocks, Blocks]:
        inverse = _inverse(pivot)
        return one + link**2 * _times(z, _times(inverse, z)), inverse

    inverses = lax.scan(eliminate, one - z / 2, links[1:])[1]

    def down(above: Array, row: tuple) -> tuple[Array, Array]:
        x = _times(row[0], row[2] + row[1] * _times(z, above))
        return x, x

    def up(below: Array, row: tuple) -> tuple[Array, Array]:
        x = row[2] - row[1] * _times(row[0], _times(z, below))
        return x, x

    def solve(rhs: Spectra) -> Spectra:
        _, swept = lax.scan(down, jnp.zeros_like(rhs[0]), (inverses, links[:-1], rhs))
        return lax.scan(up, jnp.zeros_like(rhs[0]), (inverses, links[1:], swept), reverse=True)[1]

    return solve


class ModalStep(Step):
    """The same Gauss step. Each sweep solves for the linear part, so only the rest slows them."""

    is_wave: ClassVar[bool] = True

    def by_mode(self, rows: Stacked, factors: Callable[[Array], Array]) -> Stacked:
        """The rows, with their modes multiplied by `factors` of how far each turns or decays."""
        modes = _Modes.of(lax.stop_gradient(self.dynamics.system))
        rate = abs(modes.rates[-1, -1])
        if len(modes.rates) == 2:
            rate = jnp.maximum(rate, jnp.sqrt(abs(modes.rates[0, 1] * modes.rates[1, 0])))
        angles = abs(lax.stop_gradient(self.h)) * rate
        return modes.fields(modes.spectra(rows) * factors(angles)[:, None])

    def sweeper(self) -> Callable[[Stacked], Stacked]:
        dynamics, system, method = self.dynamics, self.dynamics.system, self.tableau
        modes, basis = _Modes.of(system), _legendre_basis(method)
        z = self.h * modes.rates
        solve, plain = _tridiagonal_solver(z, method), super().sweeper()

        def increments(forcing: Spectra) -> Stacked:
            return mix(method.b[:, None] * basis, modes.fields(solve(forcing)), None, True)

        def corrected(x: Stacked) -> Stacked:
            return x + increments(modes.spectra(mix(basis.T, plain(x) - x, None, True)))

        is_all = dynamics.inputs is None and not callable(system.R) and system.H is not None
        if not is_all or modes.is_uniform is False:
            return corrected
        start = _times(z, modes.spectra(self.y[None])[0])
        is_first = np.arange(method.stages).reshape(-1, *[1] * start.ndim) == 0

        def direct(x: Stacked) -> Stacked:
            """With half the transforms, as the modes hold all but the gradient of the rest."""
            efforts = dynamics.evaluate(
                lambda system, y, t: rest_effort_at(system, y, t[0]),
                self.states(x, True),
                self.times[:, None],
            )
            efforts = efforts if self.shift is None else efforts + self.shift
            spectra = modes.spectra(mix(basis.T * method.b, efforts, None, True))
            forcing = jax.vmap(functools.partial(_times, self.h * modes.coupling))(spectra)
            return increments(jnp.where(is_first, forcing + start, forcing))

        if modes.is_uniform is True:
            return direct
        # A derivative in one entry of a diagonal makes it uneven.
        if dynamics.varies_operators:
            return corrected
        return lambda x: lax.cond(anywhere(~modes.is_uniform), corrected, direct, x)
