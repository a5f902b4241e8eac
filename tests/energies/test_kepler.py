"""Kepler's problem: what each choice of `preserve` keeps, and a collision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import newton

import jaxgauss as jg
from jaxgauss.solvers.automatic import Trial
from tests.energies.family import error

KEPLER = jg.PoissonSystem.from_hamiltonian(lambda q, p: p @ p / 2 - 1 / jnp.sqrt(q @ q))
Y0, TS = np.array([0.4, 0, 0, 2]), np.linspace(0, 20, 11)


def orbit(ts):
    anomaly = newton(
        lambda x: x - 0.6 * np.sin(x) - ts, ts, lambda x: 1 - 0.6 * np.cos(x), tol=1e-13
    )
    c, s = np.cos(anomaly), np.sin(anomaly)
    return np.stack([c - 0.6, 0.8 * s, -s / (1 - 0.6 * c), 0.8 * c / (1 - 0.6 * c)], axis=1)


def drifts(ys):
    x, y, u, v = np.asarray(ys).T
    return np.ptp((u**2 + v**2) / 2 - 1 / np.hypot(x, y)), np.ptp(x * v - y * u)


def fixed(y0, preserve="energy", dt=0.04):
    return jg.solve(KEPLER, y0, TS, dt=dt, order=4, solver=jg.Picard(), preserve=preserve)


def test_each_choice_keeps_its_own():
    kept, plain = (fixed(Y0, x).ys for x in ("energy", "symplectic"))
    assert drifts(kept)[0] < 1e-14 and drifts(kept)[1] > 1e-9
    assert drifts(plain)[1] < 1e-14 and drifts(plain)[0] > 1e-9
    assert error(kept, orbit(TS)) < 1e-4 and error(plain, orbit(TS)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("preserve", ["symplectic", "energy"])
def test_only_plain_gauss_keeps_the_symplectic_form(preserve):
    def advance(y):
        return jg.step(KEPLER, y, 0.2, solver=jg.Picard(), preserve=preserve)[0]

    flow = np.asarray(jax.jit(jax.jacfwd(advance))(Y0))
    form = np.kron([[0, 1], [-1, 0]], np.eye(2))
    defect = np.abs(flow.T @ form @ flow - form).max()
    assert defect < 1e-13 if preserve == "symplectic" else defect > 1e-6


@pytest.mark.parametrize("dt", [0.5, 0.04, 0.001])
def test_fixed_steps_report_a_collision(dt):
    with pytest.raises(jg.SolveError, match="did not converge|NaN"):
        fixed([1.0, 0, 0, 0], dt=dt)


class TestDefaultOptions:
    def test_a_hundred_periods(self):
        ys = jg.solve(KEPLER, Y0, 32 * TS).ys
        assert error(ys, orbit(32 * TS)) < 1e-8 and drifts(ys)[0] < 1e-14

    def test_a_near_miss(self):
        speed = 0.01
        period = 2 * np.pi * (2 - speed**2) ** -1.5
        ys = jg.solve(KEPLER, [1, 0, 0, speed], period * np.arange(11)).ys
        # At the closest point, each term of H is 2e4.
        assert error(ys, np.array([1, 0, 0, speed])) < 1e-7 and drifts(ys)[0] < 1e-10

    def test_a_collision_is_reported(self):
        with pytest.raises(jg.SolveError, match="collision"):
            jg.solve(KEPLER, [1.0, 0, 0, 0], TS)

    def test_a_singular_start_is_named(self):
        with pytest.raises(ValueError, match="`H` is NaN or infinite at `y0`"):
            jg.solve(KEPLER, [0.0, 0, 0, 1], TS)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-5])
def test_a_loose_tolerance_is_not_taken_for_stiffness(rtol):
    """Long steps often fail near the centre. Newton's method would cost a hundred times more."""
    system = jg.PoissonSystem.from_hamiltonian(lambda q, p: p @ p / 2 - 1 / jnp.sqrt(q @ q))
    assert jg.solve(system, [0.4, 0, 0, 2], [0, 400 * np.pi], rtol=rtol, solver=Trial()).ok
