"""The hard inputs that reach `step` and `iterates` by paths of their own."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgauss as jg
from tests.problems import INERTIA, OSCILLATOR, SPIN
from tests.references import error

BODY = jg.models.rigid_body(INERTIA)


def test_round_off_within_the_last_allowed_sweep_is_convergence():
    free, info = jg.step(BODY, SPIN, 0.1, solver=jg.Picard())
    capped = jg.Picard(max_iterations=16)
    y1, capped_info = jg.step(BODY, SPIN, 0.1, solver=capped)
    assert info.iterations > 16 and capped_info.ok
    assert error(y1, free) < 1e-15


def test_info_is_five_items_with_or_without_work():
    pushed = jg.PoissonSystem.from_second_order([1.0], B=[1.0])

    def advance(y, _):
        return jg.step(pushed, y, 1.0, inputs=1.0)

    _, infos = jax.lax.scan(advance, jnp.zeros(2), length=2)
    for info in infos, pickle.loads(pickle.dumps(infos)), infos._replace(matvecs=0):
        ok, _, _, _, dissipated = info
        assert ok.all() and info[-1] is dissipated and error(info.supplied, [0.5, 1.5]) < 1e-14
    _, free = jax.vmap(lambda y: jg.step(pushed, y, 1.0))(jnp.eye(2))
    assert free.supplied is None and len(jax.tree.leaves(free)) == 5
    assert jax.tree.structure(free) == jax.tree.structure(jg.StepInfo(*free))


def test_newton_stops_at_round_off():
    _, info = jg.step(BODY, SPIN, 0.1, solver=jg.Newton())
    assert info.ok and info.iterations <= 4


def test_a_structure_that_is_skew_only_at_the_start_is_refused():
    system = jg.PoissonSystem(lambda y: jnp.array([[y[0] - 1, 1], [-1, y[0] - 1]]), [1, 1])
    with pytest.raises(ValueError, match="`J` must be skew"):
        jg.step(system, [1, 0], 0.5, solver=jg.Picard())


def test_a_bad_member_leaves_the_others_alone():
    states = np.array([SPIN, [np.nan, 1, 1], [0, 0, 0]])
    ys, info = jax.vmap(lambda y: jg.step(BODY, y, 0.1, solver=jg.Picard()))(states)
    assert info.ok.tolist() == [True, False, True] and not ys[2].any()
    assert error(ys[0], jg.step(BODY, SPIN, 0.1, solver=jg.Picard())[0]) < 1e-15


def test_new_values_are_not_traced_again():
    jg.step(BODY, SPIN, 0.1, solver=jg.Picard())
    other = jg.models.rigid_body([1, 2, 3])
    with jax.no_tracing(True):
        y1, _ = jg.step(other, [0, 2, 0], -0.3, solver=jg.Picard())
    assert y1.tolist() == [0, 2, 0]


@pytest.mark.parametrize("solver", [jg.QLanczos(), jg.Picard()], ids=["QLanczos", "Picard"])
def test_residuals_follow_the_units(solver):
    def first_residual(size):
        return jg.iterates(OSCILLATOR, [size, 0], 0.5, count=1, solver=solver).residuals[0] / size

    for size in 1e-200, 1e200:
        assert abs(first_residual(size) / first_residual(1.0) - 1) < 1e-13
