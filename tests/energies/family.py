"""One oscillator whose numbers make many cases, so that they share a compiled program."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxgauss as jg

TS = np.linspace(0, 10, 11)


class Oscillator(NamedTuple):
    """H = p²/2 + `swing` (1 - cos q) + `quartic` q⁴/4 + `kink` |q| + `constant`, in units in
    which q and p are multiplied by `length` and `momentum`."""

    swing: float = 1.0
    quartic: float = 0.5
    kink: float = 0.0
    constant: float = 0.0
    length: float = 1.0
    momentum: float = 1.0

    @property
    def units(self):
        return np.array([self.length, self.momentum])

    def hamiltonian(self, q, p, xp=np):
        q, p = q / self.length, p / self.momentum
        potential = self.swing * (1 - xp.cos(q)) + self.quartic * q**4 / 4 + self.kink * abs(q)
        return self.length * self.momentum * (p**2 / 2 + potential + self.constant)

    def system(self, dtype=float, **ports):
        numbers = Oscillator(*(jnp.asarray(x, dtype) for x in self))
        return jg.PoissonSystem.from_hamiltonian(
            lambda q, p: numbers.hamiltonian(q[0], p[0], jnp), **ports
        )

    def field(self, t, y):
        return [y[1], -self.swing * np.sin(y[0]) - self.quartic * y[0] ** 3]

    def drift(self, ys):
        """The largest change of H, in units of 1, evaluated apart from the library."""
        energy = self.hamiltonian(*np.asarray(ys, np.longdouble).T)
        return float(np.max(np.abs(energy - energy[0]))) / (self.length * self.momentum)


def reference(field, y0, ts=TS, **options):
    y0 = np.asarray(y0)
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-15 * (abs(y0).max() or 1)} | options
    return solve_ivp(field, (ts[0], ts[-1]), y0, t_eval=ts, **options).y.T


def error(found, exact):
    return float(np.max(np.abs(np.asarray(found) - exact)) / np.max(np.abs(exact)))


def imbalance(solution):
    """What the power balance misses, relative to its largest term."""
    terms = np.array([solution.energy, solution.supplied, solution.dissipated])
    return float(
        np.max(np.abs(terms[0] - terms[0, ..., :1] - terms[1] + terms[2])) / abs(terms).max()
    )


def differences(function, x, step=1e-4):
    """The Jacobian by central differences of fourth order, with x along the last axis."""

    def along(e):
        near, far = (
            np.asarray(function(x + k * e)) - np.asarray(function(x - k * e)) for k in (1, 2)
        )
        return (8 * near - far) / (12 * step)

    return np.stack([along(e) for e in step * np.eye(len(x))], axis=-1)
