"""The lossless chain: N = 5,000, t = 10, relative error at most 1e-8."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special
from scipy.sparse.linalg import expm_multiply, gmres

import jaxgauss as jg

from .measuring import measure, relative_error, show, tolerances_from, warm_time
from .problems import chain_field, chain_matrix, random_chain, with_diffrax

END, TARGET = 10.0, 1e-8


def plain(parameters, y0, **options):
    return jg.solve(jg.models.mass_spring_chain(*parameters), y0, [0, END], **options).ys[-1]


ours = jax.jit(plain)


@jax.jit
def _chebyshev_sum(parameters, y0, radius, coefficients):
    def add(carry, coefficient):
        older, old, total = carry
        new = 2 / radius * chain_field(0, old, parameters) + older
        return (old, new, total + coefficient * new), None

    first = chain_field(0, y0, parameters) / radius
    start = y0, first, coefficients[0] * y0 + coefficients[1] * first
    return jax.lax.scan(add, start, coefficients[2:])[0][-1]


def chebyshev(parameters, y0):
    """The floor: it is handed the spectral radius, checks nothing and keeps no energy."""
    (frequency,) = scipy.sparse.linalg.eigs(chain_matrix(parameters), 1, tol=1e-6)[0]
    radius = 1.001 * abs(frequency)
    coefficients = 2 * scipy.special.jv(np.arange(int(2 * radius * END)), radius * END)
    coefficients[0] /= 2
    kept = jnp.asarray(coefficients[: np.flatnonzero(abs(coefficients) > TARGET / 20)[-1] + 1])
    return lambda: _chebyshev_sum(parameters, y0, radius, kept)


def pade_gmres(matrix, y0, order, dt):
    """The paper's baseline: GMRES on D(-hA) y₁ = D(hA) y₀, with both matrices formed."""
    steps = round(END / dt)
    terms = [
        c * scipy.sparse.linalg.matrix_power(END / steps * matrix, j)
        for j, c in enumerate(jg.gauss.pade_coefficients(order))
    ]
    right, left = sum(terms), sum((-1) ** j * term for j, term in enumerate(terms))
    y = np.asarray(y0)
    for _ in range(steps):
        y, _ = gmres(left, right @ y, y, rtol=TARGET / steps / 4, restart=100)
    return y


def scaling():
    print("\nScaling (default options; then dt = 1e-2 and 1e-5 at N = 5,000)")
    rows = []
    for size, options in [
        (5_000, {}),
        (50_000, {}),
        (500_000, {}),
        (5_000, {"dt": 1e-2}),
        (5_000, {"dt": 1e-5}),
    ]:
        arguments = random_chain(size)
        compiled = ours.lower(*arguments, **options).compile()
        seconds = warm_time(partial(compiled, *arguments, **options))
        memory = compiled.memory_analysis().temp_size_in_bytes
        print(
            f"N = {size:7,} {options!s:16}{seconds * 1e3:9.1f} ms{memory / 1e6:8.0f} MB", flush=True
        )
        rows.append({"size": size, "seconds": seconds, "memory": memory} | options)
    return rows


def run():
    parameters, y0 = random_chain(5_000)
    matrix = chain_matrix(parameters)
    error = relative_error(expm_multiply(END * matrix, np.asarray(y0)))

    def peer(solver, loosest):
        solve = jax.jit(lambda p, y, tol: with_diffrax(chain_field, y, p, [END], tol, solver)[0])
        name = f"Diffrax {type(solver).__name__}"
        return measure(
            name, partial(solve, parameters, y0), error, tolerances_from(loosest), TARGET
        )

    # Starts the backend, so that neither side's first call pays for that.
    jax.jit(chain_field)(0.0, y0, parameters)
    rows = [
        measure("jaxgauss, default options", partial(ours, parameters, y0), error, target=TARGET),
        measure("jaxgauss, the same without jit", partial(plain, parameters, y0), error),
        peer(diffrax.Dopri8(), 1e-5),
        peer(diffrax.Tsit5(), 1e-9),
        measure(
            "SciPy expm_multiply (the reference)",
            lambda: expm_multiply(END * matrix, np.asarray(y0)),
            error,
        ),
        measure("Chebyshev series (the floor)", chebyshev(parameters, y0), error, target=TARGET),
        measure(
            "GMRES on each step, order 12",
            partial(pade_gmres, matrix, y0, 12),
            error,
            [0.04],
            TARGET,
        ),
        measure(
            "jaxgauss, QLanczos, rtol chosen",
            lambda rtol: ours(parameters, y0, rtol=rtol, solver=jg.QLanczos()),
            error,
            10.0 ** -np.arange(2, 12),
            TARGET,
        ),
    ]
    return {"chain": show("Chain, N = 5,000, t = 10, error <= 1e-8", rows), "scaling": scaling()}
