import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline, interp1d

import jaxgauss as jg
from tests.references import error

TIMES = np.array([-1, -0.2, 0.1, 0.15, 1.3, 2.0])
VALUES = np.sin(np.outer(np.arange(1, 7), [1, 2.5]))
SCIPY = {
    "hold": lambda t, u: interp1d(t, u, "previous", axis=0),
    "linear": lambda t, u: interp1d(t, u, axis=0),
    "cubic": CubicSpline,
}


@pytest.mark.parametrize("kind", SCIPY)
@pytest.mark.parametrize("values", [VALUES, VALUES[:4, 0]], ids=["rows", "numbers"])
def test_against_scipy(kind, values):
    times, t = TIMES[: len(values)], np.append(np.linspace(-2, 3, 41), TIMES)
    expected = SCIPY[kind](times, values)(np.clip(t, times[0], times[-1]))
    assert error(jg.sampled(times, values, kind)(t), expected) < 1e-14


def test_integers_and_pandas():
    assert jg.sampled(range(3), pd.Series([0, 4, 2], index=[7, 8, 9]))(1.5) == 3


def test_one_held_sample():
    assert jg.sampled([1], [5], "hold")(0) == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 1], [1, 2, 3]), "`times` must be finite and strictly increasing"),
        (([0, 1, np.inf], [1, 2, 3]), "`times` must be finite"),
        (([0, 1, 2], [1, np.nan, 3]), "`values` contains NaN"),
        (([0, 1, 2], [1, 2]), "one row for each"),
        (([0, 1, 2], [1, 2, 3], "cubic"), "length 4 or more"),
        (([0, 1, 2], [1, 2, 3], "nearest"), "`kind` must be one of"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        jg.sampled(*arguments)
