"""Robust losses, against SciPy's on the closed form."""

import numpy as np
import pytest
import scipy.optimize

from tests.fitting.oscillator import GUESS, TRUTH, exact, fit, record, vector

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
LOSSES = "soft_l1", "huber", "cauchy", "arctan"


def spoilt(seed=0, size=3.0):
    observed, random = record(seed), np.random.default_rng(seed + 1000)
    observed[random.choice(len(observed), 8, replace=False)] += size * random.choice([-1, 1], 8)
    return observed


def scipy_fit(observed, loss, scale):
    options = {"loss": loss, "f_scale": scale, "xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    return scipy.optimize.least_squares(lambda x: exact(*x) - observed, vector(TRUTH), **options).x


def assert_matches(result, best):
    assert result.converged
    assert np.max(np.abs(vector(result.params) - best) / vector(result.stderr)) < 0.01


@pytest.mark.parametrize("loss", LOSSES)
def test_a_given_scale_is_scipys(loss):
    result = fit(spoilt(), loss=loss, f_scale=0.1, sigma=0.5)
    assert_matches(result, scipy_fit(spoilt(), loss, 0.05))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("size", [3, 1e4])
def test_the_default_scale_is_twice_the_noise(loss, size):
    observed = spoilt(size=size)
    result = fit(observed, loss=loss)
    noise = np.median(np.abs(result.predicted - observed)) / 0.6745
    assert_matches(result, scipy_fit(observed, loss, 2 * noise))
    assert "8% of the measurements count as outliers" in result.message


def test_the_default_scale_needs_no_units():
    small = fit(1e-6 * spoilt(), y0=[1e-6, 0], loss="cauchy")
    assert_matches(fit(spoilt(), loss="cauchy"), vector(small.params) * [1, 1e6, 1])


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_standard_errors_cover_the_truth(loss):
    fits = [fit(spoilt(seed), TRUTH, loss=loss) for seed in range(40)]
    scores = np.array([(vector(f.params) - vector(TRUTH)) / vector(f.stderr) for f in fits])
    # Three standard deviations of the spread of 120 normal scores.
    assert 0.8 < scores.std() < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("spare", [0, 64], ids=["jacobian", "gradient"])
def test_outliers_in_segments(spare):
    guess = GUESS | {"spring": 11.0, "spare": np.ones(spare)}
    result = fit(spoilt(), guess, positive=False, segments=2, loss="soft_l1")
    assert result.converged
    assert np.all(np.abs(vector(result.params) - vector(TRUTH)) < 3 * vector(result.stderr))
    assert np.all(vector(result.stderr) < 0.03)
