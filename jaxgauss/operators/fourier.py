"""Operators that multiply each Fourier mode of a periodic grid by a number."""

import math
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from ..arrays import epsilon, is_known, number_array, on_host
from .base import Operator, Vector
from .complex import from_parts, to_parts
from .properties import NOISE_ROUNDINGS, forgiven_defect

Symbol = Inexact[Array, "*grid"]


def _mirrored(symbol: Symbol) -> Symbol:
    """The conjugate of the symbol at -k."""
    symbol, xp = on_host(symbol)
    return xp.roll(xp.flip(symbol), 1, tuple(range(symbol.ndim))).conj()


def _is_negligible(defect: Symbol, symbol: Symbol) -> Bool[Array, "*grid"]:
    noise = NOISE_ROUNDINGS * epsilon(symbol) * abs(symbol).max()
    return ~(abs(defect) > forgiven_defect(symbol) * abs(symbol) + noise)


def _is_nyquist(grid: tuple[int, ...]) -> Bool[np.ndarray, "*grid"]:
    return np.any([2 * index == n for index, n in zip(np.indices(grid), grid, strict=True)], 0)


class Fourier(Operator):
    """y ↦ ifftn(symbol · fftn(y)), on a periodic grid in one to three dimensions.

    It serves as J, Q, R, M, K or C, and has derivatives in its symbol. The default solver solves
    for such terms mode by mode, so that their stiffness does not shorten the steps.

    A real state stays real if symbol(-k) is the conjugate of symbol(k), and turns complex if not.
    A symbol that is being traced cannot be read, so there a real `y0` must stay real.

    Args:
        symbol: A number for each mode, in the order of `numpy.fft.fftfreq`. y has its shape, or is
            that flattened.
    """

    symbol: Symbol
    keeps_real: bool = eqx.field(static=True)

    def __init__(self, symbol: ArrayLike | Sequence):
        self.symbol = symbol = number_array(symbol, "symbol")
        if not (1 <= symbol.ndim <= 3 and symbol.size):
            raise ValueError(
                "`symbol` must have the shape of the grid, in one to three dimensions; got shape "
                f"{symbol.shape}. For one number, use `jnp.full(shape, number)`."
            )
        self.keeps_real = True
        if is_known(symbol):
            # A fault in the Nyquist mode alone is a slip, which the checks of a solve name.
            known = on_host(symbol)[0]
            with np.errstate(invalid="ignore"):
                is_even = _is_negligible(known - _mirrored(known), known)
            self.keeps_real = bool(np.all(is_even | _is_nyquist(known.shape)))

    @property
    def grid(self) -> tuple[int, ...]:
        return self.symbol.shape

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.grid), 0))

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.grid), math.prod(self.grid)

    def multipliers(self) -> Inexact[Array, "*modes"]:
        """The symbol, for the modes that `spectrum` gives."""
        return ((self.symbol + _mirrored(self.symbol)) / 2)[..., : self.grid[-1] // 2 + 1]

    def spectrum(self, v: Float[Array, "*rows n"]) -> Complex[Array, "*rows_and_modes"]:
        return jnp.fft.rfftn(v.reshape(*v.shape[:-1], *self.grid), axes=self._axes)

    def field(self, spectrum: Complex[Array, "*rows_and_modes"]) -> Float[Array, "*rows n"]:
        """The inverse of `spectrum`."""
        values = jnp.fft.irfftn(spectrum, self.grid, self._axes)
        return values.reshape(*values.shape[: -len(self.grid)], -1)

    def mv(self, v: Vector) -> Vector:
        v = jnp.asarray(v)
        if v.shape not in (self.grid, self.shape[1:]):
            raise ValueError(
                f"This `Fourier` takes an array of shape {self.grid}, or that flattened; got shape "
                f"{v.shape}."
            )
        if jnp.iscomplexobj(v) or not self.keeps_real:
            return jnp.fft.ifftn(self.symbol * jnp.fft.fftn(v.reshape(self.grid))).reshape(v.shape)
        return self.field(self.multipliers() * self.spectrum(v.ravel())).reshape(v.shape)

    def diagonal(self, dtype: DTypeLike) -> Vector:
        return jnp.full(self.shape[0], jnp.mean(jnp.abs(self.symbol)), dtype)

    def faults(self, name: str, definite: bool, is_real: bool) -> Iterator[tuple[Array, str]]:
        """What must hold of the operator `name`, known or traced, and the message if not."""
        (symbol, xp), own = on_host(self.symbol), f"The symbol of `{name}`"
        yield xp.isfinite(symbol), f"{own} contains NaN or infinity. Look for a division by k = 0."
        if name == "J":
            cure = "it must be imaginary in every mode, as 1j * k is. Damping belongs in `R`."
            yield _is_negligible(symbol.real, symbol), f"{own} is not skew: {cure}"
        elif name not in "GB":
            cure = "it must be real in every mode, as k**2 is. Dispersion belongs in `J`."
            yield _is_negligible(symbol.imag, symbol), f"{own} is not Hermitian (symmetric): {cure}"
        if definite:
            holds = _is_negligible(xp.minimum(symbol.real, 0), symbol)
            yield holds, f"{own} is negative in some mode, but must be positive semidefinite."
        if is_real:
            is_even = _is_negligible(symbol - _mirrored(symbol), symbol)
            yield (
                is_even | _is_nyquist(self.grid),
                f"{own} would turn a real state complex: symbol(-k) is not the conjugate of "
                "symbol(k). For a complex equation, give a complex `y0`.",
            )
            yield (
                is_even,
                f"{own} is not {'skew' if name == 'J' else 'symmetric'} in the Nyquist mode. On a "
                "real grid of even size n, that mode is its own mirror image, so an odd power of k "
                "must be zero there: set k[n // 2] = 0.",
            )


class FourierOnParts(Fourier):
    """A `Fourier` as it acts on (Re y, Im y)."""

    def __init__(self, of: Fourier):
        self.symbol, self.keeps_real = of.symbol, True

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * math.prod(self.grid), 2 * math.prod(self.grid)

    def multipliers(self) -> Inexact[Array, "*modes"]:
        return self.symbol

    def spectrum(self, v: Float[Array, "*rows n"]) -> Complex[Array, "*rows_and_modes"]:
        return jnp.fft.fftn(from_parts(v).reshape(*v.shape[:-1], *self.grid), axes=self._axes)

    def field(self, spectrum: Complex[Array, "*rows_and_modes"]) -> Float[Array, "*rows n"]:
        values = jnp.fft.ifftn(spectrum, axes=self._axes)
        return to_parts(values.reshape(*values.shape[: -len(self.grid)], -1))
