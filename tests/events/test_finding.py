"""Recorded and terminal events: every crossing is found, once, and accurately."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.sparse

import jaxgauss as jg
from tests.events.models import OSCILLATOR, STEPS, ball, found, henon_heiles, imbalance
from tests.problems import cases
from tests.references import error

slow = pytest.mark.slow
both = pytest.mark.parametrize("steps", cases(STEPS))


def level(height, **options):
    return jg.Event(lambda t, y: y[0] - height, **options)


def test_directions_and_a_terminal_event_on_a_linear_system():
    events = [level(0.0, direction=d) for d in (0, 1, -1)] + [level(0.5, terminal=5)]
    solution = jg.solve(OSCILLATOR, [0, 1], [0, 13, 14, 20], events=events)
    assert solution.ok and solution.method == "steps" and "4, 2, 2, 5" in repr(solution)
    for events, multiples in zip(solution.events, ([1, 2, 3, 4], [2, 4], [1, 3]), strict=False):
        ts, ys = found(events)
        assert error(ts, np.pi * np.array(multiples)) < 1e-10
        assert error(OSCILLATOR.energy(ys), 0 * ts + 0.5) < 1e-14
    assert error(solution.events[3].ts[-1], 4 * np.pi + np.pi / 6) < 1e-10
    assert error(solution.ys[1], [np.sin(13), np.cos(13)]) < 1e-9
    for rows in solution.ys, solution.energy, solution.supplied, solution.dissipated:
        assert np.isnan(rows[2:]).all()
    assert pickle.loads(pickle.dumps(solution)).events[0].count == 4


@slow
@both
def test_grazing_crossings_are_found_in_pairs(steps):
    for depth in 1e-2, 1e-5, 1e-8, 1e-11:
        solution = jg.solve(OSCILLATOR, [0, 1], [0, 20], events=level(1 - depth), **steps)
        ts, half = found(solution.events[0])[0], np.arccos(1 - depth)
        assert error(ts, np.ravel(np.pi * np.array([[0.5], [2.5], [4.5]]) + [-half, half])) < 1e-10
    for height in 1.0, 1 + 1e-11:
        solution = jg.solve(OSCILLATOR, [0, 1], [0, 20], events=level(height), **steps)
        assert solution.events[0].count == 0


IN_TIME = {
    "fast": (lambda t: jnp.sin(200 * np.pi * t), np.arange(1, 401) / 200),
    "close pair": (lambda t: (t - 0.7) * (t - 0.7 - 1e-9), [0.7, 0.7 + 1e-9]),
    "triple root": (lambda t: (t - 0.7) ** 3, [0.7]),
    "touch": (lambda t: (t - 1) ** 2, []),
    "pulse": (lambda t: jnp.exp(-(((t - 0.77) / 3e-3) ** 2)) - np.exp(-1), [0.767, 0.773]),
    "kink": (lambda t: jnp.abs(t - 0.9) - 0.05, [0.85, 0.95]),
    "jump": (lambda t: jnp.where(t < 0.45, 1.0, -1.0), [0.45]),
    "always zero": (lambda t: 0 * t, []),
    "zero with no slope at the start": (lambda t: t**2 * (t - 0.4), [0.4]),
    "just after the start": (lambda t: t - 1e-13, [1e-13]),
    "at saved times": (lambda t: (t - 1) * (t - 2), [1, 2]),
}


@slow
@both
@pytest.mark.parametrize("case", cases(IN_TIME))
def test_conditions_of_time_alone_on_a_state_at_rest(case, steps):
    event = jg.Event(lambda t, y: case[0](t))
    ts = found(jg.solve(OSCILLATOR, [0, 0], [0, 1, 2], events=event, **steps).events[0])[0]
    np.testing.assert_allclose(ts, case[1], rtol=1e-13)


@slow
def test_a_fast_clock_late_in_float32():
    system = jg.PoissonSystem.from_second_order(np.ones(1, np.float32), np.ones(1, np.float32))
    tick = jg.Event(lambda t, y: jnp.sin(20 * t), max_count=20000)
    solution = jg.solve(system, np.zeros(2, np.float32), np.float32([0, 2000]), events=tick)
    assert error(found(solution.events[0])[0], np.pi / 20 * np.arange(1, 12733)) < 1e-5


@slow
@both
def test_a_flight_through_a_thin_obstacle(steps):
    free = jg.PoissonSystem.from_second_order([1.0, 1.0], V=lambda q: 0 * q[0])
    event = jg.Event(lambda t, y: jnp.hypot(y[0] - 37.1, y[1] - 3e-5) - 5e-5)
    ts, _ = found(jg.solve(free, [0, 0, 1, 0], [0, 100], events=event, **steps).events[0])
    assert error(ts, [37.1 - 4e-5, 37.1 + 4e-5]) < 1e-13


@slow
def test_random_polynomials_in_time_have_all_their_roots_found():
    rng = np.random.default_rng(5)
    for _ in range(150):
        roots = rng.uniform(-1, 9, 7)
        roots[:3] = roots[3:6] + 10 ** rng.uniform(-10, 0, 3)
        ts = np.array([0, rng.uniform(0, 8), 8])[:: rng.choice([-1, 1])]
        event = jg.Event(lambda t, y, roots=roots: jnp.prod(t - roots) * (2 + y[0]))
        times, ys = found(jg.solve(OSCILLATOR, [0, 1], ts, events=event).events[0])
        inside = np.sort(roots[(roots > 0) & (roots < 8)])[:: 1 if ts[0] == 0 else -1]
        np.testing.assert_allclose(times, inside, atol=1e-12, rtol=0)
        np.testing.assert_allclose(ys[:, 0], np.sin(inside - ts[0]), atol=1e-9, rtol=0)


@slow
@pytest.mark.parametrize("order", [2, 4, 6])
def test_event_times_have_the_order_of_the_steps(order):
    def miss(dt):
        solution = jg.solve(OSCILLATOR, [0, 1], [0, 30], events=level(0.3), dt=dt, order=order)
        ts, ys = found(solution.events[0])
        assert error(ys[:, 0], 0 * ts + 0.3) < 1e-14
        return abs(ts[8] - 8 * np.pi - np.arcsin(0.3))

    assert abs(np.log2(miss(0.3) / miss(0.15)) - order) < 0.1


@slow
@pytest.mark.parametrize(
    "steps", [{}, {"dt": 0.1, "order": 8}, {"preserve": "symplectic"}], ids=str
)
def test_a_section_agrees_with_scipy_and_changes_no_step(steps):
    system, y0, ts = henon_heiles(), np.array([0, 0.1, 0.39, 0]), np.linspace(0, 100, 3)
    solution = jg.solve(system, y0, ts, events=level(0.0, direction=1), **steps)

    def upwards(t, y):
        return y[0]

    def slope(t, y):
        return [y[2], y[3], -y[0] - 2 * y[0] * y[1], -y[1] - y[0] ** 2 + y[1] ** 2]

    upwards.direction = 1
    peer = scipy.integrate.solve_ivp(
        slope, [0, 100], y0, "DOP853", events=upwards, rtol=1e-13, atol=1e-14
    )
    times, ys = found(solution.events[0])
    assert error(times, peer.t_events[0][1:]) < 1e-10 and error(ys, peer.y_events[0][1:]) < 1e-8
    if "preserve" not in steps:
        assert error(system.energy(ys), 0 * times + solution.energy[0]) < 4e-15
    plain = jg.solve(system, y0, ts, **steps)
    assert solution.stats.steps == plain.stats.steps and error(solution.ys, plain.ys) < 1e-13


@slow
@pytest.mark.parametrize("steps", [{}, {"dt": 0.05, "order": 8}], ids=str)
def test_members_of_a_batch_have_their_own_events(steps):
    gravities = np.array([2.0, 0.5, 8.0, 0.01])
    events = [level(0.75), level(0.0, terminal=True)]
    batch = jg.solve_batch(ball, [1, 0], [0, 0.6, 1.5, 3], params=gravities, events=events, **steps)
    assert batch.ok.all() and batch.events[1].count.tolist() == [1, 1, 1, 0]
    assert error(batch.events[0].ts[:3, 0], np.sqrt(0.5 / gravities[:3])) < 1e-14
    assert error(batch.events[1].ts[:3, 0], np.sqrt(2 / gravities[:3])) < 1e-14
    assert np.isfinite(batch.energy).sum(1).tolist() == [2, 3, 1, 4]
    each = jax.jit(
        jax.vmap(lambda g: jg.solve(ball(g), [1, 0], batch.ts[0], events=events, **steps))
    )
    mapped = each(gravities)
    np.testing.assert_allclose(mapped.ys, batch.ys, atol=1e-14)
    np.testing.assert_allclose(mapped.events[0].ys, batch.events[0].ys, atol=1e-14)


@slow
def test_a_batch_of_sections_takes_few_more_sweeps():
    system, heights = henon_heiles(), np.linspace(-0.2, 0.4, 80)
    momenta = np.sqrt(1 / 6 - heights**2 + 2 * heights**3 / 3)
    y0s = np.stack([0 * heights, heights, momenta, 0 * heights], axis=1)
    plain = jg.solve_batch(system, y0s, [0, 200])
    batch = jg.solve_batch(system, y0s, [0, 200], events=level(0.0, direction=1, max_count=40))
    assert batch.stats.iterations.sum() < 1.15 * plain.stats.iterations.sum()
    ts, ys = batch.events[0].ts, batch.events[0].ys
    assert batch.events[0].count.min() >= 28 and np.nanmax(abs(12 * system.energy(ys) - 1)) < 4e-15
    exact = jg.solve(system, y0s[70], np.append(0, ts[70, :28]), rtol=1e-13).ys[1:]
    assert error(ys[70, :28], exact) < 1e-8 and np.abs(exact[:, 0]).max() < 1e-8


@slow
def test_a_complex_state():
    qubit = jg.PoissonSystem(-1j * jnp.array([[0.0, 1], [1, 0]]), jnp.ones(2))
    half = jg.Event(lambda t, y: abs(y[1]) ** 2 - 0.5, reset=lambda t, y: y.conj(), terminal=2)
    ts, ys = found(jg.solve(qubit, [1, 0], [0, 9], events=half).events[0])
    assert error(ts, [np.pi / 4, 3 * np.pi / 4]) < 1e-10
    assert error(ys, np.array([[1, -1j], [1, -1j]]) / np.sqrt(2)) < 1e-9


@slow
def test_a_large_chain_with_sensors_keeps_whole_states():
    n = 300
    K = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n))
    chain, mode = jg.PoissonSystem.from_second_order(np.ones(n), K), np.arange(1, n + 1) / (n + 1)
    y0, rate = np.append(np.sin(40 * np.pi * mode), np.zeros(n)), 2 * np.sin(20 * np.pi / (n + 1))
    solution = jg.solve(chain, y0, [0, 20], events=level(0.0, max_count=4), sensors=[0, 3])
    ts, ys = found(solution.events[0])
    assert solution.ys.shape == (2, 2) and ys.shape == (3, 2 * n) and imbalance(solution) < 1e-14
    assert error(ts, np.pi * np.array([0.5, 1.5, 2.5]) / rate) < 1e-9


@slow
def test_a_stiff_system():
    system = jg.PoissonSystem(jnp.zeros((2, 2)), jnp.ones(2), R=jnp.array([1.0, 1e7]))
    event = jg.Event(lambda t, y: y[0] + y[1] - 0.25)
    solution = jg.solve(system, [1, 1], [0, 5], events=event)
    assert error(found(solution.events[0])[0], [np.log(4)]) < 1e-9 and solution.stats.steps < 200


@slow
def test_a_run_that_begins_at_an_event_does_not_meet_it_again():
    t, y, times = 0.0, np.array([0.3, 1.0]), []
    for _ in range(12):
        (event,) = jg.solve(OSCILLATOR, y, [t, 99], events=level(0.0, terminal=True)).events
        t, y = float(event.ts[0]), np.asarray(event.ys[0])
        times.append(t)
    assert error(times, np.pi * np.arange(1, 13) - np.arctan(0.3)) < 1e-10


@slow
def test_failures_are_named():
    def status(condition, end=10, **options):
        event = jg.Event(lambda t, y: condition(t, y), max_count=5)
        solution = jg.solve(OSCILLATOR, [0, 1], [0, end], events=event, throw=False, **options)
        assert np.isnan(solution.ys[1]).all() and solution.stats.steps < 2000
        return solution.status

    assert status(lambda t, y: y[0], 1e6) == jg.Status.TOO_MANY_EVENTS
    assert status(lambda t, y: 1 + jnp.sqrt(y[0])) == jg.Status.CONDITION_UNRESOLVED
    assert (
        status(lambda t, y: 0.01 + jax.lax.stop_gradient(1e17 * t % 7))
        == jg.Status.CONDITION_UNRESOLVED
    )
    assert status(lambda t, y: 2 + jnp.sin(1e6 * t), max_steps=99) == jg.Status.TOO_MANY_STEPS
    with pytest.raises(jg.SolveError, match="`max_count`"):
        jg.solve(OSCILLATOR, [0, 1], [0, 10], events=level(0.0, max_count=2))


@slow
def test_a_solution_with_events_is_exported():
    def solve(y0):
        return jg.solve(OSCILLATOR, y0, [0, 4], events=level(0.0), dt=0.1, order=8, throw=False)

    y0 = jnp.array([0.0, 1.0])
    stored = jax.export.export(jax.jit(solve))(y0).serialize()
    assert error(found(jax.export.deserialize(stored).call(y0).events[0])[0], [np.pi]) < 1e-13


def height(t, y):
    return y[0]


MISTAKES = {
    "`condition` must be a function": lambda: jg.Event(0.0),
    "`reset` must be None or": lambda: jg.Event(height, reset=[0, 1]),
    "`direction` must be": lambda: jg.Event(height, direction="down"),
    "`terminal` must be": lambda: jg.Event(height, terminal=0.5),
    "integer of 1 or more": lambda: jg.Event(height, max_count=0),
    "integer of 3 or more": lambda: jg.Event(height, terminal=3, max_count=2),
    "Wrap a function as": lambda: [height],
    "not True or False": lambda: jg.Event(lambda t, y: y[0] < 0),
    "must return one real number": lambda: jg.Event(lambda t, y: y),
    r"`reset\(t, y\)` must have shape": lambda: jg.Event(height, reset=lambda t, y: y[:1]),
    r"arguments are \(t, y\)": lambda: jg.Event(lambda y: y[0]),
    "half the memory": lambda: jg.Event(height, max_count=10**13),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.solve(OSCILLATOR, [0, 1], [0, 1], events=MISTAKES[message]())


@pytest.mark.parametrize("solver", [jg.QLanczos(), jg.RationalKrylov()], ids=type)
def test_solvers_with_no_stages_are_refused(solver):
    with pytest.raises(ValueError, match="need the stages"):
        jg.solve(OSCILLATOR, [0, 1], [0, 1], events=level(0.0), solver=solver)


@slow
@pytest.mark.parametrize(
    "solver", [jg.Direct(), jg.Newton(), jg.Picard(), jg.FixedPoint(), jg.Broyden()], ids=type
)
def test_other_solvers(solver):
    solution = jg.solve(
        OSCILLATOR, [0, 1], [0, 9], events=level(0.5), solver=solver, dt=0.2, order=8
    )
    assert error(found(solution.events[0])[0], np.pi / 6 * np.array([1, 5, 13, 17])) < 1e-11
