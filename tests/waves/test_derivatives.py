"""Derivatives of waves, against a closed form and against plain Runge–Kutta steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgauss as jg
from benchmarks.waves import grid

pytestmark = pytest.mark.slow
X, K = grid(64, 16)
POINT = {
    "coupling": -1.0,
    "symbol": K**2 / 2,
    "damping": np.full(64, 0.01),
    "potential": np.cos(np.pi * X / 8),
    "u0": 1 / np.cosh(2 * X),
}


def by_gauss(p, options):
    def rest(u):
        density = u.real**2 + u.imag**2
        return jnp.sum(density * (p["potential"] / 2 + p["coupling"] * density / 4))

    system = jg.PoissonSystem(-1j * jnp.ones(64), jg.Fourier(p["symbol"]), p["damping"], H=rest)
    return jg.solve(system, p["u0"] + 0j, [0, 1], **options).ys[1]


def by_runge_kutta(p, options):
    def slope(u):
        local = p["potential"] + p["coupling"] * (u.real**2 + u.imag**2)
        return (
            (-1j - p["damping"]) * (jnp.fft.ifft(p["symbol"] * jnp.fft.fft(u)) + local * u) / 4000
        )

    def step(u, _):
        a = slope(u)
        b = slope(u + a / 2)
        c = slope(u + b / 2)
        return u + (a + 2 * b + 2 * c + slope(u + c)) / 6, None

    return jax.lax.scan(step, p["u0"] + 0j, length=4000)[0]


def compare(transform, names, options, tolerance):
    """The loss reads one point, so its adjoint holds every mode."""
    found, expected = (
        transform(lambda p, f=f: f(POINT | p, options)[30].real)({k: POINT[k] for k in names})
        for f in (by_gauss, by_runge_kutta)
    )
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance * np.abs(b).max(), rtol=0)


@pytest.mark.parametrize("names", [["coupling"], ["symbol"], list(POINT)], ids=str)
def test_gradients(names):
    compare(jax.grad, names, {}, 1e-6)


def test_gradient_at_fixed_steps():
    compare(jax.grad, POINT, {"dt": 0.02, "order": 12}, 1e-6)


def test_forward_mode():
    compare(jax.jacfwd, ["coupling", "damping"], {}, 1e-6)


def test_second_derivatives():
    def transform(f):
        def curvature(p):
            direction = jax.tree.map(
                lambda x: np.cos(np.arange(np.size(x))).reshape(np.shape(x)), p
            )
            return jax.jvp(jax.grad(f), (p,), (direction,))[1]

        return curvature

    compare(transform, ["coupling", "damping"], {}, 1e-5)


def test_the_jacobian_at_rest_is_the_propagator():
    system = jg.models.nonlinear_schroedinger(64, 16)
    found = jax.grad(lambda u: jg.solve(system, u, [0, 1]).ys[1, 0].real)(np.zeros(64))
    np.testing.assert_allclose(found, np.fft.ifft(np.exp(-0.5j * K**2)).real, atol=1e-7)


def test_fit_recovers_the_coefficients_of_kdv():
    x, ts = grid(256, 40)[0], np.linspace(0, 0.5, 6)
    data = 2 / np.cosh(x - 4 * ts[:, None]) ** 2
    found = jg.fit(
        lambda p: jg.models.korteweg_de_vries(256, 40, *p),
        jnp.array([5.0, 1.2]),
        ts,
        data,
        y0=data[0],
    )
    np.testing.assert_allclose(found.params, [6, 1], rtol=1e-5)


def test_a_smooth_loss_spares_the_gradient_in_y0_the_shortest_waves():
    """Resolving those of this grid would take over 5,000 steps."""
    x, system = grid(4096, 60)[0], jg.models.nonlinear_schroedinger(4096, 60)

    def loss(height):
        found = jg.solve(system, height / np.cosh(x), [0, 2], rtol=1e-7, max_steps=500)
        return jnp.sum(jnp.abs(found.ys[1]) ** 4)

    assert float(jax.grad(loss)(1.2)) == pytest.approx(float(jax.jacfwd(loss)(1.2)), rel=1e-5)
