"""The nonlinear solvers keep the energy wherever the outer or the inner iteration stops."""

import numpy as np
import pytest

import jaxgauss as jg
from tests.problems import INERTIA, SPIN, Tops, cases
from tests.references import energy, error

ROUGH = jg.QLanczos(max_iterations=2)
CASES = {
    "fixed_point": (Tops(1), jg.FixedPoint(), 16),
    "bfgs": (Tops(10), jg.BFGS(jg.Direct()), 4),
    "broyden": (Tops(10, damped=True), jg.Broyden(jg.QLanczos()), 6),
    "newton": (Tops(10), jg.Newton(), 2),
    "rough_midpoint": (Tops(10), jg.BFGS(ROUGH), 2),
    "rough_stages": (Tops(10), jg.FixedPoint(ROUGH), 8),
    "rough_damped": (Tops(10, damped=True), jg.Newton(ROUGH), 4),
    "rough_streamed": (Tops(10), jg.Broyden(jg.QLanczos("partial_fractions", max_iterations=3)), 2),
    "loose_damped_midpoint": (Tops(10, damped=True), jg.FixedPoint(jg.QLanczos(rtol=0.01)), 2),
    "loose_tiny": (Tops(1), jg.FixedPoint(jg.QLanczos(rtol=0.01)), 10),
}


def one_step(family, values, h, order):
    return family.reference(values | {"ts": np.array([0, h])}, np.inf, order)[0][1]


@pytest.mark.parametrize("case", cases(CASES, quick=["rough_stages"], slow=list(CASES)[7:]))
def test_iterates(case):
    family, solver, order = case
    inner = solver.inner
    truncated = isinstance(inner, jg.QLanczos) and (inner.max_iterations or inner.rtol)
    for seed, h in enumerate([1e-6, 0.1, 2.0, 50.0]):
        values = family.values(seed)
        result = jg.iterates(
            family.system(values), values["y0"], h, count=30, order=order, solver=solver
        )
        Q = family.matrices(values)[1]
        gains = energy(Q, result.states) / energy(Q, values["y0"]) - 1
        assert (gains if family.damped else abs(gains)).max() < 1e-12
        if h <= 0.1:
            expected = one_step(family, values, h, order)
            assert error(result.states[-1], expected) < (0.02 if truncated else 1e-13)


def test_newton_converges_quadratically():
    family, solver, order = CASES["newton"]
    values = family.values()
    result = jg.iterates(
        family.system(values), values["y0"], 0.3, count=30, order=order, solver=solver
    )
    first, second, third = np.log(result.residuals[:3])
    assert (third - second) / (second - first) > 1.7


def test_two_evaluations_cannot_take_a_huge_step():
    body, options = (
        jg.models.rigid_body(INERTIA),
        {"dt": 5.0, "solver": jg.FixedPoint(max_iterations=2)},
    )
    solution = jg.solve(body, SPIN, [0, 5, 15], throw=False, **options)
    assert solution.status == jg.Status.NOT_CONVERGED and not solution.ok
    assert (solution.stats.steps, solution.stats.iterations) == (3, 6)
    assert error(energy(np.diag(1 / INERTIA), solution.ys), np.full(3, 9.75)) < 1e-14
    assert error(solution.ys[1], SPIN) > 0.01


def test_tolerance_bounds_the_error_and_saves_work():
    family, counts = Tops(10), []
    values = family.values()
    for rtol in 1e-2, 1e-6, 1e-11:
        y, info = jg.step(family.system(values), values["y0"], 0.2, solver=jg.BFGS(rtol=rtol))
        assert info.ok
        assert error(y, one_step(family, values, 0.2, 4)) < 3 * rtol
        counts.append(int(info.iterations))
    assert counts == sorted(set(counts))


@pytest.mark.parametrize("count", [1, pytest.param(70, marks=pytest.mark.slow)])
def test_default_converges_where_picard_cannot(count):
    """Heavy damping on some axes. The midpoint rule's residual is the reference."""
    family = Tops(count, damped=True)
    values = family.values()
    values["dampers"][::3] = 1e3
    system, y0 = family.system(values), values["y0"]
    stuck, info = jg.step(system, y0, 0.1, order=2, solver=jg.Picard())
    assert info.status == jg.Status.NOT_CONVERGED
    np.testing.assert_array_equal(stuck, y0)
    y1, info = jg.step(system, y0, 0.1, order=2)
    J, Q, R, _ = family.matrices(values)
    middle = (y0 + np.asarray(y1)) / 2
    assert info.ok
    assert error(y0 + 0.1 * (J(middle, Q @ middle) - R @ Q @ middle), y1) < 1e-11
    assert info.dissipated == pytest.approx(energy(Q, y0) - energy(Q, y1), rel=1e-11)
