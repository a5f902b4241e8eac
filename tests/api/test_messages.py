"""An error names the argument as the user gave it, and its cure works."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxgauss as jg
from tests.problems import OSCILLATOR

System = jg.PoissonSystem
SWEEPS = {"dt": 0.01, "order": 8, "solver": jg.Picard()}
BUILDERS = {
    "second order": lambda **more: System.from_second_order([1], [1], **more),
    "potential": lambda **more: System.from_second_order([1], V=lambda q: q @ q / 2, **more),
    "hamiltonian": lambda **more: System.from_hamiltonian(lambda q, p: (q @ q + p @ p) / 2, **more),
}
names = pytest.mark.parametrize(
    "name", ["second order", *(pytest.param(x, marks=pytest.mark.slow) for x in list(BUILDERS)[1:])]
)


def reference(force, y0):
    def slope(_, y):
        return y[1], force(*y) - y[0]

    return solve_ivp(slope, (0, 1), y0, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


def cure_in(error, start):
    """The code that a message gives between backticks."""
    return re.search(f"`({re.escape(start)}[^`]*)`", str(error.value))[1]


@names
def test_a_function_as_b(name):
    system = BUILDERS[name](B=lambda q: jnp.cos(q[:, None]))
    end = jg.solve(system, [1, 0], [0, 1], inputs=lambda t: 2, **SWEEPS).ys[-1]
    np.testing.assert_allclose(end, reference(lambda q, v: 2 * np.cos(q), [1, 0]), atol=1e-11)


@names
def test_friction_that_is_zero_over_zero_at_rest(name):
    def end(smoothing):
        system = BUILDERS[name](C=lambda q, v: 0.1 * v**2 / (v**2 + smoothing**2) ** 1.5)
        return jg.solve(system, [1, 0], [0, 1], **SWEEPS).ys[-1]

    with pytest.raises(ValueError, match=r"^`C` contains NaN.*0/0 at rest.*sqrt\(v² \+ ε²\)"):
        end(0.0)
    exact = reference(lambda q, v: -0.1 * v**3 / (v**2 + 0.01) ** 1.5, [1, 0])
    np.testing.assert_allclose(end(0.1), exact, atol=1e-11)


def test_known_loads_that_are_not_finite():
    with pytest.raises(ValueError, match="^`B` contains NaN"):
        jg.solve(BUILDERS["potential"](B=[np.nan]), [1, 0], [0, 1], inputs=jnp.sin)


def test_traced_matrices_beside_a_potential():
    @jax.jit
    def end(K, B):
        system = System.from_second_order([1, 1], K, B=B, V=lambda q: q @ q)
        return jg.solve(system, [1, 0, 0, 0], [0, 1], inputs=lambda t: 0, **SWEEPS).ys[-1, 0]

    assert end(-np.eye(2), np.ones(2)) == pytest.approx(np.cos(1), abs=1e-12)
    for K, B, message in [
        (np.tri(2), np.ones(2), "`K` must be symmetric"),
        (np.eye(2), np.full(2, np.inf), "`B` contains NaN"),
    ]:
        with pytest.raises((ValueError, RuntimeError), match=message):
            jax.block_until_ready(end(K, B))


@pytest.mark.parametrize("form", [list, np.array, jnp.array, lambda x: np.array([x])])
def test_a_pair_as_y0(form):
    q, p = form([1.0]), form([0.0])
    qs, _ = jg.solve(OSCILLATOR, (q, p), [0, 1]).ys
    assert qs.shape == (2, *np.shape(q)) and qs[-1].item() == pytest.approx(np.cos(1))


def test_a_pair_of_numbers_is_a_state():
    for y0 in (1, 0), (jnp.array(1.0), np.array(0.0)):
        assert jg.solve(OSCILLATOR, y0, [0, 1]).ys[-1, 0] == pytest.approx(np.cos(1))


def test_stats_by_name():
    stats = jg.solve(OSCILLATOR, [1, 0], range(3), dt=1, order=2).stats
    assert stats["steps"] == stats[0] == stats[:1][0] == 2
    with pytest.raises(KeyError, match="no 'num_steps'.*steps, iterations, matvecs"):
        stats["num_steps"]
