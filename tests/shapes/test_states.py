"""States of any shape, against the same problems written for one vector."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.flatten_util import ravel_pytree

import jaxgauss as jg
from jaxgauss.api.arguments import read_options, read_state
from jaxgauss.api.closures import closed
from jaxgauss.system.parts import linear_part
from tests.compiling import compilations
from tests.references import error

slow = pytest.mark.slow
second_order = jg.PoissonSystem.from_second_order
RANDOM = np.random.default_rng(0)
Q, P, MASSES = RANDOM.normal(size=(4, 3)), RANDOM.normal(size=(4, 3)), np.array([1.0, 2, 3, 4])
TS = np.array([0, 0.4, 1])


class Body(NamedTuple):
    place: jax.Array
    spin: jax.Array


def flat(tree, leading=0):
    leaves = map(np.asarray, jax.tree.leaves(tree))
    return np.concatenate([x.reshape(*x.shape[:leading], -1) for x in leaves], -1)


def springs(q):
    return sum(jnp.sum(x**2) for x in jax.tree.leaves(q)) / 2


def swinging(masses, q=Q, p=P):
    """The closed form for `springs`."""
    rate = np.broadcast_to(masses, q.shape) ** -0.5
    angles = np.multiply.outer(TS, rate)
    return q * np.cos(angles) + p * rate * np.sin(angles)


def random_tree(random, depth=2):
    kind = random.integers(4) if depth else 0
    if kind == 0:
        return random.normal(size=random.integers(1, 4, random.integers(0, 4)))
    parts = random_tree(random, depth - 1), random.normal(size=(2,))
    return [{"b": parts[0], "a": parts[1]}, list(parts), Body(*parts)][kind - 1]


@slow
@pytest.mark.parametrize("seed", range(6))
def test_random_trees_against_the_flat_solve(seed):
    random = np.random.default_rng(seed)
    tree = {"x": random_tree(random), "y": random_tree(random)}
    vector, unravel = ravel_pytree(tree)
    A, weights = random.normal(size=(len(vector),) * 2), random.uniform(1, 2, len(vector))

    def H(y):
        return jnp.sum(weights * jnp.cosh(y))

    def force(t, y):
        return jnp.sin(t + y[::-1])

    on_tree = {
        "H": lambda y: H(ravel_pytree(y)[0]),
        "force": lambda t, y: unravel(force(t, ravel_pytree(y)[0])),
    }
    if seed % 2:
        shaped = jg.PoissonSystem(A - A.T, R=lambda y: jax.tree.map(jnp.square, y), **on_tree)
        plain = jg.PoissonSystem(A - A.T, R=jnp.square, H=H, force=force)
        y0, vector0 = tree, vector
    else:
        pushed = {"force": lambda t, q, v: on_tree["force"](t, v), "V": on_tree["H"]}
        shaped = second_order(unravel(weights), C=lambda q, v: 0.1, **pushed)
        plain = second_order(weights, C=0.1 + 0 * vector, V=H, force=lambda t, q, v: force(t, v))
        y0, vector0 = (tree, tree), np.tile(vector, 2)
    found, expected = (jg.solve(*x, TS / 4, dt=0.02) for x in ((shaped, y0), (plain, vector0)))
    assert jax.tree.map(lambda x: x.shape[1:], found.ys) == jax.tree.map(np.shape, y0)
    assert error(flat(found.ys, 1), expected.ys) < 1e-12
    assert error(found.supplied, expected.supplied) < 1e-12
    assert error(shaped.energy(found.ys, like=y0), expected.energy) < 1e-12
    slope = plain.vector_field(vector0, t=0.3)
    assert error(flat(shaped.vector_field(y0, t=0.3)), slope) < 1e-13


@pytest.mark.parametrize(
    ("M", "each"),
    [
        (MASSES, MASSES[:, None]),
        (MASSES[:, None], MASSES[:, None]),
        (2.0, 2.0),
        (np.abs(Q) + 1, np.abs(Q) + 1),
        (MASSES[None, :3], MASSES[:3]),
        (MASSES.repeat(3), MASSES[:, None]),
    ],
    ids=["rows", "column", "number", "entries", "axes", "flat"],
)
def test_masses_broadcast(M, each):
    system = second_order(M, V=springs)
    solution = jg.solve(system, (Q, P), TS, dt=0.1, order=8)
    assert error(solution.ys[0], swinging(each)) < 1e-12
    assert error(system.velocities(solution.ys), solution.ys[1] / each) < 1e-15
    assert error(system.positions(solution.ys), solution.ys[0]) == 0
    assert error(system.state(Q, P / each)[1], P) < 1e-15
    assert error(system.energy((Q, P), like=(Q, P)), solution.energy[0]) < 1e-15


def test_three_masses_belong_to_the_rows_and_two_readings_are_refused():
    system, y = second_order(MASSES[:3], V=springs), (Q[:3], P[:3])
    assert error(system.vector_field(y)[0], P[:3] / MASSES[:3, None]) < 1e-15
    three = jax.tree.map(lambda x: np.stack([x] * 3), y)
    with pytest.raises(ValueError, match="one state, or several.*`like=`"):
        system.energy(three)
    assert error(system.energy(three, like=y), np.full(3, system.energy(y, like=y))) < 1e-15
    assert error(system.state(y[0], y[1], like=y[0])[1], MASSES[:3, None] * P[:3]) < 1e-15
    with pytest.raises(ValueError, match="one state, or several"):
        FREE.energy(three)


@slow
@pytest.mark.parametrize("M", [MASSES, MASSES[:, None], 2.0], ids=["rows", "column", "number"])
def test_broadcast_masses_beside_a_matrix_stay_linear(M):
    system = second_order(M, scipy.sparse.identity(12))
    solution = jg.solve(system, (Q, P), TS)
    assert error(solution.ys[0], swinging(np.reshape(M, (-1, 1)))) < 1e-9
    assert system.is_linear and solution.method != "steps"


@slow
def test_functions_see_and_return_the_shapes():
    def shaped(function):
        def checked(*x):
            assert all(v.shape == Q.shape for v in x)
            return function(*x)

        return checked

    def M(q):
        return 1 + jnp.sum(q**2, axis=1)

    def B(q):
        return jnp.stack([q, jnp.ones_like(q)], -1)

    K = jg.MatrixFree(shaped(lambda v: v - v.mean(0)))
    system = second_order(shaped(M), K, shaped(lambda q, v: v**2), shaped(B), V=shaped(springs))
    plain = second_order(
        lambda q: M(q.reshape(4, 3)).repeat(3),
        np.eye(12) - np.kron(np.full((4, 4), 0.25), np.eye(3)),
        lambda q, v: v**2,
        lambda q: B(q.reshape(4, 3)).reshape(12, 2),
        V=springs,
    )
    options = {"dt": 0.05, "inputs": lambda t: jnp.array([t, 1])}
    found = jg.solve(system, (Q, P), TS, **options)
    assert error(flat(found.ys, 1), jg.solve(plain, flat((Q, P)), TS, **options).ys) < 1e-12
    assert error(system.output((Q, P), like=(Q, P)), plain.output(flat((Q, P)))) < 1e-13


@slow
def test_spins_precess_by_a_product_on_their_own_shape():
    system = jg.PoissonSystem(
        lambda y: jg.MatrixFree(lambda v: jnp.cross(y, v)), H=lambda y: MASSES @ y[:, 2]
    )
    ys = jg.solve(system, Q, TS).ys
    expected = (Q[:, 0] + 1j * Q[:, 1]) * np.exp(-1j * np.outer(TS, MASSES))
    assert error(ys[..., 0] + 1j * ys[..., 1], expected) < 1e-8


@slow
def test_fields_on_grids_keep_their_linear_part():
    x, y = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in (8, 4)), indexing="ij")
    kx, ky = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in (8, 4)), indexing="ij")
    wave, k2 = np.exp(1j * (2 * x + y)), jg.Fourier(kx**2 + ky**2)

    def quartic(u):
        assert u.shape == (8, 4)
        return jnp.sum((u.real**2 + u.imag**2) ** 2) / 4

    turning = jg.PoissonSystem(jg.Fourier(np.full((8, 4), -1j)), k2, H=quartic)
    model = jg.models.nonlinear_schroedinger((8, 4), 2 * np.pi, 1.0, dispersion=1.0)
    for system in turning, model:
        expected = np.multiply.outer(np.exp(-6j * TS), wave)
        assert error(jg.solve(system, wave, TS).ys, expected) < 1e-8
        with pytest.raises(ValueError, match=r"must have shape \(8, 4\)"):
            jg.solve(system, wave.T, TS)
    membrane = second_order(1.0, k2, V=lambda q: 2 * jnp.sum(q[:, :] ** 2))
    solution = jg.solve(membrane, membrane.state(wave.real), TS)
    assert error(solution.ys[0], np.multiply.outer(np.cos(3 * TS), wave.real)) < 1e-8
    for system, y0 in (turning, wave), (membrane, (x, y)):
        vector, shapes = read_state(y0, "y0")
        options = read_options(TS, None, None, None, None, None, True, False)
        options = type(options)(**vars(options) | {"shapes": shapes})
        part = linear_part(closed(system, vector, options)[0])
        assert isinstance(getattr(part.Q, "upper", part.Q), jg.Fourier)


@slow
def test_a_field_in_three_dimensions():
    x, y, z = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in (4, 3, 5)), indexing="ij")
    system, wave = jg.models.nonlinear_schroedinger((4, 3, 5), 2 * np.pi), np.exp(1j * (x + y + z))
    solution = jg.solve(system, wave, TS)
    assert error(solution.ys, np.multiply.outer(np.exp(-0.5j * TS), wave)) < 1e-8
    assert error(system.energy(solution.ys), solution.energy) < 1e-13


@slow
def test_transformations_and_no_second_compile():
    def end(masses, q):
        return jg.solve(second_order(masses, V=springs), (q, P), TS, dt=0.1, order=8).ys[0][-1]

    def exact(masses, q):
        rate = masses[:, None] ** -0.5
        return q * jnp.cos(rate) + P * rate * jnp.sin(rate)

    end(MASSES, Q)
    with compilations() as compiled:
        again = end(2 * MASSES, Q + 1)
    assert not compiled and error(again, exact(2 * MASSES, Q + 1)) < 1e-12
    many = np.stack([MASSES, MASSES + 1]), np.stack([Q, P])
    assert error(jax.jit(jax.vmap(end))(*many), jax.vmap(exact)(*many)) < 1e-12
    slopes = (
        jax.grad(lambda *x, f=f: jnp.sum(f(*x) ** 2), (0, 1))(MASSES, Q) for f in (end, exact)
    )
    assert error(*map(flat, slopes)) < 1e-10


@slow
def test_shapes_add_no_kernel_to_the_steps():
    def kernels(system, y0):
        solve = jax.jit(lambda y0: jg.solve(system, y0, TS, throw=False).ys)
        return solve.lower(y0).compile().as_text().count(" fusion(")

    system = jg.models.n_body(MASSES)
    # One joins q and p, and one takes each out again.
    assert kernels(system, (Q, P)) <= kernels(system, flat((Q, P))) + 3


@slow
def test_step_and_iterates():
    system = second_order(MASSES, np.ones(4))
    (q, _), info = jg.step(system, (Q, P), 0.4, order=12)
    assert info.ok and error(q, swinging(MASSES[:, None])[1]) < 1e-12
    found = jg.iterates(system, (Q, P), 0.4, count=12, order=12)
    assert error(found.states[0][-1], q) < 1e-10


def test_models_take_their_own_shapes():
    bodies, ring = jg.models.n_body(MASSES), jg.models.heisenberg_chain(MASSES)
    y = bodies.state(Q, P)
    assert error(flat(y), bodies.state(Q.ravel(), P.ravel())) == 0
    assert error(flat(bodies.vector_field(y)), bodies.vector_field(flat(y))) == 0
    assert bodies.energy(bodies.state(np.stack([Q] * 5))).shape == (5,)
    assert error(ring.vector_field(Q.T).ravel(), ring.vector_field(Q.T.ravel())) == 0
    assert ring.energy(np.stack([Q.T] * 5)).shape == (5,)


def test_a_tuple_of_whole_states_is_several():
    rows = np.arange(12.0).reshape(2, 3, 2)
    swing = jg.PoissonSystem.from_hamiltonian(lambda q, p: springs((q, 2 * p)))
    for y in tuple(rows[:, 0]), tuple(rows), list(rows):
        with pytest.warns(UserWarning, match="whole states of 2 entries.*`like=`") as caught:
            assert error(swing.energy(y), np.asarray(y) ** 2 @ [0.5, 2]) == 0
        assert caught[0].filename == __file__
    assert swing.energy(tuple(rows), like=tuple(rows[:, 0])).shape == (3,)
    loaded = second_order([2.0], [1.0], B=[1.0])
    with pytest.warns(UserWarning, match="whole states"):
        assert error(second_order([2.0]).velocities(tuple(rows)), rows[..., 1:] / 2) == 0
    with warnings.catch_warnings(action="error"):
        assert swing.energy(list(rows[0])).shape == (3,)
        assert loaded.output(list(rows[0])).shape == (3, 1)
        assert jg.PoissonSystem([[0, 1], [-1, 0]], [1, 1]).energy(tuple(rows)).shape == (2, 3)


def test_a_series_of_pairs_is_not_taken_for_one_state():
    for system, y in (FREE, (Q, P)), (second_order(MASSES[:3]), (Q[:3], P[:3])):
        with pytest.raises(ValueError, match="one state, or several.*`like=`"):
            system.energy(y)
        assert system.energy(y, like=(Q[0], P[0])).shape == (len(y[0]),)
    assert FREE.energy((Q[0], P[0])).shape == ()


def test_sequences_of_numbers_stay_vectors():
    class Symbolic:
        def __float__(self):
            return 1.0

    assert read_state([Symbolic(), 0], "y0")[1] is None
    for y0 in [1, 0], (1, 0), Body(1.0, 0.0), [jnp.ones(()), 0], range(2):
        vector, shapes = read_state(y0, "y0")
        assert vector.shape == (2,) and shapes is None


FREE = second_order(1.0, V=springs)
TREE = {"a": Q, "b": np.ones(2)}


@pytest.mark.parametrize(
    ("system", "y0", "message"),
    [
        (FREE, (Q, P[:3]), r"`y0\[1\]` must have the shape \(4, 3\)"),
        (FREE, (TREE, {"a": Q}), r"`y0\[1\]\['b'\]` is missing"),
        (FREE, (TREE, TREE | {"c": Q}), r"`y0\[1\]\['c'\]` has no counterpart"),
        (FREE, (TREE, Q), r"`y0\[1\]` must be a dict"),
        (FREE, (Q, TREE), r"`y0\[1\]` must be one array"),
        (FREE, {"q": Q, "p": P}, r"must be a tuple \(q, p\)"),
        (FREE, Q, r"must be a tuple \(q, p\).*`solve_batch`"),
        (FREE, ({"a": "x"}, {"a": 1}), r"`y0\[0\]\['a'\]` must hold real numbers"),
        (FREE, {}, "`y0` must hold at least one number"),
        (second_order(MASSES[:3], V=springs), (Q, P), r"`M` has shape \(3,\).*first axis"),
        (second_order({"a": 1.0}, V=springs), (TREE, TREE), r"`M\['b'\]` is missing"),
        (second_order(MASSES, np.eye(4)), (Q, P), "`K` has 4 rows, but q in `y0` has 12"),
        (second_order(1.0, force=lambda t, q, v: q["a"]), (TREE, TREE), r"`force.*must be a dict"),
        (second_order(1.0, force=lambda t, q, v: q.T), (Q, P), r"`force.*shape \(4, 3\)"),
        (jg.models.n_body(MASSES), (Q.T, P.T), r"must have shape \(4, dimensions\)"),
        (jg.models.n_body(MASSES, dimensions=2), (Q, P), "`M` has 8 rows"),
        (jg.models.heisenberg_chain(MASSES), Q, r"must have shape \(3, 4\)"),
        (jg.models.wave_2d(np.ones((3, 4))), (Q, P), r"must have shape \(3, 4\)"),
    ],
)
def test_refusals(system, y0, message):
    with pytest.raises(ValueError, match=message):
        jg.solve(system, y0, TS)


def test_masses_must_be_positive_in_any_shape():
    for M in 0.0, -MASSES[:, None], {"a": 1.0, "b": np.nan}:
        with pytest.raises(ValueError, match="every mass must be positive"):
            second_order(M)
