"""A general H in every entry point, with every solver, and in every form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipk, expit

import jaxgauss as jg
from jaxgauss import models
from tests.energies.family import TS, Oscillator, error, imbalance, reference

FIXED = {"dt": 0.125, "order": 8, "solver": jg.Picard()}
MODEL, Y0, slow = Oscillator(), np.array([1.5, 0.3]), pytest.mark.slow


@pytest.mark.parametrize("options", [FIXED, pytest.param({}, marks=slow)])
def test_a_batch_of_unlike_members(options):
    y0s = np.array([Y0, 1e-7 * Y0, 0 * Y0, -Y0, [np.nan, 0]])
    quartics, constants = np.array([0.5, 1, 1, 0, 1]), np.array([0, 0, 0, 1e5, 0])
    solution = jg.solve_batch(
        lambda x: Oscillator(quartic=x[0], constant=x[1]).system(),
        y0s,
        TS,
        params=(quartics, constants),
        throw=False,
        **options,
    )
    assert solution.ok.tolist() == [True] * 4 + [False] and not np.any(solution.ys[2])
    for i in 0, 1, 3:
        model = Oscillator(quartic=quartics[i])
        assert error(solution.ys[i], reference(model.field, y0s[i])) < 2e-9
        assert model.drift(solution.ys[i]) < 1e-14 * (1 + constants[i])


def test_step_in_a_scan():
    def advance(y, _):
        y, info = jg.step(MODEL.system(), y, 0.01, solver=jg.Picard())
        return y, (y, info.ok)

    ys, ok = jax.lax.scan(advance, Y0, length=1000)[1]
    assert ok.all() and MODEL.drift(ys) < 1e-13
    assert error(ys[99::100], reference(MODEL.field, Y0)[1:]) < 1e-8


@slow
@pytest.mark.parametrize(
    "options", [{}, {"dt": 0.05, "order": 6}, {"dt": 0.05, "order": 6, "solver": jg.Newton()}]
)
def test_stiff_damping(options):
    """A light mass creeps through a thick fluid, a million times slower than it relaxes."""

    def field(t, y):
        return [y[1], -y[0] - 1e6 * y[0] ** 3 - 1e6 * y[1]]

    y0 = np.array([1, -1 - 1e-6 - 3e-6])
    solution = jg.solve(models.duffing(1, 1e6, 1e6), y0, TS, **options)
    exact = reference(field, y0, method="Radau", rtol=1e-11, atol=1e-13)
    assert error(solution.ys[:, 0], exact[:, 0]) < 1e-7
    assert imbalance(solution) < 1e-14 and solution.stats.steps < 1000


@slow
def test_steps_over_a_stiff_spring():
    """A pendulum on a spring whose period is a sixteenth of the step."""

    def potential(q):
        return 1e8 * (jnp.sqrt(q @ q) - 1) ** 2 / 2 + q[1]

    system = jg.PoissonSystem.from_second_order(np.ones(2), V=potential)
    y0 = np.array([np.sin(1), -np.cos(1), 0, 0])
    solution = jg.solve(system, y0, TS / 5, dt=0.01, order=8)
    angle = reference(Oscillator(quartic=0).field, [1.0, 0], TS / 5)[:, 0]
    assert error(solution.ys[:, 0], np.sin(angle)) < 1e-5
    assert np.ptp(solution.energy) < 1e-13


@slow
def test_large_and_matrix_free():
    """A Korteweg–de Vries lattice, whose J is a central difference."""
    size = 5000

    def difference(v, xp=jnp):
        return xp.roll(v, -1) - xp.roll(v, 1)

    system = jg.PoissonSystem(jg.MatrixFree(difference), H=lambda y: jnp.sum(y**2 / 2 + y**3 / 6))
    y0 = np.random.default_rng(0).normal(size=size) / 4
    solution = jg.solve(system, y0, TS / 5)
    assert (
        error(solution.ys, reference(lambda t, y: difference(y + y**2 / 2, np), y0, TS / 5)) < 1e-9
    )
    assert imbalance(solution) < 1e-14


@slow
def test_a_structure_that_depends_on_the_state():
    """Lotka–Volterra, where H is defined only for positive states."""
    system = jg.PoissonSystem(
        lambda y: y[0] * y[1] * jnp.array([[0, -1], [1, 0]]), H=lambda y: jnp.sum(y - jnp.log(y))
    )
    ys = np.asarray(jg.solve(system, [4.0, 0.5], TS, **FIXED).ys)
    exact = reference(lambda t, y: [y[0] * (1 - y[1]), y[1] * (y[0] - 1)], [4.0, 0.5])
    assert error(ys, exact) < 1e-9 and np.ptp(np.sum(ys - np.log(ys), axis=1)) < 1e-14


@slow
def test_damping_that_depends_on_the_velocity():
    system = jg.PoissonSystem.from_second_order(
        [2.0], V=lambda q: q[0] ** 4 / 4, C=lambda q, v: 0.3 * v**2 + q**2 / 10
    )

    def field(t, y):
        q, v = y[0], y[1] / 2
        return [v, -(q**3) - (0.3 * v**2 + q**2 / 10) * v]

    solution = jg.solve(system, Y0, TS, **FIXED)
    assert error(solution.ys, reference(field, Y0)) < 1e-10 and imbalance(solution) < 1e-14


@slow
def test_a_network_as_the_energy():
    network = eqx.nn.MLP(2, "scalar", 8, 1, jax.nn.softplus, key=jax.random.key(0))
    (W, b), w = (
        (np.asarray(x) for x in jax.tree.leaves(network.layers[0])),
        network.layers[1].weight,
    )
    J = np.array([[0, 1.0], [-1, 0]])

    def end(network):
        solution = jg.solve(jg.PoissonSystem(J, H=network), Y0, TS, **FIXED)
        return solution.ys[-1, 0], solution

    def exact(w):
        return reference(lambda t, y: J @ W.T @ (np.ravel(w) * expit(W @ y + b)), Y0)

    gradient, solution = eqx.filter_grad(end, has_aux=True)(network)
    assert error(solution.ys, exact(w)) < 1e-11 and imbalance(solution) < 1e-14
    # Scaling the last layer scales time.
    rate = (exact(1.0001 * w) - exact(0.9999 * w))[-1, 0] / 2e-4
    assert np.vdot(gradient.layers[1].weight, w) == pytest.approx(rate, rel=1e-6)


@slow
def test_diffrax_and_its_events():
    diffrax, optimistix = pytest.importorskip("diffrax"), pytest.importorskip("optimistix")
    from jaxgauss.diffrax import Gauss, PoissonTerm

    model = Oscillator(quartic=0.0)
    solution = diffrax.diffeqsolve(
        PoissonTerm(model.system()),
        Gauss(solver=jg.Picard()),
        0,
        10,
        0.1,
        jnp.array([2.0, 0]),
        saveat=diffrax.SaveAt(steps=True),
        stepsize_controller=diffrax.PIDController(1e-10, 1e-10),
        event=diffrax.Event(lambda t, y, args, **_: y[0], optimistix.Newton(1e-12, 1e-12)),
        max_steps=256,
    )
    count = np.isfinite(solution.ts).sum()
    assert solution.ts[count - 1] == pytest.approx(ellipk(np.sin(1) ** 2), abs=1e-7)
    assert count > 4 and model.drift(solution.ys[: count - 1]) < 1e-14


@pytest.mark.parametrize(
    "solver",
    [jg.QLanczos(), jg.Direct(), jg.FixedPoint(), jg.BFGS(), jg.Broyden(), jg.Newton(rtol=1e-3)],
    ids=lambda solver: type(solver).__name__,
)
def test_solvers_say_that_they_need_a_quadratic_energy(solver):
    with pytest.raises(ValueError, match="needs? a quadratic energy"):
        jg.solve(MODEL.system(), Y0, TS, dt=0.1, solver=solver)


def test_iterates_need_a_quadratic_energy():
    with pytest.raises(ValueError, match="needs a quadratic energy"):
        jg.iterates(MODEL.system(), Y0, 0.1, count=3)


@pytest.mark.parametrize(
    ("H", "y0", "message"),
    [
        (lambda y: y**2, Y0, "must return one real number"),
        (lambda y: np.sum(np.cos(y)), Y0, "`H` cannot be traced.*jax.numpy"),
        (lambda t, y: t * y @ y, Y0, "Timed"),
        (lambda y: y @ y, 1j * Y0, "must return one real number"),
    ],
)
def test_a_bad_energy_is_named(H, y0, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.solve(jg.PoissonSystem([[0, 1], [-1, 0]], H=H), y0, TS)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"V": lambda t, q: t * q @ q}, "`M` or `V` cannot.*Timed.lambda t, q:"),
        ({"V": lambda t, q: t * q @ q, "C": lambda q, v: v**2}, "`M` or `V` cannot"),
        ({"V": jg.Timed(lambda q: q @ q)}, "its arguments are .t, q.\\.$"),
        ({"V": lambda q: q @ q, "C": lambda v: v**2}, "`C` cannot.*arguments .q, v"),
    ],
)
def test_a_function_is_named_as_the_user_wrote_it(terms, message):
    with pytest.raises(TypeError, match=message):
        jg.solve(jg.PoissonSystem.from_second_order([1.0], **terms), [1, 0], TS)


@pytest.mark.slow
def test_no_step_of_a_network_fails_by_rounding():
    """In so many steps, some defects lie within a rounding error of their bound."""
    network = eqx.nn.MLP(2, "scalar", 16, 1, jnp.tanh, key=jax.random.key(0))
    system = jg.PoissonSystem([[0, 1], [-1, 0]], H=jax.tree.map(_enlarged, network))
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (256, 2))
    found = jg.solve_batch(system, starts, [0, 100], dt=0.25, order=4, solver=jg.Picard())
    np.testing.assert_allclose(found.energy[:, 1], found.energy[:, 0], atol=1e-12, rtol=0)


def _enlarged(leaf):
    return 2 * leaf if eqx.is_array(leaf) else leaf
