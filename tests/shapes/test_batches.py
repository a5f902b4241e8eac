"""Shapes, sensors and own times in `solve_batch`; and sensors that are functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgauss as jg
from tests.compiling import compilations
from tests.references import error

pytestmark = pytest.mark.slow
RANDOM, TS = np.random.default_rng(0), np.array([0, 0.5, 1])
RATES = np.array([1.0, 2, 3])


def build(rate):
    return jg.PoissonSystem.from_second_order(1.0, V=lambda q: rate**2 * jnp.sum(q**2) / 2)


def exact(q, rates=RATES, ts=TS):
    waves = np.cos(rates[:, None] * ts)
    return waves.reshape(waves.shape + (1,) * (q.ndim - 1)) * q[:, None]


@pytest.mark.parametrize("shape", [(2, 2), (4, 3)], ids=["lanes", "mapped"])
def test_shaped_members_and_their_sensors(shape):
    q = RANDOM.normal(size=(3, *shape))

    def solve(y0s, **options):
        return jg.solve_batch(build, y0s, TS, params=RATES, dt=0.05, order=8, **options).ys

    assert error(solve((q, 0 * q))[0], exact(q)) < 1e-11
    assert error(solve((q[0], 0 * q[0]))[0], exact(q[[0, 0, 0]])) < 1e-11
    assert error(solve((q, 0 * q), sensors=[1]), exact(q)[:, :, 0, 1:2]) < 1e-11
    for gain in 1.0, 2.0:
        with compilations() as compiled:
            found = solve((q, 0 * q), sensors=lambda y, gain=gain: {"x": gain * y[0][-1]})
        assert error(found["x"], gain * exact(q)[:, :, -1]) < 1e-11
    assert not compiled


def test_without_params():
    q, system = RANDOM.normal(size=(3, 2, 2)), build(2.0)
    solution = jg.solve_batch(system, (q, 0 * q), TS, sensors=np.eye(4)[:1])
    assert error(solution.ys[..., 0], exact(q, np.full(3, 2))[..., 0, 0]) < 1e-8
    with pytest.raises(ValueError, match="For one state, use `solve`"):
        jg.solve_batch(jg.models.n_body([1, 1], dimensions=2), (q[0], q[0]), TS)
    # Two vectors are two members, as long as the system takes them.
    assert jg.solve_batch(system, (np.ones(2), np.ones(2)), TS).ys.shape == (2, 3, 2)


def test_a_shared_state_with_as_many_rows_as_there_are_members():
    q = RANDOM.normal(size=(3, 2))
    bodies = lambda g: jg.models.n_body(RATES, g, dimensions=2)  # noqa: E731
    found = jg.solve_batch(bodies, (q, q), [0, 0.01], params=RATES, dt=0.01).ys[0]
    assert error(found[:, 0], np.stack([q] * 3)) == 0


@pytest.mark.parametrize("options", [{}, {"dt": 0.05, "order": 8}], ids=["adaptive", "fixed"])
def test_own_times(options):
    ts = np.array([[0, 1, 2], [5, 5.1, 8], [1, 0, -2]])
    ones, elapsed = np.ones((3, 1)), ts - ts[:, :1]
    solution = jg.solve_batch(build, [1, 0], ts, params=RATES, **options)
    assert error(solution.ys[..., :1], exact(ones, RATES, elapsed)) < 1e-8
    assert error(solution.ts, ts) == 0
    pushed = jg.PoissonSystem.from_second_order([1.0], B=[1.0])
    found = jg.solve_batch(pushed, np.zeros((3, 2)), ts, inputs=jnp.cos, **options).ys[..., 1]
    assert error(found, np.sin(ts) - np.sin(ts[:, :1])) < 1e-8
    with pytest.raises(ValueError, match="Member 1.*monotone"):
        jg.solve_batch(
            build, [1, 0], ts * [[1, 1, 1], [1, -1, 1], [1, 1, 1]], params=RATES, **options
        )
    with pytest.raises(ValueError, match="same leading batch axis"):
        jg.solve_batch(build, [1, 0], ts[:2], params=RATES)
    with pytest.raises(ValueError, match="same leading batch axis"):
        jg.solve_batch(pushed, np.zeros((2, 2)), ts)


def test_the_gradient_in_own_times():
    def ends(last):
        ts = jnp.stack([0 * last, last], 1)
        return jg.solve_batch(build, [1, 0], ts, params=RATES).ys[:, -1, 0].sum()

    assert error(jax.grad(ends)(TS + 1), -RATES * np.sin(RATES * (TS + 1))) < 1e-7


def test_a_function_as_sensors():
    def read(gain, **options):
        sensors = lambda y: jnp.where(y[0] > 2, 0, gain * y[0])  # noqa: E731
        return jg.solve(build(1.0), [1, 0], TS, sensors=sensors, **options).ys

    assert error(read(2.0), 2 * np.cos(TS)) < 1e-8
    assert jax.grad(lambda gain: read(gain)[-1])(2.0) == pytest.approx(np.cos(1))
    assert np.isnan(read(2.0, dt=0.1, max_steps=2, throw=False)).tolist() == [False, True, True]
    turning = jg.PoissonSystem([-1j], [1])
    assert error(jg.solve(turning, [1], TS, sensors=lambda y: y[0].imag).ys, -np.sin(TS)) < 1e-8


def test_events_and_dense_output_have_the_shapes():
    q = np.array([[1.0, 2], [3, 4]])
    mirror = jg.Event(lambda t, y: y[0][1, 0], reset=lambda t, y: (y[0], -y[1]), direction=-1)
    options = {"events": mirror, "dense": True, "sensors": lambda y: y[0][0, 0]}
    one = jg.solve(build(1.0), (q, 0 * q), [0, 2], **options)
    assert error(one.events[0].ys[1][0], -q) < 1e-8 and error(one.ys, [1, -np.cos(2)]) < 1e-8
    assert error(one.evaluate(1.8)[0], -np.cos(1.8) * q) < 1e-8
    many = jg.solve_batch(build, (q, 0 * q), [0, 2], params=RATES, **options)
    assert error(many.events[0].ys[1][:, 0], -np.multiply.outer(RATES, q)) < 1e-8
    assert error(many.evaluate(1.8)[0], np.multiply.outer(np.abs(np.cos(1.8 * RATES)), q)) < 1e-8
    wrong = jg.Event(mirror.condition, reset=lambda t, y: (y[0], y[1][0]))
    with pytest.raises(ValueError, match=r"`reset\(t, y\)\[1\]` must have shape \(2, 2\)"):
        jg.solve(build(1.0), (q, q), [0, 2], events=wrong)
