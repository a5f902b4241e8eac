"""The first call takes about 20 ms for each kernel, so the main programs may not grow."""

import re

import jax
import pytest

from benchmarks.first_call import program

# (problem, options, gradient): the most kernels. Each is within a tenth of today's count.
BUDGETS = {
    ("rigid body", "default", False): 138,
    ("rigid body", "rtol", False): 138,
    ("rigid body", "dt", False): 87,
    ("rigid body", "inputs", False): 162,
    ("damped chain of 3", "default", False): 80,
    ("Kepler", "default", False): 175,
    ("rigid body", "default", True): 590,
    ("damped chain of 3", "default", True): 180,
    ("chain of 5,000", "default", False): 270,
    ("damped chain of 5,000", "default", False): 420,
    ("chain of 5,000", "default", True): 810,
    ("damped chain of 5,000", "default", True): 1350,
}
MARKS = [pytest.mark.quick] * 9 + [pytest.mark.slow] * 3


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="Each version of XLA fuses differently.")
@pytest.mark.parametrize(
    "case", [pytest.param(x, id=str(x), marks=mark) for x, mark in zip(BUDGETS, MARKS, strict=True)]
)
def test_kernels(case):
    function, arguments = program(*case)
    options = {"xla_backend_optimization_level": 0}
    text = jax.jit(function).lower(*arguments).compile(options).as_text()
    # From JAX 0.12.2 on, a small matrix product is printed as a fusion too.
    products = len(re.findall(r"%wrapped_dot[.\d]* = ", text))
    assert 0 < text.count(" fusion(") - products <= BUDGETS[case]
