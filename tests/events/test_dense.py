"""`dense=True` and `Solution.evaluate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgauss as jg
from tests.events.models import OSCILLATOR, STEPS, ball, bounce, flight, found, henon_heiles
from tests.problems import cases
from tests.references import error

slow = pytest.mark.slow
both = pytest.mark.parametrize("steps", cases(STEPS))


def circle(t):
    return np.stack([np.sin(t), np.cos(t)], axis=-1)


def test_a_solution_without_steps_says_how_to_keep_them():
    solution = jg.Solution(*[jnp.zeros(1)] * 8)
    with pytest.raises(ValueError, match="dense=True"):
        solution.evaluate(0.0)


@slow
@both
def test_scalars_arrays_and_times_outside(steps):
    solution = jg.solve(OSCILLATOR, circle(5), [5, -15], dense=True, **steps)
    for t in 0.3, np.linspace(-15, 5, 24).reshape(4, 6):
        assert error(solution.evaluate(t), circle(t)) < 1e-9
    assert solution.evaluate([]).shape == (0, 2)
    for t in 5.001, -15.001, np.nan:
        with pytest.raises(ValueError, match="outside the run"):
            solution.evaluate(t)
    with pytest.raises(Exception, match="outside the run"):
        jax.jit(lambda solution, t: solution.evaluate(t))(solution, 6.0).block_until_ready()


@slow
@pytest.mark.parametrize("steps", [{}, {"dt": 0.1, "order": 8}], ids=str)
def test_a_run_of_more_steps_than_slots_is_accurate_and_keeps_its_energy(steps):
    system, y0 = henon_heiles(), [0, 0.1, 0.2, 0]
    solution = jg.solve(system, y0, [0, 3000], dense=True, **steps)
    ts = np.sort(np.random.default_rng(0).uniform(0, 3000, 200))
    ys, exact = solution.evaluate(ts), jg.solve(system, y0, np.append(0, ts), rtol=1e-14).ys[1:]
    assert solution.stats.steps > 1024 and error(ys, exact) < 1e-8
    assert error(system.energy(ys), 0 * ts + solution.energy[0]) < 4e-15


@slow
@both
def test_across_resets_and_up_to_a_terminal_event(steps):
    events = bounce(0.8, terminal=5)
    solution = jg.solve(ball(), [1, 0], [0, 50], events=events, dense=True, throw=False, **steps)
    times, ys = found(solution.events[0])
    ts = np.random.default_rng(0).uniform(0, times[-1], 5)
    assert error(solution.evaluate(ts), flight(0.8, ts)) < 1e-13
    assert error(solution.evaluate(times), ys) < 1e-13
    later = solution.evaluate(times + 1e-13)
    assert error(later[:4, 1], -0.8 * ys[:4, 1]) < 1e-12 and np.isnan(later[4]).all()


@slow
def test_a_batch_of_complex_states_with_a_sampled_drive():
    drive = jg.sampled([0, 1, 2], [1.0, 3.0, 0.0], "hold")

    def qubit(rate):
        return jg.PoissonSystem(jg.Timed(lambda t, y: -1j * rate * drive(t) * jnp.eye(1)), [1.0])

    rates, ts = np.array([1.0, 2.0]), np.array([0.5, 1.0, 1.5, 2.5])
    batch = jg.solve_batch(qubit, [1 + 0j], [0, 3], params=rates, dense=True)
    assert error(batch.evaluate(ts)[..., 0], np.exp(-1j * np.outer(rates, [0.5, 1, 2.5, 4]))) < 1e-9


@slow
@pytest.mark.parametrize("D", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_the_model_the_reset_and_the_time(D):
    def states(x):
        solution = jg.solve(ball(x[0]), [1, 0], [0, 3], events=bounce(x[1]), dense=True)
        return solution.evaluate(jnp.array([x[2], 0.5, 1.001]))

    def exact(x):
        fall = jnp.sqrt(2 / x[0])
        v, u = x[0] * x[1] * fall, jnp.array([x[2], 1.001]) - fall
        late, soon = jnp.stack([v * u - x[0] * u**2 / 2, v - x[0] * u], axis=1)
        return jnp.stack([late, jnp.array([1 - x[0] / 8, -x[0] / 2]), soon])

    x = jnp.array([2, 0.8, 1.7])
    assert error(D(states)(x), D(exact)(x)) < 1e-13


@slow
@both
def test_derivatives_without_events(steps):
    def position(k, t):
        system = jg.PoissonSystem.from_second_order([1.0], k[None])
        return jg.solve(system, [1, 0], [0, 20], dense=True, **steps).evaluate(t)[0]

    slopes = jax.grad(position, (0, 1))(jnp.array(1.0), 13.3)
    assert error(slopes, [-13.3 / 2 * np.sin(13.3), -np.sin(13.3)]) < 1e-8
