"""Nonlinear waves, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxgauss as jg
from benchmarks.waves import bound_solitons, colliding_solitons, grid

slow = pytest.mark.slow


def error(found, exact):
    return np.abs(found - exact).max() / np.abs(exact).max()


def imbalance(found):
    defect = found.energy - found.energy[0] - found.supplied + found.dissipated
    return np.abs(defect).max() / np.abs(found.energy).max()


def by_symbol(symbol, u):
    return np.fft.ifft(symbol * np.fft.fft(u))


def reference(slope, y0, ts):
    return solve_ivp(slope, ts[[0, -1]], y0, "DOP853", ts, rtol=1e-13, atol=1e-13).y.T


@pytest.mark.quick
def test_a_moving_soliton():
    (x, _), ts = grid(512, 60), np.linspace(0, 3, 13)[:, None]
    exact = np.exp(1j * (2 * x - 1.5 * ts)) / np.cosh(x + 3 - 2 * ts)
    found = jg.solve(jg.models.nonlinear_schroedinger(512, 60), exact[0], ts[:, 0], rtol=1e-8)
    assert error(found.ys, exact) < 1e-7 and imbalance(found) < 1e-14
    # The integral of ½ |u_x|² - ½ |u|⁴.
    assert found.energy[0] == pytest.approx(4 - 1 / 3, 1e-12)


@slow
@pytest.mark.parametrize("make, points", [(bound_solitons, 2048), (colliding_solitons, 1024)])
def test_errors_follow_rtol_and_steps_ignore_the_grid(make, points):
    wave, fine = make(points), make(4 * points)
    for rtol in 1e-10, 1e-5, 1e-8:
        found = jg.solve(wave.system, wave.u0, [0, wave.end], rtol=rtol)
        assert error(found.ys[1], wave.exact) < 50 * rtol and imbalance(found) < 1e-14
    refined = jg.solve(fine.system, fine.u0, [0, fine.end], rtol=1e-8)
    assert error(refined.ys[1], fine.exact) < 5e-7
    assert refined.stats.steps < 1.25 * found.stats.steps < 500


@slow
@pytest.mark.parametrize("order", [2, 4, 6])
def test_order_on_a_plane_wave_in_two_dimensions(order):
    x, y = np.meshgrid(grid(16, 2 * np.pi)[0], grid(8, np.pi)[0], indexing="ij")
    system = jg.models.nonlinear_schroedinger((16, 8), (2 * np.pi, np.pi), coupling=2)
    u0 = 0.5 * np.exp(1j * (x + 2 * y)).ravel()
    runs = [jg.solve(system, u0, [0, 1], dt=dt, order=order) for dt in (0.1, 0.05)]
    coarse, fine = (error(x.ys[1], u0 * np.exp(-3j)) for x in runs)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)
    assert max(map(imbalance, runs)) < 1e-14


@slow
@pytest.mark.parametrize("options", [{"dt": 0.005}, {"rtol": 1e-6}], ids=str)
def test_symplectic_steps_keep_the_norm(options):
    x = grid(256, 40)[0]
    system, ts = jg.models.nonlinear_schroedinger(256, 40), np.linspace(0, 10, 21)
    found = jg.solve(system, 1.5 / np.cosh(x), ts, preserve="symplectic", **options)
    norms = np.sum(np.abs(found.ys) ** 2, axis=1)
    assert np.ptp(norms) < 1e-13 * norms[0]


@slow
def test_a_kdv_soliton_at_a_long_fixed_step():
    x = grid(512, 50)[0]
    system = jg.models.korteweg_de_vries(512, 50)
    found = jg.solve(system, 2 / np.cosh(x) ** 2, [0, 1], dt=0.01, order=8)
    assert found.ys.dtype == float and imbalance(found) < 1e-14
    assert error(found.ys[1], 2 / np.cosh(x - 4) ** 2) < 1e-8


@slow
@pytest.mark.parametrize("options", [{"dt": 0.25, "order": 8}, {"rtol": 1e-8}], ids=str)
def test_a_sine_gordon_breather_backward_in_time(options):
    (x, k), ts = grid(1024, 70), np.linspace(10, 0, 6)[:, None]
    exact = 4 * np.arctan(4 / 3 * np.sin(0.6 * ts) / np.cosh(0.8 * x))
    system = jg.PoissonSystem.from_second_order(
        np.ones(1024), jg.Fourier(k**2), V=lambda q: jnp.sum(1 - jnp.cos(q))
    )
    v0 = 3.2 * np.cos(6) / np.cosh(0.8 * x) * np.cos(exact[0] / 4) ** 2
    found = jg.solve(system, system.state(exact[0], v0), ts[:, 0], **options)
    assert error(found.ys[:, :1024], exact) < 1e-7 and imbalance(found) < 1e-14
    assert found.stats.steps < 60


@slow
@pytest.mark.parametrize("options", [{"dt": 0.01, "order": 12}, {}], ids=str)
def test_a_potential_a_sponge_an_input_and_a_timed_term(options):
    (x, k), ts = grid(64, 16), np.linspace(0, 1, 5)
    sponge, source = 0.3 * np.sin(np.pi * x / 16) ** 8, np.exp(-(x**2))

    def rest(t, u):
        return jnp.sum(jnp.abs(u) ** 2 * (x**2 / 8 + (1 + jnp.sin(3 * t)) * jnp.abs(u) ** 2 / 4))

    def slope(t, u):
        effort = by_symbol(k**2 / 2, u) + (x**2 / 4 + (1 + np.sin(3 * t)) * np.abs(u) ** 2) * u
        return (-1j - sponge) * effort + source * np.exp(2j * t)

    system = jg.PoissonSystem(
        -1j * np.ones(64), jg.Fourier(k**2 / 2), sponge, source[:, None], H=jg.Timed(rest)
    )
    u0 = np.exp(-((x - 1) ** 2)) + 0j
    found = jg.solve(system, u0, ts, inputs=lambda t: jnp.exp(2j * t), **options)
    assert error(found.ys, reference(slope, u0, ts)) < 1e-8 and imbalance(found) < 1e-13


@slow
@pytest.mark.parametrize("seed", range(6))
def test_random_fields_in_random_units(seed):
    """Masses that are uneven or Fourier, viscous damping, and faint ripples in every mode."""
    rng, (x, k), ts = np.random.default_rng(seed), grid(64, 2 * np.pi), np.linspace(0, 2, 4)
    length, time = 10.0 ** rng.uniform(-6, 6, 2)
    y0 = np.fft.irfft(rng.normal(size=(2, 33)) * (30 * 0.3 ** np.arange(33) + 1e-4)).ravel()
    masses, viscosity = 1 + rng.uniform(0, 0.8) * np.cos(x) * (seed > 1), rng.uniform(0, 1e-3)
    M = jg.Fourier(time**2 * (1 + k**2 / 50)) if seed % 2 else time**2 * masses

    def slope(t, y):
        v = by_symbol(1 / (1 + k**2 / 50), y[64:]).real if seed % 2 else y[64:] / masses
        return np.append(v, -by_symbol(k**2, y[:64] + viscosity * v).real - y[:64] ** 3)

    system = jg.PoissonSystem.from_second_order(
        M,
        jg.Fourier(k**2),
        jg.Fourier(time * viscosity * k**2),
        V=lambda q: jnp.sum(q**4) / (4 * length**2),
    )
    units = length * np.repeat([1, time], 64)
    found = jg.solve(system, y0 * units, ts * time, rtol=1e-8)
    assert error(found.ys / units, reference(slope, y0, ts)) < 3e-7 and imbalance(found) < 1e-13


@slow
def test_a_faint_fast_ripple_is_not_stepped_over():
    (x, k), ts = grid(256, 40), np.array([0.0, 2])
    u0 = 1 / np.cosh(x) + 1e-6 * np.exp(1j * k[100] * x)
    exact = reference(lambda t, u: -1j * (by_symbol(k**2 / 2, u) - np.abs(u) ** 2 * u), u0, ts)
    found = jg.solve(jg.models.nonlinear_schroedinger(256, 40), u0, ts)
    assert error(found.ys, exact) < 3e-8


@slow
def test_single_precision_and_a_batch():
    x, heights = grid(256, 40)[0], np.array([[0.8], [1.0], [1.2]], np.float32)
    with jax.enable_x64(False):
        found = jg.solve_batch(
            lambda g: jg.models.nonlinear_schroedinger(256, 40, g),
            1 / np.cosh(heights * x),
            [0, 2],
            params=-(heights[:, 0] ** 2),
        )
    assert found.ys.dtype == np.complex64
    assert error(found.ys[:, 1], np.exp(1j * heights**2) / np.cosh(heights * x)) < 1e-4


@slow
def test_a_coarse_grid_gives_its_own_solution():
    (x, k), ts = grid(16, 30), np.array([0.0, 2])
    u0 = 2 / np.cosh(x) + 0j
    exact = reference(lambda t, u: -1j * (by_symbol(k**2 / 2, u) - np.abs(u) ** 2 * u), u0, ts)
    assert error(jg.solve(jg.models.nonlinear_schroedinger(16, 30), u0, ts).ys, exact) < 1e-8


@slow
def test_a_blow_up_ends_in_a_named_error():
    x, k = grid(128, 20)
    system = jg.PoissonSystem.from_second_order(
        np.ones(128), jg.Fourier(k**2), V=lambda q: -jnp.sum(q**4) / 4
    )
    found = jg.solve(system, system.state(4 / np.cosh(x)), [0, 0.1, 5], throw=False)
    assert int(found.status) in (jg.Status.STEP_COLLAPSED, jg.Status.TOO_MANY_STEPS)
    assert np.isfinite(found.ys[1]).all() and np.isnan(found.ys[2]).all()
    assert found.stats.steps < 5000
