"""Bounds on the work of a solve, Ctrl-C, and batches on several threads."""

import os
import signal
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipj

import jaxgauss as jg
from jaxgauss.api import batch

BODY, SPIN = jg.models.rigid_body([2, 1, 2 / 3]), [3.0, 3, 2]


@pytest.mark.slow
def test_a_member_past_max_steps_fails_alone():
    def loss(cubics, linear):
        def one(cubic):
            system = jg.models.duffing(linear, cubic)
            return jg.solve(
                system, [1, 0], [0, 2, 5], max_steps=60, throw=False, solver=jg.Picard()
            )

        found = jax.vmap(one)(cubics)
        return jnp.sum(jnp.where(found.ok, found.ys[:, -1, 0], 0)), found

    def exact(linear):
        return ellipj(5 * np.sqrt(linear + 0.5), 0.25 / (linear + 0.5))[1]

    slopes = jax.jit(jax.value_and_grad(loss, (0, 1), has_aux=True))
    (value, found), (own, shared) = slopes(jnp.array([0.5, 1e10]), 1.0)
    assert found.status.tolist() == [jg.Status.OK, jg.Status.TOO_MANY_STEPS]
    assert "max_steps" in found.message and found.stats.steps[1] <= 60
    assert value == pytest.approx(exact(1.0), abs=1e-8) and np.isfinite(own).all()
    assert shared == pytest.approx((exact(1 + 1e-5) - exact(1 - 1e-5)) / 2e-5, rel=1e-6)


@pytest.mark.slow
def test_max_steps_counts_fixed_steps_and_bases():
    assert jg.solve(BODY, SPIN, [0, 1], dt=0.1, max_steps=10).ok
    with pytest.raises(jg.SolveError, match="max_steps"):
        jg.solve(BODY, SPIN, [0, 1], dt=0.1, max_steps=9)
    chain, y0 = jg.models.mass_spring_chain(np.ones(200), 1.0), np.arange(400) % 3
    with pytest.raises(jg.SolveError, match="max_steps"):
        jg.solve(chain, y0, [0, 1e4], max_steps=3)


def test_max_dt_caps_every_step():
    assert jg.solve(BODY, SPIN, [0, 1], max_dt=0.01).stats.steps in (100, 101)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_steps": 0}, "`max_steps` must be a whole number"),
        ({"max_steps": 2.5}, "`max_steps` must be a whole number"),
        ({"max_dt": 0.0}, "`max_dt` must be positive"),
        ({"max_dt": np.nan}, "`max_dt` must be positive"),
        ({"max_dt": 0.1, "dt": 0.1}, "Give only one"),
    ],
)
def test_bad_limits_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jg.solve(BODY, SPIN, [0, 1], **options)


@pytest.mark.quick
@pytest.mark.skipif(jax.default_backend() != "cpu" or os.name != "posix", reason="Needs signals.")
def test_ctrl_c_ends_the_program(monkeypatch):
    module, results = sys.modules[jg.solve.__module__], []
    solve, expected = module._solve, jg.solve(BODY, SPIN, [0.0, 1]).ys
    timer = threading.Timer(0.1, signal.pthread_kill, (threading.get_ident(), signal.SIGINT))

    def interrupted(*arguments):
        results.append(solve(*arguments))
        timer.start()
        return results[-1]

    # A process that a shell has put in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(module, "_solve", interrupted)
            jg.solve(BODY, SPIN, [0.0, 3e6])
    finally:
        signal.signal(signal.SIGINT, handler)
    assert results[0][0].status == jg.Status.TOO_MANY_STEPS
    np.testing.assert_array_equal(jg.solve(BODY, SPIN, [0.0, 1]).ys, expected)


def test_a_plain_batch_is_split_over_the_cores(monkeypatch):
    threads, solve = set(), batch._solve_batch

    def watched(*arguments):
        threads.add(threading.get_ident())
        return solve(*arguments)

    monkeypatch.setattr(batch, "core_count", lambda: 3)
    monkeypatch.setattr(batch, "_solve_batch", watched)
    y0s = np.c_[np.linspace(0.1, 2, 200), np.zeros(200)]
    found = jg.solve_batch(jg.models.duffing(1, 1), y0s, [0, 3], solver=jg.Picard())
    rate = 1 + y0s[:, 0] ** 2
    exact = y0s[:, 0] * ellipj(3 * np.sqrt(rate), y0s[:, 0] ** 2 / (2 * rate))[1]
    assert len(threads) > 1 and np.abs(found.ys[:, -1, 0] - exact).max() < 2e-8
    y0s[150] = np.nan
    with pytest.raises(ValueError, match="Member 150 of the batch"):
        jg.solve_batch(jg.models.duffing(1, 1), y0s, [0, 3], solver=jg.Picard())
