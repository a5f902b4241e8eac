"""Inputs with jumps, kinks and pulses, and times far from zero, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgauss as jg
from tests.problems import rotation
from tests.references import error


def pushed(dtype=float):
    return jg.PoissonSystem(
        *(np.array(x, dtype) for x in ([[0, 1], [-1, 0]], [1, 1])),
        None,
        np.array([[0], [1]], dtype),
    )


def response(t, kind):
    """The state from rest, a time `t` after a unit step or a unit ramp has begun."""
    t = np.maximum(t, 0)
    states = [t - np.sin(t), 1 - np.cos(t), np.sin(t)]
    return np.stack(states[:2] if kind == "ramp" else states[1:], axis=-1)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("x64", "jump", "rtol", "bound"), [(False, 1.0, None, 1e-5), (True, 7.7, 1e-10, 1e-10)]
)
def test_a_step_input(x64, jump, rtol, bound):
    with jax.enable_x64(x64):
        sol = jg.solve(
            pushed(), [0, 0], [0, 10], rtol=rtol, inputs=lambda t: jnp.where(t > jump, 1.0, 0.0)
        )
    assert error(sol.ys[-1], response(10 - jump, "step")) < bound


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x64", "order", "solver"),
    [
        (True, None, None),
        (False, None, None),
        (True, 4, jg.Direct()),
        *(
            pytest.param(x64, order, solver, marks=pytest.mark.slow)
            for x64, order, solver in [
                (True, 2, None),
                (False, 2, jg.Picard()),
                (False, 16, None),
                (True, 8, jg.FixedPoint()),
                (False, 6, jg.Direct()),
            ]
        ),
    ],
)
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    kind=st.sampled_from(["step", "ramp", "pulse"]),
    place=st.floats(0, 0.95),
    width=st.floats(1 / 500, 0.05),
    offset=st.sampled_from([0, -5, 3, 1e3]),
    tightness=st.floats(0, 1),
    amplitude=st.sampled_from([0, 1]),
)
def test_any_jump_is_found_to_the_tolerance(
    x64, order, solver, kind, place, width, offset, tightness, amplitude
):
    dtype = np.float64 if x64 else np.float32
    rtol = 10 ** -(3 + tightness * (2 if order == 2 or not x64 else 5 if order == 4 else 8))
    start, end = (
        dtype(offset + 10 * x)
        for x in (place, place + width * (kind == "pulse") + 9 * (kind != "pulse"))
    )
    slope = float(kind == "ramp")

    def inputs(t):
        return jnp.where((t > start) & (t <= end), 1 + slope * (t - start - 1), 0)

    with jax.enable_x64(x64):
        options = {"rtol": rtol, "order": order, "solver": solver, "inputs": inputs}
        sol = jg.solve(pushed(), [amplitude, 0], [offset, offset + 10], **options)
    ts = np.linspace(0, 10, 101)
    began, ended = (response(offset + ts - float(x), kind) for x in (start, end))
    exact = began - ended + amplitude * rotation(ts)
    # No method can place a jump more finely than the spacing of the times.
    blur = 20 * np.finfo(dtype).eps * (abs(offset) + 10)
    assert (
        np.linalg.norm(sol.ys[-1] - exact[-1])
        <= 2 * rtol * np.linalg.norm(exact, axis=1).max() + blur
    )
    assert sol.stats.iterations < 2_000_000 if order in (2, 4) else sol.stats.steps < 1000


@pytest.mark.slow
def test_an_input_that_is_pure_noise_is_refused_in_time():
    with pytest.raises(jg.SolveError, match="collapsed|limit of"):
        jg.solve(pushed(), [1, 0], [1, 2], inputs=lambda t: jnp.sin(1e18 * t) / (t - 1.5) ** 2)


def position(inputs, ts):
    return jg.solve(pushed(), [0, 0], ts, inputs=inputs).ys[-1, 0]


def switched_off(t):
    return jnp.where(t < 1, 1.0, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_derivatives_in_the_times_are_those_of_the_flow(mode):
    found = mode(functools.partial(position, switched_off))(jnp.array([0, 1, 2.2]))
    assert error(found, [-np.sin(2.2), 0, np.sin(2.2) - np.sin(1.2)]) < 1e-8


@pytest.mark.slow
def test_derivative_in_the_end_time_of_an_input_with_no_slope_at_the_start():
    assert jax.grad(lambda T: position(jnp.sqrt, [0, T]))(2.0) == pytest.approx(1.15205, abs=1e-5)


@pytest.mark.slow
def test_second_derivatives_in_the_end_time_and_a_gain():
    def end(x):
        return position(lambda t: x[1] * switched_off(t), [0, x[0]])

    exact = jax.hessian(lambda x: x[1] * (jnp.cos(x[0] - 1) - jnp.cos(x[0])))
    point = jnp.array([2.2, 0.7])
    assert error(jax.jit(jax.hessian(end))(point), exact(point)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [None, lambda t: 0 * t], ids=["free", "driven"])
def test_float32_states_at_clock_times(inputs):
    ts = 1.7e9 + np.arange(11.0)
    sol = jg.solve(pushed(np.float32), np.float32([1, 0]), ts, inputs=inputs)
    assert sol.ys.dtype == np.float32 and error(sol.ys, rotation(np.arange(11.0))) < 1e-5
    np.testing.assert_array_equal(sol.ts, ts)


@pytest.mark.slow
def test_times_keep_their_digits_in_float32():
    elapsed = np.linspace(0, 10, 11) + 0.0004
    with jax.enable_x64(False):
        sol = jg.solve(pushed(), [1, 0], 1e4 + np.append(0, elapsed))
    assert error(sol.ys[1:], rotation(elapsed)) < 5e-6


@pytest.mark.slow
def test_samples_at_clock_times_cost_no_more_steps():
    elapsed, values = np.linspace(0, 10, 81), np.random.default_rng(0).normal(size=81)
    near, far = (
        jg.solve(
            pushed(),
            [0, 0],
            [t, t + 10],
            inputs=jg.sampled(t + elapsed, values),
            solver=jg.Picard(),
        )
        for t in (0, 1.7e9)
    )
    assert near.stats.steps == far.stats.steps == 80
    assert error(far.ys, near.ys) < 1e-5


TIMES = np.linspace(0, 10, 10_001)
SPIKE = jg.sampled(TIMES, np.arange(10_001) == 3_456)
WRAPPERS = {
    "scaled": (lambda t: 2 * SPIKE(t), 3.456, 2),
    "delayed_and_added": (lambda t: SPIKE(t - 1.2345) + 0 * SPIKE(t), 4.6905, 1),
    "slowed_under_jit": (jax.jit(lambda t: SPIKE(t / 2)), 6.912, 2),
    "in_a_branch": (lambda t: jax.lax.cond(t > 1, lambda t: SPIKE(t), jnp.zeros_like, t), 3.456, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, pytest.param(0.5, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", WRAPPERS)
def test_wrapped_signals_keep_their_samples(name, dt):
    inputs, centre, area = WRAPPERS[name]
    found = jg.solve(pushed(), [0, 0], [0, 10], dt=dt, order=dt and 12, inputs=inputs).ys[-1]
    assert error(found, area * 1e-3 * np.array([np.sin(10 - centre), np.cos(10 - centre)])) < 1e-6


@pytest.mark.slow
def test_the_gain_of_a_signal_has_a_gradient():
    slope = jax.grad(lambda gain: position(lambda t: gain * SPIKE(t), [0, 10]))(0.0)
    assert slope == pytest.approx(1e-3 * np.sin(10 - 3.456), rel=1e-6)


@pytest.mark.slow
def test_a_free_mass_at_rest_is_pushed_later():
    system = jg.PoissonSystem.from_second_order([1.0], B=[1.0])
    found = jg.solve(system, [0, 0], [0, 3], inputs=lambda t: jnp.where(t > 1.3, 1.0, 0))
    np.testing.assert_allclose(found.ys[1], [1.7**2 / 2, 1.7], rtol=1e-8)
