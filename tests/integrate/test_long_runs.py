"""Many steps, many saved times, and the control of the error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import expm_multiply
from scipy.special import ellipj

import jaxgauss as jg
from jaxgauss.solvers.resolvent import Resolvent
from tests.problems import INERTIA, OSCILLATOR, SPIN, Chain, cases, rotation
from tests.references import energy, error

BODY = jg.models.rigid_body(INERTIA)
LEAKS = {
    "oscillator": (OSCILLATOR, None, 4),
    "oscillator_direct": (OSCILLATOR, jg.Direct(), 2),
    "body": (BODY, None, 4),
    "oscillator_krylov": (OSCILLATOR, jg.QLanczos(reuse=False), 4),
    "oscillator_streamed": (OSCILLATOR, jg.QLanczos("partial_fractions", reuse=False), 2),
    "body_midpoint": (BODY, jg.FixedPoint(), 2),
}


@pytest.mark.parametrize("case", cases(LEAKS, slow=list(LEAKS)[3:]))
def test_a_million_steps_leak_no_energy(case):
    system, solver, order = case
    y0, dt = (SPIN, 0.02) if system is BODY else ([1, 0], 0.1)
    solution = jg.solve(system, y0, dt * np.linspace(0, 1e6, 11), dt=dt, order=order, solver=solver)
    assert solution.stats.steps == 10**6
    # The rigid body's ‖y‖² is a second quadratic invariant.
    for Q in np.eye(len(y0)), np.diag(1 / INERTIA) if system is BODY else np.eye(2):
        assert abs(energy(Q, solution.ys) / energy(Q, y0) - 1).max() < 1e-12


BIASES = {
    "polynomial": (jg.QLanczos(reuse=False), 8, 0.37),
    "sweeps": (jg.Picard(), 2, 1.0),
    "direct": (jg.Direct(), 2, 1.0),
    # With these steps, the pivots of the small solve stand in exact ratios.
    "polynomial_whole": (jg.QLanczos(reuse=False), 2, 1.0),
    "streamed_whole": (jg.QLanczos("partial_fractions", reuse=False), 2, 1.0),
    "direct_high": (jg.Direct(), 6, 0.5),
    "exponential": (jg.QLanczos("exponential", reuse=False), 4, 0.37),
    "streamed": (jg.QLanczos("partial_fractions", reuse=False), 6, 0.37),
    "cayley": (jg.FixedPoint(), 2, 1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", cases(BIASES, slow=list(BIASES)[3:]))
def test_long_regular_steps_round_without_bias(case):
    """Unbiased errors of eps in each step would add up to 7e-14."""
    solver, order, dt = case
    solution = jg.solve(OSCILLATOR, [1, 0], [0, dt * 1e5], dt=dt, order=order, solver=solver)
    assert abs(2 * solution.energy[-1] - 1) < 2e-13


def test_a_scan_of_single_steps_rounds_without_bias():
    def advance(y, _):
        return jg.step(OSCILLATOR, y, 0.37, order=8)[0], None

    y, _ = jax.lax.scan(advance, jnp.array([1.0, 0]), length=10**5)
    assert abs(y @ y - 1) < 2e-13


def test_changes_below_the_last_bit_add_up():
    solution = jg.solve(OSCILLATOR, [1, 0], [0, 1e-6], dt=1e-11, order=2, solver=jg.Picard())
    assert abs(solution.ys[-1, 0] - np.cos(1e-6)) < 1e-15


def euler_top(ts):
    """Jacobi's solution for the moments (2, 1, 2/3), from (2, 0, 1)."""
    sn, cn, dn, _ = ellipj(np.sqrt(2) * ts, 0.25)
    return np.stack([2 * dn, -np.sqrt(2) * sn, cn], axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("order", [None, 4])
def test_error_follows_the_tolerance(order):
    ts, steps = np.array([0, 1.0, 30.0]), []
    for rtol in 1e-3, 1e-5, 1e-8, 1e-11:
        solution = jg.solve(BODY, [2, 0, 1], ts, rtol=rtol, order=order)
        assert error(solution.ys, euler_top(ts)) < 10 * rtol
        assert error(solution.energy, np.full(3, 1.75)) < 1e-13
        steps.append(solution.stats.steps)
    assert steps[0] < steps[-1]


@pytest.mark.slow
def test_linear_error_follows_the_tolerance():
    family = Chain(300)
    values, products = family.values(), []
    J, Q, _, _ = family.matrices(values)
    exact = expm_multiply(J @ Q, values["y0"], 0, 40, 501)
    for rtol in 1e-3, 1e-8, 1e-12:
        solution = jg.solve(family.system(values), values["y0"], np.linspace(0, 40, 501), rtol=rtol)
        assert error(solution.ys, exact) < 3 * rtol
        assert abs(energy(Q, solution.ys) / energy(Q, values["y0"]) - 1).max() < 1e-13
        products.append(solution.stats.matvecs)
    assert products[0] < products[-1] < 500


def test_saved_times_stay_right_when_a_window_wraps_around():
    """A disturbance leaves the basis and, by its recurrence, would seem to come back."""
    family = Chain(300)
    values = family.values() | {"masses": np.ones(300), "springs": np.ones(300)}
    (J, Q, _, _), y0 = family.matrices(values), np.eye(600)[300]
    for end in 66.0, 131.0, 500.0:
        ts = np.append(np.zeros(500), end)
        solution = jg.solve(family.system(values), y0, ts, rtol=1e-3)
        assert error(solution.ys[-1], expm_multiply(end * J @ Q, y0)) < 3e-3


@pytest.mark.slow
def test_a_loose_tolerance_keeps_the_energy_once_orthogonality_is_lost():
    family = Chain(300)
    values = family.values()
    values["springs"][[40, 150, 220]] *= 1e4
    Q = family.matrices(values)[1]
    for end in 0.1, 0.3, 1.0, 3.0:
        ts = np.linspace(0, end, 501)
        ys = jg.solve(family.system(values), values["y0"], ts, rtol=1e-2).ys
        assert abs(energy(Q, ys) / energy(Q, values["y0"]) - 1).max() < 1e-13


def test_times_far_from_zero():
    ts = 1.7e9 + np.array([0, 0.25, 10])
    assert error(jg.solve(OSCILLATOR, [1, 0], ts).ys, rotation(ts - ts[0])) < 1e-9
    solution = jg.solve(BODY, [2, 0, 1], ts, rtol=1e-9)
    assert error(solution.ys, euler_top(ts - ts[0])) < 1e-8


def test_a_stiff_system_gets_long_adaptive_steps():
    system = jg.models.rigid_body(INERTIA, [0.1, 1e6, 1e6])
    solution = jg.solve(system, SPIN, [0, 0.3], order=6, rtol=1e-6)
    assert error(solution.ys[-1], [3 * np.exp(-0.015), 0, 0]) < 1e-5
    assert solution.stats.steps < 500


@pytest.mark.slow
def test_a_singularity_is_refused():
    """The angle turns at the rate 1 / y₀, which is infinite after a time of 1."""
    system = jg.PoissonSystem(lambda y: jnp.array([[0, 1], [-1, 0]]) / y[0], [1, 1])
    solution = jg.solve(system, [1, 0], [0, 0.5, 2], order=8, throw=False)
    assert solution.status in (jg.Status.STEP_COLLAPSED, jg.Status.TOO_MANY_STEPS)
    assert error(solution.ys[1], [0.75**0.5, -0.5]) < 1e-8
    assert np.isnan(solution.ys[2]).all()


def test_an_endless_adaptive_solve_is_refused():
    with pytest.raises(jg.SolveError, match="limit of 1e\\+09 steps"):
        jg.solve(BODY, [2, 0, 1], np.array([0, 1, 1e12]), rtol=1e-9)
    family = Chain(300)
    values = family.values()
    with pytest.raises(jg.SolveError, match="limit of 1e\\+09 steps"):
        jg.solve(family.system(values), values["y0"], np.linspace(0, 1e15, 501), rtol=1e-9)


@pytest.mark.slow
def test_memory_stays_in_proportion_at_a_million_states():
    def memory(count):
        family = Chain(count)
        solve = jax.jit(lambda v, dt: jg.solve(family.system(v), v["y0"], v["ts"], dt=dt))
        return solve.lower(family.values(), 1e-6).compile().memory_analysis().temp_size_in_bytes

    assert memory(500_000) < 200 * 8 * 10**6


def test_changes_below_a_rounding_of_the_state_still_add_up():
    """Each step adds a fifth of an ulp, which a plain sum would drop."""
    system, push = jg.PoissonSystem([[0]], [1], G=[[1]]), np.finfo(float).eps / 5
    options = {"dt": 1.0, "order": 2, "solver": jg.Picard(), "inputs": lambda t: push}
    solution = jg.solve(system, [1], [0, 1000], **options)
    assert solution.ys[-1, 0] - 1 == pytest.approx(1000 * push, rel=0.01, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(("spring", "end", "rtol"), [(1e4, 10, 1e-2), (1e3, 0.1, 1e-5)])
def test_a_basis_that_has_lost_energy_is_built_again(spring, end, rtol):
    """Stiff springs make Ritz values converge, and the short recurrence then loses energy: by
    the end of a window, or only at the saved times within it."""
    family = Chain(200)
    values = family.values()
    values["springs"][[20, 90, 150]] = spring, 3 * spring, 10 * spring
    ts, Q = np.linspace(0, end, 6), family.matrices(values)[1]
    solution = jg.solve(family.system(values), values["y0"], ts, solver=jg.QLanczos(), rtol=rtol)
    assert abs(energy(Q, solution.ys) / energy(Q, values["y0"]) - 1).max() < 1e-13


def test_steps_that_differ_by_rounding_share_a_factorisation(monkeypatch):
    made, true = [], Resolvent._factorise

    def counted(self, h, anchor=None):
        jax.debug.callback(made.append, h)
        return true(self, h, anchor)

    monkeypatch.setattr(Resolvent, "_factorise", counted)
    ts = np.linspace(0, 20, 2001)
    solution = jg.solve(OSCILLATOR, [1, 0], ts, dt=0.01, order=6, solver=jg.Direct())
    jax.effects_barrier()
    assert len(made) == 1 and error(solution.ys, rotation(ts)) < 1e-13
