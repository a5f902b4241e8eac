"""Schrödinger's equation: a sparse chain of spins, and the gradient of a gate's fidelity."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import expm_multiply

import jaxgauss as jg

from .measuring import measure, relative_error, show, tolerances_from

try:
    import dynamiqs
except ImportError:
    dynamiqs = None

# Two transmons in a rotating frame, in radians per nanosecond.
DETUNING, ANHARMONICITY, COUPLING = 2 * np.pi * np.array([0.1, -0.25, 0.01])
SLOT = 0.5
# The states 00, 01, 10 and 11 among the nine.
QUBITS = [0, 1, 3, 4]


def report_norms(rows, drifts):
    for row, drift in zip(rows, drifts, strict=True):
        row["norm_drift"] = float(drift)
        print(f"{row['name']:44}norm drift {drift:.1e}")
    return rows


def ising(count):
    """A ring of spins in a transverse and a random longitudinal field."""
    states, sites = np.arange(2**count), np.arange(count)[:, None]
    spins, fields = 1 - 2 * (states >> sites & 1), np.random.default_rng(0).uniform(-1, 1, count)
    diagonal = np.sum(spins * np.roll(spins, 1, axis=0), axis=0) + fields @ spins
    flips = np.ones(count * len(states)), (np.tile(states, count), np.ravel(states ^ 1 << sites))
    return scipy.sparse.csr_array(flips) + scipy.sparse.diags_array(diagonal)


def spins(count=14, end=10.0, target=1e-9):
    hamiltonian, psi = ising(count), np.eye(1, 2**count, dtype=complex)[0]
    scipys = partial(expm_multiply, -1j * end * hamiltonian, psi)
    error = relative_error(scipys())
    solve = jax.jit(lambda system, psi, rtol: jg.solve(system, psi, [0, end], rtol=rtol).ys[-1])
    ours = partial(solve, jg.models.schroedinger(hamiltonian), jnp.asarray(psi))
    rows = [
        measure("jaxgauss", ours, error, tolerances_from(1e-8), target),
        measure("SciPy expm_multiply, the reference", scipys, error),
    ]
    drifts = [abs(np.linalg.norm(x) - 1) for x in (ours(rows[0]["setting"]), scipys())]
    return report_norms(show(f"{count} spins, t = {end:g}, error <= {target:g}", rows), drifts)


def transmons():
    lower = np.diag(np.sqrt([1, 2]), 1)
    a, b = np.kron(lower, np.eye(3)), np.kron(np.eye(3), lower)
    drift = DETUNING * a.T @ a + COUPLING * (a.T @ b + b.T @ a)
    drift += ANHARMONICITY / 2 * (a.T @ a.T @ a @ a + b.T @ b.T @ b @ b)
    return drift, np.stack([a + a.T, b + b.T])


def gate(slots=100, target=1e-6):
    """Each `evolve` takes the pulse and a number of steps, and gives the four final states."""
    (drift, controls), starts = transmons(), np.eye(9, dtype=complex)[QUBITS]
    wanted, end = starts[[0, 1, 3, 2]], slots * SLOT
    pulse = jnp.asarray(np.random.default_rng(0).normal(size=(slots, 2)) / 10)

    def ours(pulse, _, **options):
        system = jg.models.schroedinger(drift, controls)
        inputs = jg.sampled(SLOT * np.arange(slots), pulse, "hold")
        return jg.solve_batch(system, starts, [0, end], inputs=inputs, **options).ys[:, -1]

    def by_steps(pulse, steps):
        return ours(pulse, None, dt=SLOT / steps, order=10, solver=jg.Picard())

    def with_dynamiqs(pulse, _):
        edges = SLOT * np.arange(slots + 1)
        terms = (dynamiqs.pwc(edges, u, x) for u, x in zip(pulse.T, controls, strict=True))
        result = dynamiqs.sesolve(
            sum(terms, dynamiqs.constant(drift)),
            starts[..., None],
            np.array([0, end]),
            method=dynamiqs.method.Expm(),
        )
        return result.final_state.to_jax()[..., 0]

    def peer(solver, pulse, steps):
        """One solve for each slot, so that no step meets a jump; every step is stored."""

        def field(t, y, hamiltonian):
            return jnp.stack([y[1] @ hamiltonian, -y[0] @ hamiltonian])

        def advance(y, u):
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(field),
                solver,
                0,
                SLOT,
                SLOT / steps,
                y,
                drift + jnp.tensordot(u, controls, 1),
                max_steps=steps,
                adjoint=diffrax.RecursiveCheckpointAdjoint(steps),
            )
            return solution.ys[0], None

        y = jax.lax.scan(advance, jnp.stack([starts.real, starts.imag]), pulse)[0]
        return y[0] + 1j * y[1]

    def exact(pulse, _):
        def advance(y, u):
            step = jax.scipy.linalg.expm(-1j * SLOT * (drift + jnp.tensordot(u, controls, 1)))
            return y @ step.T, None

        return jax.lax.scan(advance, starts, pulse)[0]

    def gradient(evolve, static=()):
        def fidelity(pulse, steps):
            states = evolve(pulse, steps)
            drift = jnp.max(jnp.abs(jnp.linalg.norm(states, axis=1) - 1))
            return jnp.abs(jnp.vdot(wanted, states) / len(QUBITS)) ** 2, drift

        return partial(jax.jit(jax.grad(fidelity, has_aux=True), static_argnums=static), pulse)

    slope = relative_error(np.ravel(gradient(exact)(1)[0]))
    candidates = {
        "jaxgauss, default options": gradient(ours),
        "jaxgauss, order 10, Picard": gradient(by_steps),
        "Diffrax Dopri8, constant steps": gradient(partial(peer, diffrax.Dopri8()), 1),
    }
    if dynamiqs:
        candidates["dynamiqs, matrix exponentials"] = gradient(with_dynamiqs)
    rows = [
        measure(name, f, lambda x: slope(np.ravel(x[0])), [1, 2, 3, 4, 6], target)
        for name, f in candidates.items()
    ]
    drifts = [candidates[row["name"]](int(row["setting"]))[1] for row in rows]
    title = f"The gradient of a gate's fidelity in {pulse.size} pulse values, error <= {target:g}"
    return report_norms(show(title, rows), drifts)


def run():
    return {"spins": spins(), "gate": gate()}
