"""The `Fourier` operator: its products, its checks, and linear systems made of it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxgauss as jg

K = 2 * np.pi * np.fft.fftfreq(16, 0.5)
ODD = 1j * K * (np.arange(16) != 8)
BUMP = np.exp(np.cos(np.pi * np.arange(16) / 8))


def dense(symbol):
    units = np.eye(symbol.size).reshape(-1, *symbol.shape)
    return np.array([np.fft.ifftn(symbol * np.fft.fftn(x)).ravel() for x in units]).T


@pytest.mark.parametrize("shape", [(6,), (5,), (4, 3), (2, 3, 4)], ids=str)
def test_products_are_numpys(shape):
    rng = np.random.default_rng(len(shape))
    kernel, y, other = rng.normal(size=(3, *shape))
    mirrored = np.fft.fftn(kernel)
    for symbol, v in (mirrored, y), (mirrored, y + 1j * other), (1j * mirrored, y):
        expected = np.fft.ifftn(symbol * np.fft.fftn(v))
        found = jg.Fourier(symbol).mv(v)
        assert jnp.iscomplexobj(found) == (symbol is not mirrored or v is not y)
        np.testing.assert_allclose(found, expected, atol=1e-13)
    np.testing.assert_allclose(jg.Fourier(symbol).mv(y.ravel()), expected.ravel(), atol=1e-13)


def cubic(u):
    return jnp.sum(jnp.abs(u) ** 4)


FAULTS = {
    "not skew": ({"J": ODD + K**2}, "`J` is not skew"),
    "Nyquist": ({"J": 1j * K}, "`J` is not skew in the Nyquist mode"),
    "not Hermitian": ({"Q": K**2 + ODD}, "`Q` is not Hermitian"),
    "negative": ({"R": -(K**2)}, "`R` is negative"),
    "infinite": ({"Q": np.where(K == 0, np.inf, K**2)}, "`Q` contains NaN or infinity"),
}


def faulty(symbols):
    operators = {name: jg.Fourier(x) for name, x in ({"J": ODD, "Q": K**2} | symbols).items()}
    return jg.solve(jg.PoissonSystem(**operators, H=cubic), BUMP, [0, 0.1], dt=0.1, order=2).ys


@pytest.mark.parametrize("fault", FAULTS)
def test_wrong_symbols_are_named(fault):
    symbols, message = FAULTS[fault]
    with pytest.raises(ValueError, match=message):
        faulty(symbols)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [*FAULTS, "complex"])
def test_wrong_symbols_are_named_when_traced(fault):
    symbols, message = FAULTS.get(fault, ({"J": np.full(16, -1j)}, "give a complex `y0`"))
    with pytest.raises(Exception, match=message):
        jax.block_until_ready(jax.jit(faulty)(symbols))


def test_wrong_shapes_and_masses_are_named():
    with pytest.raises(ValueError, match="one to three dimensions"):
        jg.Fourier(1.0)
    with pytest.raises(ValueError, match="or that flattened"):
        jg.Fourier(K).mv(np.ones(15))
    with pytest.raises(ValueError, match="`M` must be positive"):
        jg.PoissonSystem.from_second_order(jg.Fourier(K**2), jg.Fourier(K**2))
    with pytest.raises(ValueError, match="must be real"):
        jg.PoissonSystem.from_second_order(np.ones(16), jg.Fourier(K))
    with pytest.raises(ValueError, match="grid's shape"):
        jg.models.nonlinear_schroedinger(16, 8, potential=np.ones(15))
    with pytest.raises(ValueError, match="`points` must be a positive integer"):
        jg.models.korteweg_de_vries((4, 4), 8)


def test_a_system_pickles():
    system = jg.models.nonlinear_schroedinger(16, 8)
    found = pickle.loads(pickle.dumps(system)).vector_field(BUMP)
    expected = -1j * (dense(K**2 / 2) @ BUMP - BUMP**3)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"dt": 0.02, "order": 10}], ids=str)
@pytest.mark.parametrize("kind", ["advection", "diffusion", "quantum", "string"])
def test_linear_systems(kind, options):
    y0, ones, zero = BUMP, np.ones(16), np.zeros((16, 16))
    if kind == "advection":
        system, A = jg.PoissonSystem(jg.Fourier(ODD), ones), dense(ODD)
    elif kind == "diffusion":
        system, A = jg.PoissonSystem(jg.Fourier(ODD), ones, jg.Fourier(K**2)), dense(ODD - K**2)
    elif kind == "quantum":
        system, A = jg.PoissonSystem(-1j * ones, jg.Fourier(K**2)), dense(-1j * K**2)
    else:
        M, C, y0 = 1 + K**2 / 9, K**2 / 50, np.append(BUMP, BUMP[::-1])
        system = jg.PoissonSystem.from_second_order(*map(jg.Fourier, (M, K**2, C)))
        A = np.block([[zero, dense(1 / M)], [-dense(K**2), -dense(C / M)]])
        np.testing.assert_allclose(system.M.symbol, M)
    found = jg.solve(system, y0, [0, 1], **options)
    assert jnp.iscomplexobj(found.ys) == (kind == "quantum")
    np.testing.assert_allclose(found.ys[1], scipy.linalg.expm(A) @ y0, atol=1e-8)
