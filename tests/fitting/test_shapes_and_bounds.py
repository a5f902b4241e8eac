"""`fit` with states and data in any shape, with `bounds` and `events`; and `Fit.predict`."""

import copy
import pickle

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxgauss as jg
from jaxgauss.fitting.bounds import read_bounds
from jaxgauss.fitting.data import as_arrays
from jaxgauss.fitting.parameters import read_params
from tests.references import error

slow = pytest.mark.slow
TS, INF = np.linspace(0, 3, 31), np.inf
Q = np.array([[1.0, 2, 3], [-1, 0.5, 0]])
WAVE = np.cos(2 * TS)


def cloud(k):
    return jg.PoissonSystem.from_second_order([1.0, 1], V=lambda q: k * jnp.sum(q[:, :3] ** 2) / 2)


def spring(p):
    return jg.PoissonSystem.from_second_order([1.0], p["k"][None], B=[1.0])


def position(p, y):
    return y[0] + p["offset"]


def motion(q, ts=TS):
    return np.multiply.outer(np.cos(2 * ts), q), np.multiply.outer(-2 * np.sin(2 * ts), q)


def fit_spring(observed=WAVE + 0.5, guess=3.0, **options):
    options = {"y0": [1, 0], "observe": position} | options
    return jg.fit(spring, {"k": guess, "offset": 0.0}, TS, observed, **options)


def test_tuples_are_experiments_if_each_vector_is_a_state():
    def read(y0, takes, ts=TS):
        records = motion(Q[0, :2])
        return as_arrays(ts, records, y0, None, None, lambda _: True, lambda _: takes)

    with pytest.warns(UserWarning, match="read as 2 experiments"):
        observed, y0, _, shapes, readings = read(([1, 0], [0, 1]), True)
    assert observed.shape == (2, 31, 2) and y0.shape == (2, 2) and shapes.is_flat and not readings
    assert read(([1, 0], [0, 1]), False)[0].shape == (31, 4)
    assert read((1, 0), True, np.stack([TS, TS]))[0].shape == (2, 31, 2)


@slow
def test_trees_of_states_and_of_data():
    plot = pytest.importorskip("jaxgauss.plot")
    result = jg.fit(cloud, 3.0, TS, motion(Q), y0=(Q, 0 * Q), sigma=(1.0, 2.0))
    assert result.params == pytest.approx(4) and error(result.y0[0], Q) == 0
    assert error(result.predicted[1], motion(Q)[1]) < 1e-6
    assert error(result.predict(TS + 3)[0], motion(Q, TS + 3)[0]) < 1e-6
    assert error(result.predict(y0=(2 * Q, 0 * Q))[0], motion(2 * Q)[0]) < 1e-6
    legend = plot.fit(result, [0, 7])[0].get_legend().get_texts()
    assert [x.get_text() for x in legend] == ["observed[0][0, 0]", "observed[1][0, 1]"]
    ax = plot.states(jg.solve(cloud(4.0), (Q, 0 * Q), TS), [4])
    assert ax.lines[0].get_label() == "y[0][1, 1]"
    assert error(ax.lines[0].get_ydata(), WAVE / 2) < 1e-8
    plot.pyplot.close("all")


@slow
def test_shaped_experiments_with_estimated_states():
    qs = np.stack([Q, -2 * Q])
    observed = np.stack([motion(q)[0] for q in qs])
    options = {"observe": lambda k, y: y[0], "estimate_y0": (True, False)}
    result = jg.fit(cloud, 3.0, TS, observed, y0=(qs + 0.2, 0 * qs), **options)
    assert result.params == pytest.approx(4) and error(result.y0[0], qs) < 1e-6
    assert not result.y0[1].any() and error(result.predict(), observed) < 1e-6


@slow
def test_segments_of_a_complex_field():
    def turning(rate):
        return jg.PoissonSystem(jg.MatrixFree(lambda u: -1j * rate * u[:, :3]), np.ones(6))

    fields = np.multiply.outer(np.exp(-2j * TS), Q)
    observed = {"re": fields.real, "im": fields.imag}
    options = {"observe": lambda _, u: {"re": u.real, "im": u.imag}, "segments": 2}
    result = jg.fit(turning, 1.7, TS, observed, y0=Q + 0j, **options)
    assert result.params == pytest.approx(2) and error(result.segment_y0, fields[[0, 15]]) < 1e-6
    assert error(result.predict()["im"], fields.imag) < 1e-6


@slow
def test_a_function_for_a_pair_of_vectors():
    def model(p):
        return jg.PoissonSystem.from_second_order(1.0, V=lambda q: p["k"] * q @ q / 2)

    def start(p):
        return p["size"] * Q[0, :2], jnp.zeros(2)

    result = jg.fit(model, {"k": 3.0, "size": 0.7}, TS, motion(Q[0, :2]), y0=start)
    assert result.params == pytest.approx({"k": 4, "size": 1})


@slow
@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "optax"])
@pytest.mark.parametrize("positive", [False, {"k": True, "offset": False}], ids=["plain", "log"])
def test_bounds_hold(positive, optimizer):
    options = {"positive": positive, "optimizer": optimizer}
    loose = fit_spring(bounds={"k": (1, 9)}, **options)
    assert loose.params == pytest.approx({"k": 4, "offset": 0.5}, rel=1e-4)
    assert "bounds" not in loose.message
    held = fit_spring(bounds={"k": (None, 3.9)}, **options)
    offset = np.mean(WAVE + 0.5 - np.cos(3.9**0.5 * TS))
    assert held.params["k"] <= 3.9 and held.converged and held.message.endswith(": k.")
    assert held.params == pytest.approx({"k": 3.9, "offset": offset}, rel=1e-4)
    from_above = fit_spring(guess=5.0, bounds=({"k": 4.1}, INF), **options)
    assert from_above.params["k"] == pytest.approx(4.1) and from_above.params["k"] >= 4.1


@slow
def test_bounds_of_a_large_fit():
    targets = np.linspace(-1, 1, 70)
    result = jg.fit(
        lambda p: jg.PoissonSystem([[0, 1], [-1, 0]], [4, 1]),
        np.zeros(70),
        TS,
        10 * WAVE[:, None] + targets,
        y0=[1, 0],
        observe=lambda p, y: 10 * y[0] + p,
        bounds=(-0.5, 0.8),
    )
    assert result.converged and error(result.params, np.clip(targets, -0.5, 0.8)) < 1e-3


@pytest.mark.parametrize(
    ("params", "bounds", "lower", "upper"),
    [
        (1.0, (0, 2), [0], [2]),
        ([1.0, 1], ([0, -1], None), [0, -1], [INF, INF]),
        ([1.0, 1], [(0, 2), (None, 3)], [0, -INF], [2, 3]),
        ((1.0, 1.0), ((0, -1), np.array([2, 3])), [0, -1], [2, 3]),
        ({"b": [1.0, 1], "a": 1.0, "c": "name"}, {"b": (0, [2, 3])}, [-INF, 0, 0], [INF, 2, 3]),
        ({"b": 1.0, "a": 1.0}, (0, {"a": 2, "b": 3}), [0, 0], [2, 3]),
    ],
)
def test_forms_of_bounds(params, bounds, lower, upper):
    layout, guess = read_params(params)
    assert np.array_equal(read_bounds(bounds, layout, guess, guess < 0), [lower, upper])


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"K": (0, 9)}, "`params` has no 'K'"),
        ({"k": 9}, "must be a tuple"),
        ([0, 9], "must be a tuple"),
        ({"k": (4, 9)}, r"\(4, 9\) of k do not hold its guess"),
        ({"k": (3, 3)}, "leave it no room"),
        ({"k": (np.nan, 9)}, "leave it no room"),
    ],
)
def test_refused_bounds(bounds, message):
    with pytest.raises(ValueError, match=message):
        fit_spring(bounds=bounds)


@slow
def test_predictions_and_pickles():
    result = fit_spring()
    assert error(result.predict(), result.predicted) < 1e-6
    assert error(result.predict([7, 9]), np.cos([14, 18]) + 0.5) < 1e-5
    assert error(result.predict([7, 9], y0=[2, 0]), 2 * np.cos([0, 4]) + 0.5) < 1e-5
    assert error(result.predict(y0=[[1, 0], [3, 0]]), np.outer([1, 3], WAVE) + 0.5) < 1e-5
    assert error(result.predict(inputs=lambda t: 4.0), np.full(31, 1.5)) < 1e-5
    with pytest.raises(ValueError, match="same number of runs"):
        result.predict(np.stack([TS] * 3), y0=np.ones((2, 2)))
    with pytest.raises(ValueError, match=r"`y0` must have shape \(2,\)"):
        result.predict(y0=[1, 0, 0])
    # Functions that cannot be pickled do not stop the rest.
    local = fit_spring(observe=lambda p, y: position(p, y))
    assert error(copy.deepcopy(local).predict(), result.predicted) < 1e-6
    loaded = pickle.loads(pickle.dumps(local))
    assert loaded.params["k"] == pytest.approx(4)
    with pytest.raises(ValueError, match="cannot predict"):
        loaded.predict()
    named = jg.fit(
        jg.models.rigid_body, [1.0, 2, 3], TS, np.tile([1.0, 0, 0], (31, 1)), y0=[1, 0, 0]
    )
    assert error(pickle.loads(pickle.dumps(named)).predict(), named.observed) < 1e-9


def ball(p):
    return jg.PoissonSystem.from_second_order(1.0, V=lambda q: p["gravity"] * q["height"])


def bounce(p, **options):
    def reset(t, y):
        return y[0], {"height": -p["restitution"] * y[1]["height"]}

    return jg.Event(lambda t, y: y[0]["height"], direction=-1, reset=reset, **options)


def heights(ts, restitution):
    """After a drop from a height of 1, with a gravity of 2."""
    speeds = 2 * restitution ** np.arange(1, 9)
    impacts = 1 + np.append(0, np.cumsum(speeds)[:-1])
    flights = ts[:, None] - impacts
    return np.maximum(1 - ts**2, np.max(flights * (speeds - flights), axis=1))


@slow
def test_a_coefficient_of_restitution():
    ts, guess = np.linspace(0, 4, 38), {"gravity": 2.2, "restitution": 0.7}
    options = {"y0": ({"height": 1}, {"height": 0}), "observe": lambda p, y: y[0]["height"]}
    bounds = {"restitution": (0, 1)}
    result = jg.fit(ball, guess, ts, heights(ts, 0.8), events=bounce, bounds=bounds, **options)
    assert result.converged
    assert result.params == pytest.approx({"gravity": 2, "restitution": 0.8}, rel=1e-6)
    assert error(result.predict(ts + 1), heights(ts + 1, 0.8)) < 1e-5
    with pytest.raises(ValueError, match="`terminal`"):
        jg.fit(ball, guess, ts, ts, events=bounce(guess, terminal=True), **options)
