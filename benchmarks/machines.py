"""Damped, driven and stiff chains with N = 5,000."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply, spsolve

import jaxgauss as jg

from .measuring import measure, relative_error, show, tolerances_from
from .problems import chain_field, chain_matrix, random_chain, scipy_reference, with_diffrax

SIZE, END, DAMPER = 5_000, 10.0, 0.01


def force(t):
    return 100 * jnp.sin(5 * t)


def damped(driven):
    parameters, y0 = random_chain(SIZE)
    matrix, pushed = chain_matrix(parameters, DAMPER), np.arange(2 * SIZE) == SIZE
    if driven:
        exact = scipy_reference(lambda t, y: matrix @ y + 100 * np.sin(5 * t) * pushed, y0, [END])[
            0
        ]
    else:
        exact = expm_multiply(END * matrix, np.asarray(y0))

    def field(t, y, parameters):
        drag = jnp.concatenate([jnp.zeros(SIZE), DAMPER * y[SIZE:] / parameters[0]])
        slope = chain_field(t, y, parameters) - drag
        return slope + force(t) * pushed if driven else slope

    @jax.jit
    def ours(parameters, y0):
        system = jg.models.mass_spring_chain(*parameters, DAMPER, [0])
        return jg.solve(system, y0, [0, END], inputs=force if driven else None).ys[-1]

    peer = jax.jit(lambda parameters, y0, tol: with_diffrax(field, y0, parameters, [END], tol)[0])
    error = relative_error(exact)
    rows = [
        measure("jaxgauss, default options", partial(ours, parameters, y0), error, target=1e-8),
        measure(
            "Diffrax Dopri8", partial(peer, parameters, y0), error, tolerances_from(1e-8), 1e-8
        ),
    ]
    return show(f"{'Driven, d' if driven else 'D'}amped chain, t = 10, error <= 1e-8", rows)


def modal_solution(parameters, q0):
    """The exact state at END after release from rest, from the chain's normal modes."""
    masses, springs = np.asarray(parameters)
    root = np.sqrt(masses)
    diagonal = (springs + np.append(0, springs[:-1])) / masses
    squares, modes = scipy.linalg.eigh_tridiagonal(diagonal, -springs[:-1] / root[:-1] / root[1:])
    frequencies, amplitudes = np.sqrt(squares), modes.T @ (root * q0)
    q = modes @ (amplitudes * np.cos(frequencies * END)) / root
    return np.concatenate(
        [q, -modes @ (amplitudes * frequencies * np.sin(frequencies * END)) * root]
    )


def stiff():
    parameters = random_chain(SIZE)[0].at[1, np.array([700, 2_300, 4_100])].multiply(1e6)
    matrix = chain_matrix(parameters)
    load = np.exp(-(((np.arange(SIZE) - 2_300) / 40) ** 2)) * np.cos((np.arange(SIZE) - 2_300) / 10)
    q0 = spsolve(-matrix[SIZE:, :SIZE].tocsc(), load)
    y0, error = np.append(q0, np.zeros(SIZE)), relative_error(modal_solution(parameters, q0))

    def ours(**options):
        def solve(parameters, y0, dt):
            return jg.solve(
                jg.models.mass_spring_chain(*parameters), y0, [0, END], dt=dt, **options
            ).ys[-1]

        return partial(jax.jit(solve), parameters, jnp.asarray(y0))

    def scipy_solver(method, tolerance):
        options = {"method": method, "jac": matrix.tocsc(), "rtol": tolerance, "atol": tolerance}
        return solve_ivp(lambda t, y: matrix @ y, (0, END), y0, t_eval=[END], **options).y[:, -1]

    # Diffrax has no row: its implicit solvers form a dense Jacobian, and explicit ones crawl.
    steps, tolerances = (
        END / np.array([4, 6, 8, 10, 12, 16, 20, 30, 50, 100, 200]),
        10.0 ** -np.arange(2, 9, 0.5),
    )
    rows = [
        measure("jaxgauss, order 8, Direct", ours(order=8, solver=jg.Direct()), error, steps, 1e-4),
        measure("jaxgauss, order 8, default solver", ours(order=8), error, steps, 1e-4),
        measure("SciPy Radau", partial(scipy_solver, "Radau"), error, tolerances, 1e-4),
        measure("SciPy BDF", partial(scipy_solver, "BDF"), error, tolerances, 1e-4),
    ]
    return show("Three springs 1e6 times stiffer, t = 10, error <= 1e-4", rows)


def run():
    return {"damped": damped(False), "driven": damped(True), "stiff": stiff()}
