"""Derivatives through events include their moving times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgauss as jg
from tests.events.models import OSCILLATOR, STEPS, ball, bounce
from tests.problems import cases
from tests.references import error

pytestmark = pytest.mark.slow
MODES = {"forward": jax.jacfwd, "reverse": jax.jacrev}
both, modes = (pytest.mark.parametrize(*x) for x in [("steps", cases(STEPS)), ("D", cases(MODES))])
POINT = jnp.array([2.0, 0.8, 0.1, 1.2, 0.05, 2.0])


def bounces(x, **steps):
    gravity, restitution, floor, height, start, t = x
    events = [bounce(restitution, floor, terminal=2), jg.Event(lambda t, y: y[1])]
    ts = jnp.array([start, 0.5, t, 9.0])
    solution = jg.solve(ball(gravity), jnp.array([height, 0]), ts, events=events, **steps)
    (landing, apex), (_, _, y, _) = solution.events, solution.ys
    ledger = solution.dissipated[2], solution.energy[2]
    return jnp.array([*landing.ts, *landing.ys[:, 1], apex.ts[0], apex.ys[0, 0], *y, *ledger])


def exact_bounces(x):
    g, e, floor, height, start, t = x
    fall = jnp.sqrt(2 * (height - floor) / g)
    v, first = g * fall, start + fall
    u, apex = t - first, (first + e * fall, floor + e**2 * (height - floor))
    y = floor + e * v * u - g * u**2 / 2, e * v - g * u
    ledger = (1 - e**2) * v**2 / 2, g * floor + (e * v) ** 2 / 2
    return jnp.array([first, first + 2 * e * fall, -v, -e * v, *apex, *y, *ledger])


@both
@modes
def test_first_derivatives_against_closed_forms(D, steps):
    assert error(D(lambda x: bounces(x, **steps))(POINT), D(exact_bounces)(POINT)) < 1e-13


@pytest.mark.parametrize("D", cases({"over reverse": jax.jacrev, "over forward": jax.jacfwd}))
def test_second_derivatives_against_closed_forms(D):
    def second(function):
        return jax.jacfwd(D(lambda x: function(POINT.at[:3].set(x))))(POINT[:3])

    assert error(second(lambda x: bounces(x, dt=0.3)), second(exact_bounces)) < 1e-13


@modes
def test_a_driven_impact_oscillator_against_differences(D):
    def outcome(x):
        V = jg.Timed(lambda t, q: 1 - jnp.cos(q[0]) - x[0] * jnp.sin(t) * q[0])
        system = jg.PoissonSystem.from_second_order([1.0], C=x[1:2], V=V)
        wall = jg.Event(
            lambda t, y: y[0] - x[2] * jnp.cos(t),
            reset=lambda t, y: jnp.array([y[0], -x[3] * y[1] - (1 + x[3]) * x[2] * jnp.sin(t)]),
        )
        solution = jg.solve(system, [1, 0], np.linspace(0, 8, 30), events=wall, rtol=1e-12)
        (event,) = solution.events
        ledger = solution.supplied[-1], solution.dissipated[-1]
        return jnp.array([*event.ts[:2], *event.ys[1], *solution.ys[20], *ledger])

    x, value = jnp.array([0.2, 0.1, 0.05, 0.85]), jax.jit(outcome)
    differences = [(value(x + h) - value(x - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert error(D(outcome)(x), np.transpose(differences)) < 1e-7


@modes
def test_a_kick_to_a_state_at_rest_is_resolved_for_its_derivative(D):
    def end(strength):
        kick = jg.Event(lambda t, y: t - 1, reset=lambda t, y: y + jnp.array([0, strength]))
        return jg.solve(OSCILLATOR, [0, 0], [0, 41], events=kick).ys[1]

    assert error(D(end)(0.0), [np.sin(40), np.cos(40)]) < 1e-7


@pytest.mark.parametrize("how", ["solve_batch", "vmap"])
def test_what_a_member_never_reached_does_not_poison_a_gradient(how):
    gravities, ts = jnp.array([2.0, 0.5, 0.01]), np.array([0, 0.5, 1.5, 3])

    def loss(x):
        # The reset has no value, and no derivative, while the ball is high.
        def reset(t, y):
            return jnp.array([y[0], -x[1] * y[1] * jnp.sqrt(1 - 4 * y[0])])

        events = [jg.Event(lambda t, y: y[0], reset=reset, terminal=2, max_count=10**4)]
        if how == "vmap":
            run = jax.vmap(lambda g: jg.solve(ball(g), [1, 0], ts, events=events))(x[0] * gravities)
        else:
            run = jg.solve_batch(ball, [1, 0], ts, params=x[0] * gravities, events=events)
        return jnp.nansum(run.events[0].ts) + jnp.nansum(run.energy**2)

    def exact(x):
        (a, b, c), e = x[0] * gravities, x[1]
        times = jnp.sqrt(2 / a) * (2 + 2 * e) + jnp.sqrt(2 / b)
        return times + a**2 * (2 + e**4) + b**2 * (3 + e**4) + 4 * c**2

    x = jnp.array([1.0, 0.8])
    found, expected = (jax.jit(jax.value_and_grad(f))(x) for f in (loss, exact))
    assert error(found[0], expected[0]) < 1e-13 and error(found[1], expected[1]) < 1e-12


def test_a_gradient_goes_back_over_more_passes_than_it_has_checkpoints():
    def last(restitution):
        return jg.solve(ball(), [1, 0], [0, 1e3], events=bounce(restitution, terminal=300))

    slope = jax.grad(lambda e: last(e).events[0].ts[-1])(0.999)
    k = np.arange(300)
    assert error(slope, 2 * np.sum(k * 0.999 ** (k - 1.0))) < 1e-11
