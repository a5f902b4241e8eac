"""Motion that can fool the control of adaptive steps, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

import jaxgauss as jg

System = jg.PoissonSystem


def reference(field, y0, ts, method="DOP853", **options):
    options = {"rtol": 1e-12, "atol": 1e-13} | options
    return solve_ivp(field, (ts[0], ts[-1]), y0, method, ts, **options).y.T


def barrier(height, width=1.0):
    return System.from_second_order([1.0], V=lambda q: height * jnp.exp(-((q[0] / width) ** 2)))


def reflected(height, start, end, width=1.0):
    """Where a unit mass of unit speed is at `end`, by quadrature of its delay."""
    turn = np.sqrt(np.log(2 * height))

    def slowness(s):
        return 2 * s * ((-np.expm1(-(s**2) * (2 * turn + s**2))) ** -0.5 - 1)

    delay = width * (quad(slowness, 0, 4, epsabs=1e-13, epsrel=1e-13)[0] - turn)
    return -(end + start - 2 * delay)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("height", "start"), [(10.0, -12.0), (10.0, -7.0), (3.0, -27.5), (2.0, -40.0), (2.0, -1000.0)]
)
def test_a_barrier_ahead_of_a_flat_start(height, start):
    end = 4 - 2 * start
    solution = jg.solve(barrier(height), [start, 1], [0, end])
    assert solution.ys[-1] == pytest.approx([reflected(height, start, end), -1], rel=1e-8)
    assert np.ptp(solution.energy) < 1e-15


def test_a_barrier_on_a_slope_in_a_bare_energy():
    system = System(
        [[0, 1], [-1, 0]], H=lambda y: 2 * jnp.exp(-(y[0] ** 2)) + y[1] ** 2 / 2 + y[0] / 1e3
    )

    def field(t, y):
        return y[1], 4 * y[0] * np.exp(-(y[0] ** 2)) - 1e-3

    for start in -100.0, -77.7, -131.0:
        expected = reference(field, [start, 1], [0, 200], max_step=0.5)
        assert np.array(jg.solve(system, [start, 1], [0, 200]).ys) == pytest.approx(
            expected, rel=1e-7
        )


def test_a_pulse_made_of_an_exponential():
    def pulse(t, exp=jnp.exp):
        return t / 8e-4**2 * exp(-t / 8e-4)

    system = System.from_second_order([1.0], B=[1.0], V=lambda q: -jnp.cos(q[0]))
    solution = jg.solve(system, [1, 0], [0, 1], inputs=pulse, rtol=1e-6)
    expected = reference(
        lambda t, y: (y[1], pulse(t, np.exp) - np.sin(y[0])), [1, 0], [0, 1], first_step=1e-5
    )
    assert np.array(solution.ys) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_creep_far_slower_than_the_damping():
    """Without inertia, c q' = -3 sinh q, so tanh(q / 2) decays exponentially."""
    for damping in 1e8, 1e10, 1e12:
        system = System.from_second_order([1.0], C=[damping], V=lambda q: 3 * jnp.cosh(q[0]))
        solution = jg.solve(system, [1, 0], np.linspace(0, 2 * damping, 60))
        expected = 2 * np.arctanh(np.tanh(0.5) * np.exp(-3 * np.linspace(0, 2, 60)))
        assert np.array(solution.ys[:, 0]) == pytest.approx(expected, rel=1e-7)
        assert solution.stats.steps < 300


def test_max_dt_finds_a_barrier_of_any_width():
    solution = jg.solve(barrier(2.0, 1e-3), [-100.3, 1], [0, 200], max_dt=5e-3)
    assert solution.ys[-1] == pytest.approx([reflected(2.0, -100.3, 200, 1e-3), -1], rel=1e-8)


MASSES, GRAVITY = np.array([1.989e30, 5.972e24, 1e3]), 6.674e-11


def _gravitation(q, p):
    x, (i, j) = q.reshape(3, 2), np.triu_indices(3, 1)
    bonds = GRAVITY * MASSES[i] * MASSES[j] / jnp.linalg.norm(x[i] - x[j], axis=1)
    return jnp.sum(p**2 / MASSES.repeat(2)) / 2 - jnp.sum(bonds)


@pytest.mark.parametrize(
    "system",
    [
        lambda: jg.models.n_body(MASSES, GRAVITY, dimensions=2),
        pytest.param(lambda: System.from_hamiltonian(_gravitation), marks=pytest.mark.slow),
    ],
)
def test_a_light_body(system):
    places, speeds = [0, 0, 1.496e11, 0, 1.496e11 + 7e6, 0], [0, 0, 0, 29788, 0, 37334]
    end = jg.solve(system(), np.r_[places, MASSES.repeat(2) * speeds], [0, 86400]).ys[-1]
    assert end[4:6] - end[2:4] == pytest.approx([3.051899e6, -6.299935e6], rel=1e-5)


def lennard_jones(shift, **options):
    def V(q):
        return jnp.where(q[0] < 2.5, 4 * (q[0] ** -12 - q[0] ** -6) - shift, 0)

    return jg.solve(System.from_second_order([1.0], V=V), [1.2, 1.5], [0, 5], **options).ys[-1]


def test_a_jump_in_the_energy_is_named_with_cures_that_work():
    with pytest.raises(jg.SolveError, match="H jumps.*Shift V.*symplectic"):
        lennard_jones(0.0)
    expected = pytest.approx([4.976384039, 0.707603849], abs=1e-7)
    assert lennard_jones(4 * (2.5**-12 - 2.5**-6)) == expected
    assert lennard_jones(0.0, preserve="symplectic") == expected


def test_dry_friction_sticks_or_is_named():
    def end(C):
        return jg.solve(System.from_second_order([1.0], [1.0], C), [2, 0], [0, 15], throw=False)

    sharp = end(lambda q, v: 0.3 / jnp.maximum(jnp.abs(v), 1e-12))
    if sharp.ok:
        assert sharp.ys[-1] == pytest.approx([-0.2, 0], abs=1e-7)
    else:
        assert "sticking" in sharp.message and sharp.stats.steps < 5000
    assert end(lambda q, v: 0.3 / jnp.sqrt(v**2 + 1e-12)).ys[-1] == pytest.approx(
        [-0.2, 0], abs=1e-4
    )


def test_settling_away_from_the_origin():
    """The momentum ends as mere rounding noise, which must not be resolved."""
    system = System.from_second_order([1.0], C=[1.0], V=lambda q: jnp.cosh(q[0]) - 3.3 * q[0])
    solution = jg.solve(system, [0, 0], [0, 200])
    assert solution.ys[-1] == pytest.approx([np.arcsinh(3.3), 0], abs=1e-12)
    assert solution.stats.steps < 1000


def test_a_stiff_coordinate_that_starts_at_zero_is_stepped_over():
    """Short first steps would see only its ringing, and follow it for 10⁷ radians."""
    system = System.from_second_order(
        [1.0, 1.0], V=lambda q: 1e14 * q[0] ** 2 / 2 + (q[1] - q[0]) ** 2 / 2
    )
    for rtol in 1e-4, 1e-9:
        solution = jg.solve(system, [0, 0, 0, 1], [0, 5], rtol=rtol, max_steps=100)
        assert np.abs(solution.ys[-1] - np.r_[0, np.sin(5), 0, np.cos(5)]).max() < rtol


def test_faint_ringing_of_a_loaded_stiff_spring_is_stepped_over():
    """Its force swings by as much as the others, but it holds no energy."""
    system = System.from_second_order(
        [1.0, 1.0], V=lambda q: 1e16 * q[0] ** 2 / 2 + (q[1] - q[0]) ** 2 / 2
    )
    solution = jg.solve(system, [0, 1, 0, 0], [0, 5], rtol=1e-6, max_steps=1000)
    assert np.abs(solution.ys[-1] - np.r_[0, np.cos(5), 0, -np.sin(5)]).max() < 1e-6


def test_stiffness_comes_and_goes():
    """A thick fluid drains at t = 2. Sweeps alone would need over 10⁵ evaluations before that."""

    def damping(t, xp):
        return 1e5 * (1 - xp.tanh(8 * (t - 2))) / 2

    system = System.from_second_order(
        [1.0], C=jg.Timed(lambda t, q, v: damping(t, jnp)[None]), V=lambda q: -9 * jnp.cos(q[0])
    )
    ts = np.array([0, 1.5, 40])
    solution = jg.solve(system, [2, 0], ts, rtol=1e-7)
    exact = reference(
        lambda t, y: [y[1], -9 * np.sin(y[0]) - damping(t, np) * y[1]], [2, 0], ts, "LSODA"
    )
    assert np.abs(solution.ys - exact).max() < 1e-5
    assert solution.stats.iterations < 20_000


@pytest.mark.slow
@pytest.mark.parametrize("size", [40, pytest.param(400, marks=pytest.mark.slow)])
def test_creeping_masses_under_jit(size):
    """Sweeps would take over 10⁹ steps, and each of Newton's iterations is dear."""
    thickness, start = np.linspace(1e5, 3e5, size), np.linspace(0.5, 1, size)
    system = System.from_second_order(
        np.ones(size), C=thickness, V=lambda q: jnp.sum(q**2 / 2 + q**4 / 4)
    )
    end = jax.jit(lambda y: jg.solve(system, y, [0, 1e5], rtol=1e-7).ys[-1])(
        np.r_[start, 0 * start]
    )
    exact = reference(lambda t, q: -(q + q**3) / thickness, start, [0, 1e5])[-1]
    assert np.abs(end[:size] - exact).max() < 1e-6


def _waves(q, amplitudes, directions, phases, xp):
    return xp.sum(amplitudes * xp.cos(directions @ q + phases)) + (q @ q) ** 2 / 40


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**31), digits=st.integers(4, 10), decades=st.sampled_from([0, 3, 12]))
def test_random_potentials_in_random_units(seed, digits, decades):
    rng, rtol = np.random.default_rng(seed), 10.0**-digits
    shape = rng.normal(size=4), 1.5 * rng.normal(size=(4, 3)), rng.uniform(0, 7, 4)
    masses, y0 = 10 ** rng.uniform(-1, 1, 3), rng.normal(size=6) * rng.integers(0, 2, 6)
    length, (time, energy) = (
        10 ** rng.uniform(-decades, decades, 3),
        10 ** rng.uniform(-decades, decades, 2),
    )

    def field(t, y):
        q = y[:3]
        pull = (shape[0] * np.sin(shape[1] @ q + shape[2])) @ shape[1] - (q @ q) * q / 10
        return np.r_[y[3:] / masses, pull]

    system = System.from_second_order(
        masses * energy * (time / length) ** 2, V=lambda q: energy * _waves(q / length, *shape, jnp)
    )
    units, ts = np.r_[length, energy * time / length], np.r_[0, np.sort(rng.uniform(0, 3, 12))]
    solution, exact = jg.solve(system, y0 * units, ts * time, rtol=rtol), reference(field, y0, ts)
    assert np.abs(solution.ys / units - exact).max() <= 100 * rtol * np.abs(exact).max()
    scale = np.abs(shape[0]).sum() + abs(solution.energy[0] / energy)
    assert np.ptp(solution.energy) / energy <= 1e-14 * scale


@pytest.mark.quick
def test_the_error_falls_with_rtol_and_the_balance_stays():
    system = System.from_second_order([1.0], C=[0.1], B=[1.0], V=lambda q: -4 * jnp.cos(q[0]))
    ts = np.linspace(0, 20, 151)

    def field(t, y):
        push = np.sin(t) / 2
        return [y[1], push - 4 * np.sin(y[0]) - 0.1 * y[1], push * y[1], 0.1 * y[1] ** 2]

    exact, errors, work = reference(field, [2, 0, 0, 0], ts), [], []
    for rtol in 1e-3, 1e-6, 1e-9:
        found = jg.solve(system, [2, 0], ts, rtol=rtol, inputs=lambda t: jnp.sin(t) / 2)
        errors.append(np.abs(np.c_[found.ys, found.supplied, found.dissipated] - exact).max())
        work.append(int(found.stats.iterations))
        assert errors[-1] < 30 * rtol and found.stats.steps < 100
        assert np.ptp(found.energy - found.supplied + found.dissipated) < 2e-14
    assert work[0] < work[1] < work[2] and errors[0] > 30 * errors[1] > 900 * errors[2]


def test_a_short_solve_takes_one_step():
    solution = jg.solve(jg.models.duffing(1, 0.5, 0.1), [1, 0.5], [0, 0.02], inputs=lambda t: 0.3)
    assert solution.stats.steps == 1 and solution.stats.iterations <= 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("H", "fewest", "most"),
    [
        (lambda q, p: p @ p / 2 - jnp.cos(q[0]), 0, 4),
        (lambda q, p: (p[0] - q[0] / 1e9) ** 2 / 2 - jnp.cos(q[0]), 6, 20),
    ],
)
def test_sweeps_see_whether_the_mass_is_constant(H, fewest, most):
    solution = jg.solve(System.from_hamiltonian(H), [1, 0], [0, 0.3], solver=jg.Picard())
    exact = reference(lambda t, y: [y[1], -np.sin(y[0])], [1, 0], [0, 0.3])
    assert np.abs(solution.ys - exact).max() < 1e-8
    assert fewest <= solution.stats.iterations <= most


def test_mechanics():
    parts = System.from_second_order([2.0], [3.0], [0.5], [1.0], V=lambda q: q[0] ** 3).mechanics()
    q, p = jnp.array([2.0]), jnp.array([4.0])
    assert parts.velocity(q, p) == 2 and parts.force(q, p, jnp.array([7.0])) == -6 - 12 - 1 + 7
    assert jg.models.rigid_body([1, 2, 3]).mechanics() is None


@pytest.mark.slow
def test_a_fine_grid_is_not_taken_for_stiffness():
    x = np.linspace(-30, 30, 1024, endpoint=False)
    k = 2 * np.pi * np.fft.fftfreq(1024, 60 / 1024)

    def H(q, p):
        slope = jnp.fft.ifft(k * jnp.fft.fft(q + 1j * p))
        return jnp.sum(slope.real**2 + slope.imag**2 - (q**2 + p**2) ** 2) / 4

    def run(**options):
        return jg.solve(System.from_hamiltonian(H), np.r_[2 / np.cosh(x), 0 * x], [0, 2], **options)

    default, swept = run(rtol=1e-6), run(rtol=1e-6, solver=jg.Picard())
    exact = 4 * (np.cosh(3 * x) + 3 * np.exp(8j) * np.cosh(x)) * np.exp(1j)
    exact /= np.cosh(4 * x) + 4 * np.cosh(2 * x) + 3 * np.cos(8)
    assert np.abs(default.ys[-1] - np.r_[exact.real, exact.imag]).max() < 1e-4
    assert default.stats.steps > swept.stats.steps / 2
    assert default.stats.iterations < 2 * swept.stats.iterations


@pytest.mark.slow
def test_a_gradient_at_rest_and_in_a_factor_that_is_zero():
    """The state needs one step here, and its gradient many."""

    def end(x):
        system = System.from_second_order([1.0], B=[1.0], V=lambda q: -4 * jnp.cos(q[0]))
        return jg.solve(system, [x[0], 0], [0, x[2]], inputs=lambda t: x[1] * jnp.sin(40 * t)).ys[
            -1, 0
        ]

    slope = jax.jit(lambda x, T: jax.grad(lambda x: end((*x, T)))(x))
    for T in 0.5, 9.0:
        forced = (np.sin(40 * T) - 20 * np.sin(2 * T)) / (4 - 1600)
        assert slope(jnp.zeros(2), T) == pytest.approx([np.cos(2 * T), forced], rel=1e-6)
