"""Resets: the motion after them, and the balance across them."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgauss as jg
from tests.events.models import (
    OSCILLATOR,
    STEPS,
    ball,
    bounce,
    flight,
    found,
    imbalance,
    landings,
)
from tests.problems import cases
from tests.references import error

slow = pytest.mark.slow
both = pytest.mark.parametrize("steps", cases(STEPS))


@pytest.mark.parametrize("steps", cases(STEPS, slow=["fixed"]))
def test_a_ball_loses_what_is_dissipated_and_comes_to_rest_by_name(steps):
    ts = np.linspace(0, 7, 15)
    solution = jg.solve(ball(), [1, 0], ts, events=bounce(0.8), throw=False, **steps)
    times, ys = found(solution.events[0])
    assert solution.ok and error(times, landings(0.8, 7)) < 1e-14
    assert error(ys[:, 1], -2 * 0.8 ** np.arange(7)) < 1e-14
    assert error(solution.ys, flight(0.8, ts)) < 1e-13
    assert imbalance(solution) < 1e-15 and not solution.supplied.any()
    for restitution, end in (0.8, 9), (0.3, 13 / 7), (0.0, 1):
        zeno = jg.solve(ball(), [1, 0], 2 * ts, events=bounce(restitution), throw=False, **steps)
        assert zeno.status == jg.Status.EVENTS_ACCUMULATE and zeno.stats.steps < 1500
        assert (
            error(found(zeno.events[0])[0][-1], end) < 1e-11 and np.nanmin(zeno.ys[:, 0]) > -1e-14
        )


@slow
@pytest.mark.parametrize("steps", [{}, {"dt": 0.3}, {"dt": 0.3, "order": 2}], ids=str)
@pytest.mark.parametrize("direction", [0, -1])
def test_a_ball_never_falls_through_a_raised_floor(direction, steps):
    for restitution in 0.0, 0.5, 0.9:
        event = bounce(restitution, 100.0, direction=direction)
        solution = jg.solve(ball(), [101, 0], [0, 30], events=event, throw=False, **steps)
        assert solution.status == jg.Status.EVENTS_ACCUMULATE and solution.stats.steps < 5000
        end = (1 + restitution) / (1 - restitution)
        assert error(found(solution.events[0])[0][-1], end) < 1e-5


@slow
@both
def test_an_elastic_ball_keeps_its_energy_over_ten_thousand_bounces(steps):
    def on_the_floor(t, y):
        return jnp.array([0, -y[1]])

    event = jg.Event(lambda t, y: y[0], reset=on_the_floor, max_count=10**4)
    solution = jg.solve(ball(), [1, 0], np.linspace(0, 2e4, 8), events=event, **steps)
    assert error(found(solution.events[0])[0], landings(1.0, 10**4)) < 1e-12
    assert error(solution.energy, np.full(8, 2.0)) < 1e-12 and imbalance(solution) < 1e-13


@slow
@both
def test_a_pendulum_that_strikes_a_wall_keeps_its_energy(steps):
    pendulum = jg.PoissonSystem.from_second_order([1.0], V=lambda q: 1 - jnp.cos(q[0]))
    solution = jg.solve(pendulum, [2, 0], [0, 4000], events=bounce(1.0, -0.3), **steps)
    ts, ys = found(solution.events[0])
    assert len(ts) > 800 and np.ptp(np.diff(ts)) < 1e-8 and np.abs(ys[:, 0] + 0.3).max() < 1e-13
    assert error(solution.energy[1], solution.energy[0]) < 1e-14


@slow
@both
def test_backward_in_time_and_from_the_floor(steps):
    ts = np.linspace(1000, 993, 9)
    solution = jg.solve(ball(), [0, -2], ts, events=bounce(0.9, direction=-1), **steps)
    assert error(1000 - found(solution.events[0])[0], 2 * np.cumsum(0.9 ** np.arange(4))) < 1e-12
    assert imbalance(solution) < 1e-15


@slow
@both
def test_kicks_at_saved_times_come_after_the_saved_state(steps):
    ts = np.arange(41) / 10
    kick = jg.Event(lambda t, y: jnp.sin(2.5 * np.pi * t), reset=lambda t, y: y + jnp.array([0, 1]))
    solution = jg.solve(ball(), [0, 0], ts, events=kick, **steps)
    assert error(found(solution.events[0])[0], ts[4::4]) < 1e-15
    assert error(solution.ys[:, 1], np.maximum(np.arange(41) - 1, 0) // 4 - 2 * ts) < 1e-14
    assert imbalance(solution) < 1e-14 and solution.supplied[-1] > 1


@slow
@both
def test_events_that_coincide_all_happen_in_their_order(steps):
    def change(function):
        return jg.Event(lambda t, y: y[0], reset=lambda t, y: jnp.array([y[0], function(y[1])]))

    events = [change(lambda v: -v / 2), jg.Event(lambda t, y: 3 * y[0]), change(lambda v: v + 3)]
    solution = jg.solve(ball(), [1, 0], [0, 2], events=events, **steps)
    for occurrences in solution.events:
        assert error(found(occurrences)[1], [[0, -2]]) < 1e-15
    assert error(solution.ys[1], [3, 2]) < 1e-14
    assert error([solution.supplied[1], solution.dissipated[1]], [7.5, 1.5]) < 1e-14


@slow
@both
def test_random_billiards_in_a_box_and_into_its_corners(steps):
    free = jg.PoissonSystem.from_second_order([1.0, 1.0], V=lambda q: 0 * q[0])
    walls = [
        jg.Event(lambda t, y, i=i: y[i] * (1 - y[i]), reset=lambda t, y, i=i: y.at[2 + i].mul(-1))
        for i in range(2)
    ]
    rng = np.random.default_rng(1)
    y0s = np.concatenate([rng.uniform(0, 1, (40, 2)), rng.normal(size=(40, 2))], axis=1)
    y0s[:20] = [0.3, 0.3, 1, 1]
    y0s[1:20, 0] += 10.0 ** -np.linspace(8, 17, 19)
    ts = np.linspace(0, 20, 12)
    batch = jg.solve_batch(free, y0s, ts, events=walls, **steps)
    unfolded = y0s[:, None, :2] + ts[:, None] * y0s[:, None, 2:]
    assert error(batch.ys[..., :2], 1 - np.abs(unfolded % 2 - 1)) < 1e-12
    for i in range(2):
        assert (batch.events[i].count == np.abs(np.floor(unfolded[:, -1, i]))).all()


@slow
@pytest.mark.parametrize("steps", [{}, {"dt": 0.02, "order": 8}], ids=str)
@pytest.mark.parametrize("kind", ["sampled", "timed"])
def test_the_balance_with_damping_and_a_drive(kind, steps):
    times = np.linspace(0, 12, 25)
    force = jg.sampled(times, np.sin(2 * times))
    if kind == "sampled":
        system, inputs = jg.PoissonSystem.from_second_order([1.0], [4.0], [0.1], [[1.0]]), force
    else:
        V = jg.Timed(lambda t, q: 2 * q[0] ** 2 - force(t) * q[0])
        system, inputs = jg.PoissonSystem.from_second_order([1.0], C=[0.1], V=V), None
    ts = np.linspace(0, 12, 50)
    solution = jg.solve(system, [1, 0], ts, inputs=inputs, events=bounce(0.9, -0.1), **steps)
    assert imbalance(solution) < 1e-14

    # Between events, plain solves of the linear system must give the same motion and losses.
    linear = jg.PoissonSystem.from_second_order([1.0], [4.0], [0.1], [[1.0]])
    t, y, lost = 0.0, np.array([1.0, 0]), 0.0
    assert solution.events[0].count > 4
    for end, state in zip(*found(solution.events[0]), strict=True):
        part = jg.solve(linear, y, [t, end], inputs=force, rtol=1e-13)
        assert error(state, part.ys[1]) < 1e-8
        t, y = end, state * [1, -0.9]
        lost += part.dissipated[1] + (1 - 0.81) * state[1] ** 2 / 2
    part = jg.solve(linear, y, [t, 12.0], inputs=force, rtol=1e-13)
    assert error(solution.dissipated[-1], lost + part.dissipated[1]) < 1e-8


@slow
@both
def test_a_reset_that_moves_the_state_across_a_zero_is_no_event(steps):
    wrap = jg.Event(lambda t, y: y[0] - 0.5, reset=lambda t, y: y * jnp.array([-1, 1]))
    events = [wrap, jg.Event(lambda t, y: y[0])]
    solution = jg.solve(OSCILLATOR, [0, 1], [0, 5], events=events, **steps)
    assert error(found(solution.events[0])[0], np.pi / 6 * np.arange(1, 10, 2)) < 1e-10
    assert error(found(solution.events[1])[0], np.pi / 3 * np.arange(1, 5)) < 1e-10


@slow
@both
def test_float32(steps):
    y0, ts = jnp.array([1, 0], jnp.float32), np.linspace(0, 7, 6, dtype=np.float32)
    system = jg.PoissonSystem.from_second_order(np.ones(1, np.float32), V=lambda q: 2 * q[0])
    solution = jg.solve(system, y0, ts, events=bounce(0.8), throw=False, **steps)
    assert solution.ok and solution.events[0].ys.dtype == np.float32 and imbalance(solution) < 1e-6
    assert error(found(solution.events[0])[0], landings(0.8, 7)) < 1e-6
    zeno = jg.solve(system, y0, 2 * ts, events=bounce(0.8), throw=False, **steps)
    assert zeno.status == jg.Status.EVENTS_ACCUMULATE


@slow
def test_a_reset_that_gives_nan_fails():
    event = jg.Event(lambda t, y: y[0], reset=lambda t, y: jnp.sqrt(y))
    with pytest.raises(jg.SolveError, match="`reset`"):
        jg.solve(ball(), [1, 0], [0, 2], events=event)
