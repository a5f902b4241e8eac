"""Finite-element beams against Newmark and modal superposition; small buildings against `lsim`.

`python -m benchmarks.structures --large` reports 100,000 unknowns, which takes minutes.
"""

import resource
import sys
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg
import skfem
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import jaxgauss as jg

from .measuring import measure, once, show

SAVED, PERIODS, TARGET = 200, 5, 1e-4
# The beam's lowest frequency, which sets the damping, the pulse and the length of the run.
OMEGA = 263.0
MASS_DAMPING, STIFFNESS_DAMPING, PULSE = 0.01 * OMEGA, 0.001 / OMEGA, 0.2 * np.pi / OMEGA
TS = np.linspace(0, PERIODS * 2 * np.pi / OMEGA, SAVED + 1)


class Beam(NamedTuple):
    M: Any
    K: Any
    C: Any
    load: np.ndarray
    elements: list


def beam(cells):
    """A steel cantilever of 2 × 0.3 × 0.2 m in bricks, pushed at its tip."""
    axes = (np.linspace(0, size, n + 1) for size, n in zip((2, 0.3, 0.2), cells, strict=True))
    mesh, element = skfem.MeshHex.init_tensor(*axes), skfem.ElementVector(skfem.ElementHex1())
    # All bricks are alike, so one of them is integrated.
    one = skfem.Basis(mesh, element, intorder=3, elements=[0])
    free = one.doflocs[0] > 0
    numbers, size = np.cumsum(free) - 1, int(free.sum())
    dofs = one.dofs.element_dofs.T

    def per_element(form):
        local = form.assemble(one)[dofs[0]][:, dofs[0]].toarray()
        for own in dofs:
            rows, columns = np.nonzero(np.outer(free[own], free[own]))
            places = numbers[own[rows]], numbers[own[columns]]
            yield scipy.sparse.coo_array((local[rows, columns], places), (size, size))

    def total(parts):
        data, rows, columns = (
            np.concatenate(x) for x in zip(*((p.data, *p.coords) for p in parts), strict=True)
        )
        matrix = scipy.sparse.csr_array((data, (rows, columns)), (size, size))
        matrix.eliminate_zeros()
        return matrix

    elements = list(per_element(linear_elasticity(*lame_parameters(210e9, 0.3))))
    K, M = total(elements), total(per_element(skfem.BilinearForm(lambda u, v, _: 7850 * dot(u, v))))
    load = (1e3 * (one.doflocs[0] == 2) * np.tile([0.1, 0.3, 1], len(free) // 3))[free]
    return Beam(M, K, MASS_DAMPING * M + STIFFNESS_DAMPING * K, load, elements)


def pulse(t, xp=jnp):
    return xp.where(t < PULSE, xp.sin(np.pi * t / PULSE), 0)


def factorise(matrix):
    return scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


def newmark(b, steps_per_gap):
    """The average-acceleration rule, arranged for one solve and two products in a step."""
    h = TS[1] / steps_per_gap
    factors = factorise(b.M + h / 2 * b.C + h**2 / 4 * b.K)
    force = pulse(h * np.arange(SAVED * steps_per_gap + 1), np)
    q, v, saved = np.zeros_like(b.load), np.zeros_like(b.load), [np.zeros_like(b.load)]
    for i, mean in enumerate((force[1:] + force[:-1]) / 2, start=1):
        middle = factors.solve(b.M @ v + h / 2 * (mean * b.load - b.K @ q))
        q, v = q + h * middle, 2 * middle - v
        if i % steps_per_gap == 0:
            saved.append(q)
    return np.array(saved)


def superposition(b, count, corrected=True):
    """The lowest modes, each in closed form, and the static deflection of all the others."""
    factors = factorise(b.K)
    inverse = scipy.sparse.linalg.LinearOperator(b.K.shape, factors.solve, dtype=float)
    squares, modes = scipy.sparse.linalg.eigsh(
        b.K, count, b.M, sigma=0, OPinv=inverse, v0=b.load, tol=1e-6
    )
    forces = b.load @ modes
    rest = corrected * (factors.solve(b.load) - modes @ (forces / squares))
    return modal_motion(squares) * forces @ modes.T + np.outer(pulse(TS, np), rest)


def modal_motion(squares):
    """Each mode's response to the pulse, which is the sum of two sines that start in turn."""
    decay, rate = (MASS_DAMPING + STIFFNESS_DAMPING * squares) / 2, np.pi / PULSE
    first, second = (-decay + sign * np.sqrt(decay**2 - squares + 0j) for sign in (1, -1))

    def from_rest(t):
        t, steady = np.maximum(t, 0)[:, None], 1 / (squares - rate**2 + 2j * rate * decay)
        free = np.exp(first * t) / (first**2 + rate**2) - np.exp(second * t) / (second**2 + rate**2)
        return (steady * np.exp(1j * rate * t)).imag + (rate * free / (first - second)).real

    return from_rest(TS) + from_rest(TS - PULSE)


def newmark_row(b, error):
    """One run, as it is long. Its error falls as the square of the step, which a trial gives."""
    needed = int(np.ceil(16 * np.sqrt(error(newmark(b, 16)) / TARGET)))
    for steps in range(needed + 1, 2 * needed, 2):
        result, seconds = once(newmark, b, steps)
        if error(result) <= TARGET:
            break
    row = {"name": "Newmark on splu", "error": error(result), "setting": TS[1] / steps}
    return row | {"seconds": seconds, "first": seconds, "points": [[row["error"], seconds]]}


def afresh(function):
    """Without the factorisation that the last call left behind."""

    def call(*arguments):
        jg.RationalKrylov.clear_cache()
        return function(*arguments)

    return call


def structure(b):
    return jg.PoissonSystem.from_second_order(b.M, b.K, b.C, b.load), np.zeros(2 * len(b.load))


def against_peers():
    b = beam((30, 6, 4))
    (system, y0), size = structure(b), len(b.load)
    squares, modes = scipy.linalg.eigh(b.K.toarray(), b.M.toarray())
    exact = modal_motion(squares) * (b.load @ modes) @ modes.T

    def error(ys):
        def peak(q):
            return np.sqrt(np.max(np.sum(q * (b.M @ q.T).T, axis=1)))

        return peak(np.asarray(ys)[:, :size] - exact) / peak(exact)

    ours = afresh(lambda rtol=None: jg.solve(system, y0, TS, inputs=pulse, rtol=rtol).ys)
    tolerances, counts = 10.0 ** -np.arange(1, 9, 0.5), [4, 6, 8, 10, 12, 16, 20, 25, 30, 40, 50]
    counts += [60, 80, 100, 130, 160, 200, 260, 320]
    rows = [
        measure("jaxgauss, loosest rtol", ours, error, tolerances, TARGET),
        measure("jaxgauss, rtol=1e-4", ours, error, [TARGET], TARGET),
        measure(
            "modes by eigsh, static correction", partial(superposition, b), error, counts, TARGET
        ),
        measure(
            "modes by eigsh", partial(superposition, b, corrected=False), error, counts, TARGET
        ),
        newmark_row(b, error),
    ]
    fine = [
        measure("jaxgauss, default options", ours, error, target=1e-7),
        measure(
            "modes by eigsh, static correction", partial(superposition, b), error, counts[9:], 1e-7
        ),
    ]
    title = f"A damped beam of {size:,} unknowns under a pulse, error <= "
    return {"beam": show(title + "1e-4", rows), "fine": show(title + "1e-7", fine)}


def scaling(cells):
    b = beam(cells)
    size, stiffness = len(b.load), jg.LinearCombination(b.elements)
    sensors = size // 5 * np.arange(1, 5) // 3 * 3 + 2
    base, y0 = structure(b)

    def readings(weights, stiffness, M, C):
        system = jg.PoissonSystem.from_second_order(M, stiffness(weights), C, b.load)
        return jg.solve(system, y0, TS, inputs=pulse, sensors=sensors).ys

    arguments = jnp.ones(len(b.elements)), stiffness, base.M, base.R.lower
    gradient = jax.value_and_grad(lambda *x: jnp.sum(readings(*x) ** 2))
    calls = {"solve": readings, "gradient": gradient}
    seconds = {"factorisation": once(lambda: factorise(b.K + OMEGA**2 * b.M).nnz)[1]}
    for name, function in calls.items():
        seconds[name] = once(afresh(jax.jit(function).lower(*arguments).compile()), *arguments)[1]
    jg.RationalKrylov.clear_cache()
    print(f"\n{size:,} unknowns in {len(b.elements):,} elements, default options, 4 sensors")
    for (name, value), unit in zip(seconds.items(), [None, *seconds], strict=False):
        print(
            f"{name:16}{value:8.2f} s" + (f"{value / seconds[unit]:8.2f} × {unit}" if unit else "")
        )
    return seconds


def building(storeys):
    """A shear building under a record of 1,560 samples."""
    springs = 1000.0 * storeys**2 / 25
    K = springs * (2 * np.eye(storeys) - np.eye(storeys, k=1) - np.eye(storeys, k=-1))
    K[-1, -1], masses = springs, np.linspace(2, 1, storeys)
    C = 0.002 * K + 0.1 * np.diag(masses)
    A, G = (
        np.block([[0 * K, np.diag(1 / masses)], [-K, -C / masses]]),
        np.append(0 * masses, -masses),
    )
    ts, record = 0.02 * np.arange(1560), np.random.default_rng(0).normal(size=1560)
    system = jg.PoissonSystem.from_second_order(masses, K, C, -masses[:, None])
    signal, y0 = jg.sampled(ts, record), jnp.zeros(2 * storeys)

    def peer():
        return scipy.signal.lsim((A, G[:, None], np.eye(1, len(A)), 0), record, ts)[2]

    def ours(system, y0):
        return jg.solve(system, y0, ts, inputs=signal).ys

    states = peer()

    def error(ys):
        return float(np.max(np.abs(ys - states)) / np.max(np.abs(states)))

    rows = [
        measure(
            "jaxgauss, default options, jit", partial(jax.jit(ours), system, y0), error, target=1e-9
        ),
        measure(
            "jaxgauss, default options, plain call", partial(ours, system, y0), error, target=1e-9
        ),
        measure("scipy.signal.lsim", peer, error),
    ]
    return show(f"A building of {2 * storeys} states, 1,560 samples; errors are from lsim", rows)


def run():
    buildings = {f"{2 * storeys} states": building(storeys) for storeys in (5, 50, 150)}
    return buildings | against_peers() | {"scaling": scaling((60, 12, 8))}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if "--large" in sys.argv:
        scaling((110, 20, 14))
        print(f"peak memory     {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:8.1f} GB")
    else:
        run()
