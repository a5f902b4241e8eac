"""`force`, `B(q)`, inputs of a single step, and bodies with no mass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxgauss as jg
from tests.compiling import compilations
from tests.references import error

slow = pytest.mark.slow
second_order = jg.PoissonSystem.from_second_order
TS, TURN = np.linspace(0, 3, 4), np.array([[0.0, 1], [-1, 0]])
STEPS = pytest.mark.parametrize(
    "options", [{}, {"dt": 0.05, "order": 8}], ids=["adaptive", "fixed"]
)


def reference(slope, y0, ts=TS):
    return solve_ivp(slope, ts[[0, -1]], y0, "DOP853", ts, rtol=1e-13, atol=1e-13).y.T


def defect(solution):
    gain = solution.energy - solution.energy[..., :1]
    scale = max(np.max(np.abs(x)) for x in (solution.energy, solution.supplied))
    return np.max(np.abs(gain - solution.supplied + solution.dissipated)) / scale


def van_der_pol(t, q, v):
    return (1 - q**2) * v + jnp.sin(2 * t)


FORMS = {
    "matrices": lambda: second_order([2.0], [3.0], [0.1], force=van_der_pol),
    "potential": lambda: second_order(2.0, C=[0.1], V=lambda q: 1.5 * q @ q, force=van_der_pol),
    "hamiltonian": lambda: jg.PoissonSystem.from_hamiltonian(
        lambda q, p: p @ p / 4 + 1.5 * q @ q, [0.1], force=van_der_pol
    ),
    "bare": lambda: jg.PoissonSystem(
        TURN, [3, 0.5], [0, 0.1], force=lambda t, y: [0, van_der_pol(t, y[0], y[1] / 2)]
    ),
}


@slow
@STEPS
@pytest.mark.parametrize("form", FORMS)
def test_against_scipy_with_its_work(form, options):
    def slope(t, y):
        q, v = y[0], y[1] / 2
        force = (1 - q**2) * v + np.sin(2 * t)
        return v, force - 3 * q - 0.1 * v, force * v

    system, expected = FORMS[form](), reference(slope, [1, 0, 0])
    solution = jg.solve(system, [1, 0], TS, **options)
    assert error(solution.ys, expected[:, :2]) < 1e-8
    assert error(solution.supplied, expected[:, 2]) < 1e-8 and defect(solution) < 1e-14
    assert not system.is_linear and (system.mechanics() is None) == (form == "bare")
    assert error(system.vector_field([1, 2], t=0.3), slope(0.3, [1, 2])[:2]) < 1e-15


@slow
@STEPS
@pytest.mark.parametrize("is_sampled", [False, True])
def test_beside_inputs_through_a_function_b(is_sampled, options):
    inputs = jg.sampled([0, 3], [0, 3]) if is_sampled else lambda t: t
    system = second_order(
        [1.0, 2], [1.0, 1], B=lambda q: jnp.cos(q[::-1]), force=lambda t, q, v: -(v**3)
    )

    def slope(t, y):
        q, v = y[:2], y[2:] / [1, 2]
        return np.append(v, np.cos(q[::-1]) * t - q - v**3)

    solution = jg.solve(system, [1, 0, 0, 1], TS, inputs=inputs, **options)
    assert error(solution.ys, reference(slope, [1, 0, 0, 1])) < 1e-8 and defect(solution) < 1e-14


@slow
def test_jumps_pulses_and_signals():
    def end(force, **options):
        solution = jg.solve(second_order([1.0], force=force), [0, 0], [0, 3], **options)
        assert defect(solution) < 1e-14
        return solution.ys[-1]

    assert error(end(lambda t, q, v: jnp.where(t > 1.3, 1.0, 0)), [1.7**2 / 2, 1.7]) < 1e-8
    pulse = end(lambda t, q, v: jnp.exp(-(((t - 2) / 0.01) ** 2)) / 0.01 / np.pi**0.5)
    assert error(pulse, [1.0, 1]) < 1e-8
    burn = jg.sampled([0, 1.234, 1.235], [0, 1000, 0], "hold")
    assert error(end(lambda t, q, v: burn(t), dt=1), [3 - 1.2345, 1]) < 1e-12


@slow
def test_derivatives_batches_and_no_second_compile():
    def build(drag):
        return second_order([1.0], force=lambda t, q, v: -drag * v**2)

    def end(drag):
        return jg.solve(build(drag), [0, 1], [0, 2]).ys[-1, 1]

    end(0.5)
    with compilations() as compiled:
        again = end(1.5)
    assert not compiled and again == pytest.approx(1 / 4, rel=1e-8)
    assert jax.jit(jax.grad(end))(1.5) == pytest.approx(-2 / 16, rel=1e-7)
    assert jax.jacfwd(end)(1.5) == pytest.approx(-2 / 16, rel=1e-7)
    drags = np.array([0.5, 1, 2])
    batch = jg.solve_batch(build, [0, 1], [0, 2], params=drags)
    assert error(batch.ys[:, -1, 1], 1 / (1 + 2 * drags)) < 1e-8 and defect(batch) < 1e-14


@slow
def test_complex_forces_and_controls():
    system = jg.PoissonSystem([-1j], [1], force=lambda t, y: 0.2 * y + jnp.exp(-1j * t))
    solution = jg.solve(system, [0], TS)
    assert error(solution.ys[:, 0], 5 * np.expm1(0.2 * TS) * np.exp(-1j * TS)) < 1e-8
    assert defect(solution) < 1e-14
    qubit = jg.models.schroedinger([0.0], [[1.0]])
    leaking = jg.PoissonSystem(qubit.J, qubit.Q, force=lambda t, y: -y)
    held = jg.sampled([0, 1], [1, 2], "hold")
    assert error(jg.solve(leaking, [1], [0, 2], inputs=held).ys[-1], [np.exp(-2 - 3j)]) < 1e-8


@slow
def test_single_steps():
    free = second_order([2.0], B=[1.0])
    y, info = jg.step(free, [0, 0], 3.0, inputs=2.0)
    assert error(y, [4.5, 6]) < 1e-14 and info.supplied == pytest.approx(9, rel=1e-14)
    with compilations() as compiled:
        y, _ = jg.step(free, [0, 0], 3.0, inputs=4.0)
    assert not compiled and error(y, [9.0, 12]) < 1e-14
    y, info = jg.step(free, [0, 0], 1.0, inputs=lambda t: t, t=2.0)
    assert error(y, [7 / 12, 2.5]) < 1e-14 and info.supplied == pytest.approx(float(free.energy(y)))
    y, _ = jg.step(free, [0, 0], 1.0, inputs=jg.sampled([0, 10], [0, 10]), t=2.0)
    assert error(y, [7 / 12, 2.5]) < 1e-14
    y, info = jg.step(second_order([2.0], force=lambda t, q, v: 2.0), [0, 0], 3.0)
    assert error(y, [4.5, 6]) < 1e-14 and info.supplied == pytest.approx(9, rel=1e-14)
    pumped = second_order([1.0], V=jg.Timed(lambda t, q: t * q @ q), force=van_der_pol)
    y, info = jg.step(pumped, [1, 0], 0.1, t=1.0)
    assert info.supplied == pytest.approx(float(pumped.energy(y, 1.1)) - 1, rel=1e-13)

    def control(y, _):
        return jg.step(free, y, 0.1, inputs=-y[0] - 2 * y[1])[0], None

    assert np.abs(jax.lax.scan(control, jnp.ones(2), length=800)[0]).max() < 1e-6


@slow
def test_diffrax_includes_the_force():
    diffrax = pytest.importorskip("diffrax")
    from jaxgauss.diffrax import Gauss, PoissonTerm

    system = FORMS["potential"]()
    expected = jg.solve(system, [1, 0], [0, 1]).ys[-1:]
    for solver in Gauss(), diffrax.Dopri8():
        found = diffrax.diffeqsolve(PoissonTerm(system), solver, 0, 1, 0.05, jnp.array([1.0, 0]))
        assert error(found.ys, expected) < 1e-8


def test_refusals():
    system = FORMS["matrices"]()
    for call, message in [
        (lambda: system.vector_field([1, 0]), "`force` depends on the time"),
        (lambda: jg.step(system, [1, 0], 0.1), "`force` that reads the time.*`t=...`"),
        (lambda: jg.step(second_order([1], B=[1]), [1, 0], 0.1, inputs=jnp.sin), "`t=...`"),
        (lambda: jg.iterates(system, [1, 0], 0.1, count=2), "takes no `force`"),
        (lambda: jg.solve(system, [1, 0], TS, solver=jg.Direct()), "`Direct` needs"),
        (lambda: jg.solve(system, [1, 0], TS, inputs=jnp.sin), "no `G`"),
        (lambda: jg.solve(second_order([1, 1], force=lambda *_: 1), [0] * 4, TS), r"shape \(2,\)"),
        (
            lambda: jg.solve(second_order([1], B=lambda q: np.eye(2)), [0, 0], TS, inputs=jnp.sin),
            "`B` must return a matrix with a row",
        ),
        (lambda: jg.models.n_body([0, 0]), "at least one body"),
        (lambda: jg.models.n_body([1, -1]), "`masses` must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="`force` must be a function"):
        second_order([1], force=[1.0])
    with pytest.raises(TypeError, match=r"`force` cannot be traced.*\(t, q, v\)"):
        jg.solve(second_order([1], force=lambda t, y: y), [1, 0], TS)


@slow
@STEPS
@pytest.mark.parametrize("masses", [[1.0, 0, 0.5, 0], [1.0, 0, 0, 0]], ids=["binary", "star"])
def test_bodies_with_no_mass(masses, options):
    # The two with no mass start in one place.
    q = np.array([[0.0, 0], [1, 0], [0, 3], [1, 0]])
    v = np.array([[0.0, 0], [0, 1], [-0.6, 0], [0, -1.1]])

    def slope(t, y):
        offsets = y[:8].reshape(4, 2) - y[:8].reshape(4, 1, 2)
        cubes = np.linalg.norm(offsets, axis=2) ** 3
        pulls = (masses / np.where(cubes > 0, cubes, 1))[..., None] * offsets
        return np.append(y[8:], pulls.sum(1))

    system = jg.models.n_body(masses, dimensions=2)
    solution = jg.solve(system, system.state(q, v), TS, **options)
    expected = reference(slope, np.append(q, v)).reshape(-1, 2, 4, 2)
    assert error(system.positions(solution.ys), expected[:, 0]) < 1e-8
    assert error(system.velocities(solution.ys), expected[:, 1]) < 1e-8
    assert np.ptp(solution.energy) < 1e-15 and np.abs(solution.supplied).max() < 1e-15


@slow
def test_a_traced_mass_beside_none():
    def speed(masses):
        system = jg.models.n_body(masses, dimensions=1)
        return system.velocities(jg.solve(system, system.state([0, 1]), [0, 0.3]).ys)[-1, 1]

    slope = (speed([1 + 1e-4, 0]) - speed([1 - 1e-4, 0])) / 2e-4
    assert jax.grad(lambda m: speed([m, 0.0]))(1.0) == pytest.approx(float(slope), rel=1e-5)
    with pytest.raises(Exception, match="zeros that are not traced"):
        jax.jit(speed)(jnp.array([1.0, 0])).block_until_ready()
