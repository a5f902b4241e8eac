"""Models as users write them: branches, complex constants, random keys, changing globals."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxgauss as jg

ROTATION = np.array([[0.0, 1], [-1, 0]])
SWEEPS = {"dt": 0.05, "order": 8, "solver": jg.Picard()}


def test_an_energy_may_print(capsys):
    def V(q):
        jax.debug.print("at {}", q[0])
        return q[0] ** 2 / 2

    solution = jg.solve(jg.PoissonSystem.from_second_order([1.0], V=V), [1, 0], [0, 1])
    assert solution.ys[-1, 0] == pytest.approx(np.cos(1))
    jax.effects_barrier()
    assert "at 1.0" in capsys.readouterr().out


def test_adaptive_steps_control_coordinates_without_energy():
    def unicycle(y):
        c, s = jnp.cos(y[2]), jnp.sin(y[2])
        upper = jnp.zeros((5, 5)).at[:2, 3].set(jnp.stack([c, s])).at[2, 4].set(1)
        return upper - upper.T

    sol = jg.solve(jg.PoissonSystem(unicycle, [0, 0, 0, 1, 1]), [0, 0, 0, 1, 1], [0, 50])
    np.testing.assert_allclose(sol.ys[-1, :2], [np.sin(50), 1 - np.cos(50)], atol=1e-7)


def test_a_one_sided_damper():
    system = jg.PoissonSystem(
        ROTATION, [1, 1], lambda y: jnp.array([0, jnp.where(y[1] < 0, 0.5, 0.0)])
    )
    exact = solve_ivp(
        lambda t, y: [y[1], -y[0] - 0.5 * min(y[1], 0)], (0, 3), [1, 0], rtol=1e-12, atol=1e-12
    )
    np.testing.assert_allclose(
        jg.solve(system, [1, 0], [0, 3], **SWEEPS).ys[-1], exact.y[:, -1], atol=1e-9
    )


@pytest.mark.slow
def test_gradient_through_a_complex_constant():
    x = np.arange(16) * np.pi / 8

    def advected(speed):
        symbol = 1j * speed * np.append(np.arange(8), 0)
        J = jg.MatrixFree(lambda v: jnp.fft.irfft(symbol * jnp.fft.rfft(v), 16))
        return jg.solve(jg.PoissonSystem(J, np.ones(16)), np.sin(x), [0, 1], **SWEEPS).ys[-1, 0]

    assert jax.grad(advected)(0.7) == pytest.approx(np.cos(0.7), rel=1e-10)


def test_an_input_may_close_over_a_random_key():
    key = jax.random.key(0)
    system = jg.PoissonSystem(np.zeros((1, 1)), [1], G=[[1]])
    sol = jg.solve(system, [0], [0, 2], inputs=lambda t: jax.random.normal(key), **SWEEPS)
    assert sol.ys[-1, 0] == pytest.approx(2 * float(jax.random.normal(key)), rel=1e-13)


@pytest.mark.slow
def test_second_derivative_of_steps_in_a_scan():
    def position(frequency):
        system = jg.PoissonSystem(frequency * ROTATION, [1, 1])

        def advance(y, _):
            return jg.step(system, y, 0.1, order=2, solver=jg.Picard())[0], None

        return jax.lax.scan(advance, jnp.array([1.0, 0]), length=3)[0][0]

    exact = jax.hessian(lambda frequency: jnp.cos(6 * jnp.arctan(0.05 * frequency)))(2.0)
    assert jax.jit(jax.hessian(position))(2.0) == pytest.approx(float(exact), rel=1e-11)


@pytest.mark.slow
def test_gradient_where_the_model_is_not_smooth_at_the_origin():
    @jax.jit
    def total(drag):
        system = jg.PoissonSystem(
            ROTATION, [1, 1], lambda y: drag * jnp.linalg.norm(y) * jnp.ones(2)
        )
        options = {"order": 6, "rtol": 1e-7, "solver": jg.Picard()}
        return jg.solve_batch(system, [[1, 0], [5, 0]], [0, 3], **options).ys[:, -1, 0].sum()

    def exact(drag):
        return jnp.cos(3.0) * sum(radius / (1 + 3 * drag * radius) for radius in (1, 5))

    assert jax.grad(total)(0.2) == pytest.approx(float(jax.grad(exact)(0.2)), rel=1e-5)


@pytest.mark.slow
def test_gradient_in_an_amplitude_of_zero():
    system = jg.PoissonSystem(ROTATION, [1, 1], G=[[0], [1]])

    def position(amplitude):
        return jg.solve(system, [0, 0], [0, 10], inputs=lambda t: amplitude * jnp.sin(300 * t)).ys[
            -1, 0
        ]

    exact = (300 * np.sin(10) - np.sin(3000)) / (300**2 - 1)
    assert jax.grad(position)(0.0) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("wrap", [lambda f: f, functools.partial], ids=["function", "partial"])
def test_changed_parameters_are_not_stale(wrap):
    rate, table, settings = 1.0, {"rate": 1.0}, types.SimpleNamespace(rate=1.0)
    J = wrap(lambda y: rate * table["rate"] * settings.rate * ROTATION)

    def angle():
        y = jg.iterates(
            jg.PoissonSystem(J, [1, 1]), [1, 0], 0.01, count=9, solver=jg.Picard()
        ).states[-1]
        return round(float(np.arctan2(-y[1], y[0])), 6)

    angles = [angle()]
    rate = 2.0
    angles.append(angle())
    table["rate"] = 2.0
    angles.append(angle())
    settings.rate = 2.0
    assert [*angles, angle()] == [0.01, 0.02, 0.04, 0.08]


@pytest.mark.slow
def test_second_derivative_of_a_squared_loss_over_a_batch():
    def loss(frequency):
        system = jg.PoissonSystem(lambda y: frequency * ROTATION, [1, 1])
        return jnp.sum(jg.solve_batch(system, [[1, 0], [2, 0]], [0, 1], **SWEEPS).ys[:, -1, 0] ** 2)

    assert jax.jit(jax.hessian(loss))(0.7) == pytest.approx(-10 * np.cos(1.4), rel=1e-10)


def test_clock_times_that_single_precision_cannot_hold_are_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="Subtract `ts.0.`"):
        jg.solve(jg.PoissonSystem(ROTATION, [1, 1]), [1, 0], 1.7e9 + np.linspace(0, 10, 60))


def _on_host(function, z):
    return jax.pure_callback(
        function, jax.ShapeDtypeStruct(z.shape, z.dtype), z, vmap_method="expand_dims"
    )


GAINS = np.ones(1)
REVERSE_RULES = {
    "plain": (jnp.sin, jnp.cos),
    "constants": (lambda z: jnp.sum(GAINS * jnp.sin(z)), jnp.cos),
    "callback": (lambda z: _on_host(np.sin, z), lambda z: _on_host(np.cos, z)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule",
    [x if x == "constants" else pytest.param(x, marks=pytest.mark.slow) for x in REVERSE_RULES],
)
def test_a_function_with_only_a_reverse_rule(rule):
    """The radius is constant, so the rate of turning is too."""
    value, slope = REVERSE_RULES[rule]
    sine = jax.custom_vjp(value)
    scale = (lambda c: _on_host(np.array, c)) if rule == "callback" else lambda c: c
    sine.defvjp(lambda z: (sine(z), z), lambda z, cotangent: (scale(cotangent) * slope(z),))

    def position(k):
        system = jg.PoissonSystem(
            lambda y: sine(k * y @ y) * np.array([[0, 1], [-1, 0]]), np.ones(2)
        )
        return jg.solve(system, [1.0, 0], [0, 1]).ys[-1, 0]

    exact = np.cos(np.sin(0.7)), -np.sin(np.sin(0.7)) * np.cos(0.7)
    np.testing.assert_allclose(jax.value_and_grad(position)(0.7), exact, rtol=1e-8)
