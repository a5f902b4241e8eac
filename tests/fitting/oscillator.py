"""A damped oscillator seen through a sensor with an offset, and its motion in closed form."""

import numpy as np
import scipy.optimize

import jaxgauss as jg

TRUTH = {"damper": 0.08, "offset": -0.3, "spring": 9.0}
GUESS = {"damper": 0.2, "offset": 0.0, "spring": 18.0}
POSITIVE = {"damper": True, "offset": False, "spring": True}
TS = np.append(0, np.sort(np.random.default_rng(1).uniform(0, 21, 99)))


def model(params):
    return jg.models.mass_spring_chain(1.0, params["spring"], params["damper"])


def observe(params, y):
    return y[0] + params["offset"]


def exact(damper, offset, spring, ts=TS):
    frequency = np.sqrt(spring - damper**2 / 4)
    swing = np.cos(frequency * ts) + damper / (2 * frequency) * np.sin(frequency * ts)
    return np.exp(-damper * ts / 2) * swing + offset


def record(seed=0, **changes):
    return exact(**TRUTH | changes) + 0.03 * np.random.default_rng(seed).normal(size=len(TS))


def fit(observed, guess=GUESS, ts=TS, **options):
    options = {"y0": [1, 0], "observe": observe, "positive": POSITIVE} | options
    return jg.fit(model, guess, ts, observed, **options)


def vector(tree):
    return np.array([tree[name] for name in TRUTH])


def least_squares(residuals, start):
    """SciPy's estimates from a start at the truth, and the textbook standard errors."""
    found = scipy.optimize.least_squares(
        residuals, start, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14
    )
    variance = np.sum(found.fun**2) / (len(found.fun) - len(found.x))
    return found.x, np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))


def reference(observed):
    present = ~np.isnan(observed)
    return least_squares(lambda x: (exact(*x) - observed)[present], vector(TRUTH))
