"""Nonlinear waves on periodic grids, with derivatives by Fourier transform."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..arrays import on_device, on_host
from ..operators.fourier import Fourier
from ..system import PoissonSystem
from ..tracing.capture import Pure
from ..tracing.modes import usual_modes
from .parameters import Numbers, Parameters, as_given, single


def _read_grid(points: int | Sequence[int], most: int) -> tuple[int, ...]:
    grid = np.atleast_1d(points)
    if grid.ndim != 1 or len(grid) > most or grid.dtype.kind not in "iu" or np.any(grid < 1):
        forms = "a positive integer" + (most > 1) * f", or a tuple of up to {most}"
        raise ValueError(f"`points` must be {forms}; got {points!r}.")
    return tuple(grid.tolist())


def _wave_numbers(grid: tuple[int, ...], lengths: Array) -> tuple[list[Array], Array]:
    """Those along each axis, and the volume of a cell."""
    if lengths.shape not in ((), (len(grid),)):
        raise ValueError(
            f"`length` must be one number, or one for each axis; got shape {lengths.shape}."
        )
    lengths, xp = on_host(lengths)
    lengths = xp.broadcast_to(lengths, len(grid))
    modes = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in grid), indexing="ij")
    ks = [(2 * np.pi * m).astype(lengths.dtype) / lengths[i] for i, m in enumerate(modes)]
    return ks, xp.prod(lengths) / math.prod(grid)


class _Turning(Fourier):
    """One that is known to turn a real state complex, even while its symbol is traced."""

    def __init__(self, symbol: Array | np.ndarray):
        self.symbol, self.keeps_real = on_device(symbol), False


class _Interaction(Pure):
    cell: Float[Array, ""]
    coupling: Float[Array, ""]
    potential: Float[Array, " n"] | None

    def __call__(self, u: Inexact[Array, "..."]) -> Float[Array, ""]:
        density = u.real.ravel() ** 2 + u.imag.ravel() ** 2
        level = self.coupling / 2 * density
        level = level if self.potential is None else level + self.potential
        return self.cell * jnp.sum(level * density)


@usual_modes()
def nonlinear_schroedinger(
    points: int | Sequence[int],
    length: Numbers,
    coupling: Numbers = -1.0,
    potential: Numbers | None = None,
    dispersion: Numbers = 0.5,
    damping: Numbers | None = None,
) -> PoissonSystem:
    """i u_t = -dispersion · Δu + potential · u + coupling · |u|² u, on a periodic grid.

    The energy is the integral of dispersion · |∇u|² + potential · |u|² + ½ coupling · |u|⁴.

    Args:
        points: The number of grid points, or a tuple of up to three.
        length: The period, or one for each axis.
        coupling: Negative focuses, and gives bright solitons. Positive repels, as in a condensate.
        potential: Its value at each point of the grid.
        dispersion: ħ / 2m for a condensate.
        damping: A number γ, which puts (1 - iγ) before the right-hand side.
    """
    grid = _read_grid(points, 3)
    numbers = single(coupling=coupling, dispersion=dispersion, damping=damping)
    given = Parameters(numbers | as_given(length=length, potential=potential))
    ks, cell = _wave_numbers(grid, given.positive("length"))
    trap = None if potential is None else given.finite("potential")
    if trap is not None and trap.shape not in (grid, (math.prod(grid),)):
        raise ValueError(f"`potential` must have the grid's shape {grid}; got {trap.shape}.")
    ones, loss = np.ones(grid, cell.dtype) / (2 * cell), given.damping("damping")
    return PoissonSystem(
        _Turning(-1j * ones),
        Fourier(2 * cell * on_host(given.finite("dispersion"))[0] * sum(k**2 for k in ks)),
        None if loss is None else Fourier(on_host(loss)[0] * ones),
        H=_Interaction(
            on_device(cell), given.finite("coupling"), None if trap is None else trap.ravel()
        ),
        requirements=given.requirements,
    )


class _Steepening(Pure):
    factor: Float[Array, ""]

    def __call__(self, u: Float[Array, " n"]) -> Float[Array, ""]:
        return self.factor * jnp.sum(u**3)


@usual_modes()
def korteweg_de_vries(
    points: int, length: Numbers, nonlinearity: Numbers = 6.0, dispersion: Numbers = 1.0
) -> PoissonSystem:
    """u_t + nonlinearity · u u_x + dispersion · u_xxx = 0, on a periodic grid.

    The energy is the integral of ½ dispersion · u_x² - nonlinearity · u³ / 6. With the defaults,
    2 a² sech² a(x - 4 a² t) is a soliton.

    Args:
        points: The number of grid points.
        length: The period.
        nonlinearity: The factor of u u_x.
        dispersion: The factor of u_xxx.
    """
    grid = _read_grid(points, 1)
    given = Parameters(single(length=length, nonlinearity=nonlinearity, dispersion=dispersion))
    (k,), cell = _wave_numbers(grid, given.positive("length"))
    has_mirror = 2 * np.arange(grid[0]) != grid[0]
    return PoissonSystem(
        Fourier(1j * k * has_mirror / cell),
        Fourier(cell * on_host(given.finite("dispersion"))[0] * k**2),
        H=_Steepening(on_device(-cell * on_host(given.finite("nonlinearity"))[0] / 6)),
        requirements=given.requirements,
    )
