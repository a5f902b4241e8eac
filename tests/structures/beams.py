"""Finite-element structures, and dense references that share no code with the library."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import skfem
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

SLOWEST = 263.0
TS = np.linspace(0, 10 * np.pi / SLOWEST, 51)
# A triangular pulse, sampled at `TS`.
PULSE = np.eye(len(TS), 1, -1)


class Beam(NamedTuple):
    """`masses` and `stiffnesses` are the parts of M and K from each slice along the beam."""

    M: Any
    K: Any
    C: Any
    tip: np.ndarray
    masses: list
    stiffnesses: list

    @property
    def rest(self):
        return np.zeros(len(self.tip))


@functools.cache
def solid(cells=(8, 2, 1), clamped=True):
    """A steel bar of bricks, with Rayleigh damping. `tip` is a load on its end."""
    axes = (np.linspace(0, size, n + 1) for size, n in zip((2, 0.3, 0.2), cells, strict=True))
    mesh, element = skfem.MeshHex.init_tensor(*axes), skfem.ElementVector(skfem.ElementHex1())
    quarter = (2 * mesh.p[0, mesh.t].mean(axis=0)).astype(int)
    slices = [
        skfem.Basis(mesh, element, intorder=3, elements=np.flatnonzero(quarter == k))
        for k in range(4)
    ]
    x = slices[0].doflocs[0]
    free = np.flatnonzero((x > 0) | (not clamped))
    inertia = skfem.BilinearForm(lambda u, v, _: 7850 * dot(u, v))
    masses, stiffnesses = (
        [form.assemble(part)[free][:, free] for part in slices]
        for form in (inertia, linear_elasticity(*lame_parameters(210e9, 0.3)))
    )
    M, K, tip = sum(masses), sum(stiffnesses), 1e3 * (x == 2) * np.tile([0.1, 0.3, 1], len(x) // 3)
    return Beam(M, K, 0.01 * SLOWEST * M + 0.001 / SLOWEST * K, tip[free], masses, stiffnesses)


def frame(elements=30):
    """A slender cantilever with a deflection and a slope at each node. Slopes have no mass."""
    h = 1 / elements
    local = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    local *= np.outer([1, h, 1, h], [1, h, 1, h])
    K = np.zeros((2 * elements + 2,) * 2)
    for i in range(0, 2 * elements, 2):
        K[i : i + 4, i : i + 4] += local
    return np.tile([h, 0], elements), scipy.sparse.csr_array(K[2:, 2:])


def dense(matrix):
    matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)
    return np.diag(matrix) if matrix.ndim == 1 else matrix


def by_modes(M, K, C, B, q0, v0, ts, samples):
    """Positions and velocities under loads that are linear between `ts`, in all the modes."""
    squares, modes = scipy.linalg.eigh(dense(K), dense(M))
    n, m, scale = len(modes), B.shape[1], np.sqrt(np.abs(squares) + 1 / np.ptp(ts) ** 2)
    A = np.zeros((2 * n + 2 * m,) * 2)
    A[:n, n : 2 * n], A[n : 2 * n, :n] = np.diag(scale), -np.diag(squares / scale)
    A[n : 2 * n, n : 2 * n] = 0 if C is None else -modes.T @ dense(C) @ modes
    A[n : 2 * n, 2 * n : 2 * n + m], A[2 * n : 2 * n + m, 2 * n + m :] = modes.T @ B, np.eye(m)
    step = functools.cache(lambda h: scipy.linalg.expm(h * A)[: 2 * n])
    states = [np.append(scale * (modes.T @ dense(M) @ q0), modes.T @ dense(M) @ v0)]
    for h, u, rise in zip(np.diff(ts), samples, np.diff(samples, axis=0), strict=False):
        states.append(step(float(f"{h:.12e}")) @ np.concatenate([states[-1], u, rise / h]))
    states = np.array(states)
    return states[:, :n] / scale @ modes.T, states[:, n:] @ modes.T


def mass_norm_error(M, found, exact):
    def peak(q):
        return np.sqrt(np.max(np.sum(q @ dense(M) * q, axis=1)))

    return peak(np.asarray(found) - exact) / peak(exact)


def by_condensation(masses, K, C, B, ts, samples):
    """Positions of a `frame` from rest. Its slopes follow the deflections and the load at once."""
    K, half = dense(K), len(masses) // 2
    shapes = np.zeros((2 * half, half))
    shapes[::2], shapes[1::2] = np.eye(half), -np.linalg.solve(K[1::2, 1::2], K[1::2, ::2])
    K_r, C_r = (shapes.T @ dense(x) @ shapes for x in (K, C))
    rest = np.zeros(half)
    q = by_modes(masses[::2], K_r, C_r, shapes.T @ B, rest, rest, ts, samples)[0] @ shapes.T
    q[:, 1::2] += samples @ np.linalg.solve(K[1::2, 1::2], B[1::2]).T
    return q


def slope(function, step=1e-3):
    """The derivative at zero, by differences of fourth order."""
    near, far = (np.subtract(function(k * step), function(-k * step)) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def relative(found, exact):
    return np.max(np.abs(np.asarray(found) - exact)) / np.max(np.abs(exact))


def imbalance(solution):
    energy = np.asarray(solution.energy)
    return (
        np.max(np.abs(energy - energy[0] - solution.supplied + solution.dissipated)) / energy.max()
    )
