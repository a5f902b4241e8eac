"""Coordinates that carry no energy, where a Krylov basis can grow without any sign in its norm."""

import numpy as np
import pytest
import scipy.sparse

import jaxgauss as jg
from tests.problems import cases
from tests.references import error, linear_path

CASES = {
    "windows": (False, jg.QLanczos(), 0.5),
    "projected": (True, None, 0.5),
    "default": (False, None, 0.5),
    "one_basis_a_step": (False, jg.QLanczos(reuse=False), 15.0),
    "streamed": (False, jg.QLanczos("partial_fractions", reuse=False), 15.0),
    "damped_krylov": (True, jg.QLanczos(), 0.5),
}


@pytest.mark.parametrize("case", cases(CASES, slow=[x for x in CASES if x != "projected"]))
def test_zeros_on_the_diagonal_of_q(case):
    (damped, solver, dt), size, rng = case, 140, np.random.default_rng(0)
    J, y0 = np.eye(size, k=1) - np.eye(size, k=-1), rng.normal(size=size)
    Q, R = rng.uniform(0.5, 1.5, size) * (np.arange(size) % 4 > 0), np.full(size, 0.01)
    system, ts = jg.PoissonSystem(scipy.sparse.csr_array(J), Q, R if damped else None), [0, 15, 30]
    solution = jg.solve(system, y0, ts, dt=dt, order=6, solver=solver, throw=False)
    expected = linear_path((J - damped * np.diag(R)) * Q, y0, np.array(ts, float), dt, 6)
    # One step of 30 radians may be refused, but no answer may be wrong.
    assert error(solution.ys, expected) < 1e-11 if solution.ok else dt > 1
