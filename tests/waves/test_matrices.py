"""Stiff nonlinear systems whose steps use factors: banded, on the host, or of a frozen Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.integrate import solve_ivp

import jaxgauss as jg

pytestmark = pytest.mark.slow
TS = np.linspace(0, 2, 5)


def laplacian(n):
    return scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)) * (n + 1) ** 2


def sine(n):
    return np.sin(np.pi * np.arange(1, n + 1) / (n + 1))


def imbalance(found):
    defect = found.energy - found.energy[0] - found.supplied + found.dissipated
    return np.abs(defect).max() / np.abs(found.energy).max()


def amplitude(square, cubic):
    """That of a'' = -square · a - cubic · a³, from rest at 1."""

    def slope(t, y):
        return [y[1], -square * y[0] - cubic * y[0] ** 3]

    return solve_ivp(slope, [0, 2], [1, 0], "DOP853", TS, rtol=1e-13, atol=1e-13).y[0]


def structure(kind):
    """M, K and one slow mode, with its frequency squared. A spring along it keeps it one mode."""
    if kind == "host":
        line, mass = laplacian(70), scipy.sparse.diags([1.0, 4, 1], [-1, 0, 1], (70, 70)) / 6
        M, K = scipy.sparse.kron(mass, mass), scipy.sparse.kron(line, mass)
        K, mode = (K + scipy.sparse.kron(mass, line)).tocsr(), np.kron(sine(70), sine(70))
    else:
        n = 1000 if kind == "banded" else 100
        M, K, mode = scipy.sparse.identity(n), laplacian(n), sine(n)
    # The other modes are made far stiffer, and that one is left as it is.
    square = mode @ K @ mode / (mode @ M @ mode)
    factor = 1 if kind == "banded" else 100
    return M.tocsr(), factor * (K - square * M) + 9 * M, mode, 9.0


def swing(kind, cubic, **options):
    M, K, mode, _ = structure(kind)
    weight = mode @ M @ mode

    def V(q):
        return cubic * weight / 4 * (M @ mode @ q / weight) ** 4

    if kind == "hidden":
        K = K.toarray()
        system = jg.PoissonSystem.from_hamiltonian(lambda q, p: (p @ p + q @ K @ q) / 2 + V(q))
    else:
        system = jg.PoissonSystem.from_second_order(M if kind == "host" else M.diagonal(), K, V=V)
    found = jg.solve(system, np.append(mode, 0 * mode), TS, **options)
    return found, found.ys[:, : len(mode)] @ (M @ mode) / weight


@pytest.mark.parametrize("options", [{"rtol": 1e-6}, {"dt": 0.1, "order": 8}], ids=str)
@pytest.mark.parametrize("kind", ["banded", "host", "hidden"])
def test_steps_pass_over_the_fast_modes(kind, options):
    found, path = swing(kind, 5.0, **options)
    np.testing.assert_allclose(path, amplitude(9, 5), atol=1e-5)
    # Sweeps alone would take thousands of steps. H is a difference of terms 10⁶ times as large.
    assert found.stats.steps < 200 and found.stats.iterations < 1500 and imbalance(found) < 1e-10


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd], ids=["reverse", "forward"])
@pytest.mark.parametrize(
    "kind, options",
    [
        ("banded", {"rtol": 1e-6}),
        ("banded", {"dt": 0.1, "order": 8}),
        ("host", {"dt": 0.1, "order": 8}),
        ("hidden", {"rtol": 1e-6}),
    ],
    ids=str,
)
def test_derivatives(kind, options, mode):
    found = mode(lambda cubic: swing(kind, cubic, max_steps=2000, **options)[1][-1])(5.0)
    expected = (amplitude(9, 5.001)[-1] - amplitude(9, 4.999)[-1]) / 0.002
    assert found == pytest.approx(expected, rel=1e-4)


def test_a_short_run_on_a_known_grid_compiles_no_factors():
    M, K, mode, _ = structure("banded")
    system = jg.PoissonSystem.from_second_order(M.diagonal(), K, V=lambda q: 2.5 * q @ q)
    y0 = np.append(mode, 0 * mode)

    def final(end):
        return jax.jit(lambda y: jg.solve(system, y, [0, end], rtol=1e-7).ys[1, : len(mode)])

    # Factors are complex, and nothing else is.
    assert ["complex<" in final(end).lower(y0).as_text() for end in (0.2, 2)] == [False, True]
    np.testing.assert_allclose(final(0.2)(y0), np.cos(0.2 * 14**0.5) * mode, atol=1e-6)


def test_a_damped_consistent_mass_that_is_driven_from_rest():
    n = 40
    M, K = scipy.sparse.diags([1.0, 4, 1], [-1, 0, 1], (n, n)).tocsr() / 6, laplacian(n).tocsr()
    C, B, inverse = 1e-3 * K, np.eye(n)[7], np.linalg.inv(M.toarray())

    def slope(t, y):
        q, v = y[:n], inverse @ y[n:]
        return np.append(v, 100 * np.sin(3 * t) * B - K @ q - 50 * q**3 - C @ v)

    system = jg.PoissonSystem.from_second_order(M, K, C, B, V=lambda q: 12.5 * jnp.sum(q**4))
    found = jg.solve(system, np.zeros(2 * n), TS, inputs=lambda t: 100 * jnp.sin(3 * t), rtol=1e-7)
    exact = solve_ivp(slope, [0, 2], np.zeros(2 * n), "DOP853", TS, rtol=1e-12, atol=1e-14).y.T
    np.testing.assert_allclose(found.ys, exact, atol=1e-6 * np.abs(exact).max())
    assert imbalance(found) < 1e-13


def test_members_of_a_batch_freeze_their_own_jacobians():
    cubics = np.array([1.0, 30])
    found = jax.vmap(lambda cubic: swing("hidden", cubic, rtol=1e-6)[1])(cubics)
    np.testing.assert_allclose(found, [amplitude(9, x) for x in cubics], atol=1e-5)


def test_a_complex_field_with_a_sparse_q():
    n, ts = 400, np.array([0, 0.5])
    Q = laplacian(n).tolil()
    Q[0, -1] = Q[-1, 0] = Q[0, 1]
    u0 = np.exp(2j * np.pi * np.arange(n) / n)
    system = jg.PoissonSystem(-1j * np.ones(n), Q, H=lambda u: jnp.sum(jnp.abs(u) ** 4) / 4)
    found = jg.solve(system, u0, ts, rtol=1e-8)
    rate = (2 * (n + 1) * np.sin(np.pi / n)) ** 2 + 1
    np.testing.assert_allclose(found.ys[1], u0 * np.exp(-0.5j * rate), atol=1e-7)
    assert found.stats.steps < 300 and imbalance(found) < 1e-11


def test_q_may_be_indefinite_beside_h():
    system = jg.PoissonSystem([[0, 1], [-1, 0]], [-1, 1], H=lambda y: y[0] ** 4 / 2)
    found = jg.solve(system, [1, 0], TS)
    np.testing.assert_allclose(found.ys[:, 0], 1 / np.cosh(TS), atol=1e-8)
    np.testing.assert_allclose(found.energy, 0, atol=1e-15)


@pytest.mark.parametrize("n", [3, 24])
def test_a_stiff_mass_matrix_from_rest_under_a_smooth_ramp(n):
    """At first 1 - cos 3t is all rounding, which no step could resolve."""
    k = np.arange(1, n + 1)
    reach, stiffness = n + 0.5 - np.maximum(k[:, None], k), 24**4

    def V(t, q):
        bending = stiffness * (q[0] ** 2 + jnp.sum(jnp.diff(q) ** 2) / 2)
        return bending - 576 * (1 - jnp.cos(3 * t)) * jnp.sum(jnp.sin(q))

    def slope(t, y):
        (q, v), bends = np.split(y, 2), np.diff(y[:n], prepend=-y[0], append=y[n - 1])
        force = stiffness * np.diff(bends) + 576 * (1 - np.cos(3 * t)) * np.cos(q)
        force -= reach * np.sin(q[:, None] - q) @ v**2
        return np.append(v, np.linalg.solve(reach * np.cos(q[:, None] - q), force))

    system = jg.PoissonSystem.from_second_order(
        lambda q: reach * jnp.cos(q[:, None] - q), V=jg.Timed(V)
    )
    found = jg.solve(system, np.zeros(2 * n), [0, 3], rtol=1e-7)
    exact = solve_ivp(slope, [0, 3], np.zeros(2 * n), "DOP853", rtol=1e-10, atol=1e-13).y[:n, -1]
    np.testing.assert_allclose(found.ys[1, :n], exact, atol=1e-6 * np.abs(exact).max())
    assert n == 3 or found.stats.steps < 600
