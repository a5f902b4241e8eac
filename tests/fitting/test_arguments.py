"""Arguments are read, or refused, before anything is compiled."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxgauss as jg
from jaxgauss.fitting.parameters import read_params, read_positive
from tests.fitting.oscillator import GUESS, TS, fit, model, record


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ({"observed": record()[1:]}, ValueError, "one row for each time"),
        ({"observed": record() * np.nan}, ValueError, "all NaN"),
        ({"observed": record() * np.inf}, ValueError, "infinity"),
        ({"observed": record() * 1j}, ValueError, "`observed` is complex"),
        ({"ts": np.roll(TS, 1)}, ValueError, "monotone"),
        ({"ts": TS * np.nan}, ValueError, "`ts` contains NaN"),
        ({"y0": [1, 0, 0]}, ValueError, "`y0` has 3 entries"),
        ({"y0": np.ones((3, 2))}, ValueError, "leading axis"),
        ({"y0": np.ones((3, 2)), "inputs": [np.sin] * 2}, ValueError, "`inputs` has 2"),
        ({"guess": GUESS | {"spring": np.nan}}, ValueError, "spring is NaN"),
        ({"positive": True}, ValueError, "offset is marked `positive`"),
        ({"positive": {"spring": True}}, ValueError, "tree like `params`"),
        ({"guess": {}, "positive": False}, ValueError, "nothing to fit"),
        ({"estimate_y0": [True]}, ValueError, "`estimate_y0`"),
        ({"sigma": 0}, ValueError, "`sigma` must be positive"),
        ({"sigma": [1, 2]}, ValueError, "`sigma` must broadcast"),
        ({"restarts": -1}, ValueError, "`restarts`"),
        ({"segments": 0}, ValueError, "`segments` must be an integer"),
        ({"segments": 2.5}, ValueError, "`segments` must be an integer"),
        ({"segments": 34}, ValueError, "has enough for 33"),
        ({"loss": "l1"}, ValueError, "`loss` must be one of 'linear', 'soft_l1'"),
        ({"loss": "huber", "f_scale": 0}, ValueError, "`f_scale` must be one positive number"),
        ({"preserve": "mass"}, ValueError, "`preserve` must be"),
        ({"optimizer": "adam"}, TypeError, "Optax"),
        ({"observe": 0}, TypeError, "`observe` must be a function"),
        ({"atol": 1e-3}, TypeError, "no argument `atol`"),
        ({"dt": 0.1, "rtol": 1e-3}, ValueError, "not both"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        fit(**{"observed": record()} | arguments)


def test_bad_models():
    with pytest.raises(TypeError, match="`model` must be a function"):
        jg.fit(model(GUESS), GUESS, TS, record(), y0=[1, 0])
    with pytest.raises(TypeError, match="must return a `PoissonSystem`"):
        jg.fit(lambda params: params, GUESS, TS, record(), y0=[1, 0])
    with pytest.raises(ValueError, match=r"the state has shape \(2,\)"):
        fit(record(), observe=None)
    with pytest.raises(TypeError, match="cannot run under `jit`"):
        jax.jit(fit)(record())


class Pair(NamedTuple):
    mass: float
    spring: float


class Labelled(eqx.Module):
    label: str
    values: np.ndarray


@pytest.mark.parametrize(
    "params, positive, expected",
    [
        (2, True, {"params": True}),
        ([1, 2], [True, False], {"params[0]": True, "params[1]": False}),
        ((1, 2.0), (False, True), {"params[0]": False, "params[1]": True}),
        (Pair(1, 2), Pair(True, False), {"mass": True, "spring": False}),
        ({"a": [1, 2], "b": 3}, {"a": True, "b": False}, {"a[0]": True, "a[1]": True, "b": False}),
        ({"a": Pair(1, 2), "b": None}, True, {"a.mass": True, "a.spring": True}),
        ([np.ones(1), 2], [False, True], {"params[0][0]": False, "params[1]": True}),
        (Labelled("x", np.ones((1, 1))), Labelled("x", True), {"values[0, 0]": True}),
    ],
)
def test_trees_of_parameters(params, positive, expected):
    layout, guess = read_params(params)
    assert (
        dict(zip(layout.names(), read_positive(positive, layout, guess), strict=True)) == expected
    )
