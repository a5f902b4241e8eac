"""Arguments as people type them, and those that are refused before anything runs."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgauss as jg
from tests.compiling import compilations
from tests.problems import INERTIA, OSCILLATOR, SPIN, Chain, rotation
from tests.references import error, linear_path

TURN = np.array([[0.0, 1], [-1, 0]])
BODY = jg.models.rigid_body(INERTIA)
FORMS = [
    list,
    tuple,
    np.array,
    jnp.array,
    lambda x: np.array(x, np.uint8),
    lambda x: [np.float64(v) for v in x],
    lambda x: [jnp.asarray(v) for v in x],
    lambda x: pd.Series(x, index=np.arange(len(x)) + 5),
    lambda x: pd.Series(x, dtype="Int64"),
]


@pytest.mark.quick
@pytest.mark.parametrize("form", FORMS)
def test_sequences(form):
    solution = jg.solve(jg.PoissonSystem(TURN, form([1, 1])), form([1, 0]), form([2, 1, 0]))
    assert error(solution.ys, rotation(np.array([0, -1, -2]))) < 1e-12
    np.testing.assert_array_equal(solution.ts, np.array([2.0, 1, 0]), strict=True)


@pytest.mark.parametrize("dt", [1, np.int64(1), np.float64(1), np.array(1.0), np.inf], ids=repr)
def test_numbers(dt):
    solution = jg.solve(OSCILLATOR, [1, 0], range(3), dt=dt, order=np.int64(2))
    assert error(solution.ys, [[1, 0], [0.6, -0.8], [-0.28, -0.96]]) < 1e-15


@pytest.mark.parametrize(
    "system", [jg.PoissonSystem(np.zeros(3), INERTIA), BODY], ids=["linear", "body"]
)
def test_a_single_time(system):
    solution = jg.solve(system, SPIN, [5], dt=0.1)
    np.testing.assert_array_equal(solution.ys, [SPIN])
    assert solution.ok and solution.stats.steps == 0 and solution.energy.shape == (1,)


def test_a_state_of_one_entry():
    solution = jg.solve(jg.PoissonSystem([[0]], [2], [0.5]), [3], [0, 1], order=8)
    assert error(solution.ys[-1], [3 / np.e]) < 1e-9


@pytest.mark.slow
def test_float32_arrays_stay_float32_and_mixed_ones_widen():
    single = jg.PoissonSystem(TURN.astype(np.float32), np.ones(2, np.float32))
    ts, y0 = np.linspace(0, 1, 11), np.array([1, 0], np.float32)
    for system, dtype, bound in (single, np.float32, 1e-6), (OSCILLATOR, np.float64, 1e-14):
        solution = jg.solve(system, y0, ts, dt=0.1)
        assert (solution.ys.dtype, solution.stats.steps) == (dtype, 10)
        assert error(solution.ys, linear_path(TURN, [1.0, 0], ts, 0.1, 4)) < bound


def test_float32_cannot_reach_a_tight_tolerance():
    with jax.enable_x64(False), pytest.raises(ValueError, match="`rtol`.*jax_enable_x64"):
        jg.solve(jg.PoissonSystem(TURN, [1, 1]), [1, 0], [0, 1], rtol=1e-10)


def test_float32_cannot_reach_a_tight_solver_tolerance():
    with jax.enable_x64(False), pytest.raises(ValueError, match="`rtol`.*jax_enable_x64"):
        jg.step(jg.PoissonSystem(TURN, [1, 1]), [1, 0], 0.1, solver=jg.QLanczos(rtol=1e-12))


def test_new_tolerances_are_not_traced_again():
    def solve(rtol, inner):
        return jg.solve(OSCILLATOR, [1, 0], [0, 1], rtol=rtol, solver=jg.QLanczos(rtol=inner))

    solve(1e-6, 1e-7)
    with jax.no_tracing(True):
        solution = solve(1e-11, 1e-12)
        for rtol in 0.0, -1e-3, 2.0, np.nan, 1e-20:
            with pytest.raises(ValueError, match="`rtol`"):
                solve(rtol, 1e-12)
    assert error(solution.ys[-1], rotation(1)) < 1e-11


def test_host_arrays_pass_a_transfer_guard():
    arguments = OSCILLATOR, np.array([1.0, 0]), np.array([0, 1.0])
    jg.solve(*arguments)
    with jax.transfer_guard_host_to_device("disallow"):
        solution = jg.solve(*arguments)
    assert error(solution.ys, rotation(arguments[2])) < 1e-14


@pytest.mark.slow
def test_with_jit_disabled():
    with jax.disable_jit():
        solution = jg.solve(OSCILLATOR, [1, 0], [0, 0.01])
    assert error(solution.ys[-1], rotation(0.01)) < 1e-14


def test_the_type_of_a_step_is_no_reason_to_trace_again():
    system = jg.PoissonSystem(lambda y: TURN, [1, 1])
    steps = 0.1, np.float64(0.1), jnp.asarray(0.1), np.array(0.1), jnp.linspace(0, 1, 11)[1]
    jg.solve(system, [1, 0], [0, 1], dt=0.2, solver=jg.Picard())
    for dt in steps:
        with compilations() as compiled:
            assert jg.solve(system, [1, 0], [0, 1], dt=dt, solver=jg.Picard()).stats.steps == 10
        assert "jit(flat)" not in compiled


PUSHED = jg.PoissonSystem(TURN, [1, 1], G=[[0], [1]])
FORCED = jg.PoissonSystem.from_second_order([1], [1], B=[[1]])


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"system": TURN}, TypeError, "`system` must be a `PoissonSystem`"),
        ({"y0": [1, 0, 0]}, ValueError, "`y0` has 3 entries"),
        ({"y0": [[1, 0], [0, 1]]}, ValueError, "`y0`.*`solve_batch`"),
        ({"ts": [0, 1j]}, ValueError, "`ts` is complex"),
        ({"y0": [1, None]}, ValueError, "`y0` must hold real numbers"),
        ({"ts": 1.0}, ValueError, "`ts` must be a 1-D sequence"),
        ({"ts": []}, ValueError, "`ts` must be a 1-D sequence"),
        ({"ts": pd.date_range("2020", periods=2)}, ValueError, "`ts` must hold real numbers"),
        ({"dt": [0.1, 0.2]}, ValueError, "`dt` must be a single number"),
        ({"dt": 0.1, "rtol": 1e-6}, ValueError, "not both"),
        ({"order": 3}, ValueError, "`order` must be an even"),
        ({"solver": jg.Direct}, TypeError, "`solver` must be"),
        ({"system": BODY, "y0": SPIN, "solver": jg.Direct()}, ValueError, "needs a linear system"),
        (
            {"system": BODY, "y0": SPIN, "solver": jg.QLanczos()},
            ValueError,
            "needs a linear system",
        ),
        ({"inputs": jnp.sin}, ValueError, "no `G`"),
        ({"system": PUSHED, "inputs": [1, 2]}, TypeError, "`inputs` must be a function"),
        ({"system": PUSHED, "inputs": np.sin}, TypeError, "`jax.numpy`"),
        ({"system": PUSHED, "inputs": lambda t: 1 if t < 1 else 0}, TypeError, "`jnp.where`"),
        ({"system": PUSHED, "inputs": lambda t: [t, t]}, ValueError, "`inputs` gives 2 values"),
        ({"system": FORCED, "inputs": lambda t: [t, t]}, ValueError, "2 values, but `B`.*takes 1"),
        ({"system": jg.PoissonSystem(lambda y: np.eye(3), [1, 1])}, ValueError, "`J` has shape"),
        ({"system": jg.PoissonSystem(lambda y: 1j * TURN, [1, 1])}, ValueError, "`J.*complex"),
        ({"system": jg.PoissonSystem(TURN, jg.MatrixFree(jnp.sum))}, ValueError, "`Q` times a"),
    ],
)
def test_refusals(changes, kind, message):
    with pytest.raises(kind, match=message):
        jg.solve(**{"system": OSCILLATOR, "y0": [1, 0], "ts": [0, 1]} | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jg.QLanczos("taylor"), "`variant`"),
        (lambda: jg.QLanczos(max_iterations=0), "`max_iterations`"),
        (lambda: jg.BFGS(rtol=-1.0), "`rtol`"),
        (lambda: jg.BFGS(atol=np.nan), "`atol`"),
        (lambda: jg.Newton(jg.Picard()), "`inner`"),
        (lambda: jg.Newton(jg.QLanczos("exponential")), "`inner`"),
        (lambda: jg.iterates(OSCILLATOR, [1, 0], 0.1, count=0), "`count`"),
        (lambda: jg.iterates(OSCILLATOR, [1, 0], 0.1, count=2, solver=jg.Direct()), "no iterates"),
    ],
)
def test_invalid_solvers(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_direct_says_what_to_do_when_nothing_fits():
    system = jg.PoissonSystem(
        jg.MatrixFree(lambda v: jnp.roll(v, 1) - jnp.roll(v, -1)), np.ones(5000)
    )
    with pytest.raises(ValueError, match="cannot factorise.*`QLanczos"):
        jg.solve(system, np.ones(5000), [0, 1], solver=jg.Direct())


def test_output_larger_than_memory():
    family = Chain(500_000)
    values = family.values()
    with pytest.raises(ValueError, match="Save fewer times"):
        jg.solve(family.system(values), values["y0"], np.linspace(0, 1, 10**6))
    with pytest.raises(ValueError, match="Save fewer times"):
        jg.solve_batch(OSCILLATOR, np.ones((10**6, 2)), np.linspace(0, 1, 10**6))


def test_solution_prints_briefly():
    solution = jg.solve(OSCILLATOR, [1, 0], range(3), dt=1, order=2)
    for text in repr(solution), solution._repr_html_():
        assert "ok" in text and "2 steps" in text and "float64[3, 2]" in text
    assert len(repr(solution).splitlines()) < 8


def test_importing_changes_no_setting():
    script = "import jax; a = dict(jax.config.values); import jaxgauss; "
    script += "assert a.items() <= jax.config.values.items()"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
