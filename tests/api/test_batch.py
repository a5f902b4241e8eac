import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxgauss as jg
from tests import references
from tests.problems import DT, INERTIA, OSCILLATOR, TS, Chain, Route, Tops, cases, rotation
from tests.references import error

ROUTES = {
    "lanes": Route(Tops(1, damped=True), order=8, adaptive=True),
    "windows": Route(Chain(70), adaptive=True),
    "mapped": Route(Tops(3), jg.Broyden()),
    "linear_lanes": Route(Chain(2, damped=True)),
}


def members(family, count=5):
    """Members whose speeds, and so whose step and iteration counts, differ widely."""
    rows = [family.values(seed) for seed in range(count)]
    for row, speed in zip(rows, np.geomspace(0.01, 3, count), strict=True):
        row["masses" if family.linear else "inertia"] /= speed
    params = {k: np.stack([row[k] for row in rows]) for k in rows[0] if k != "ts"}
    return rows, params.pop("y0"), params


@pytest.mark.parametrize("route", cases(ROUTES, quick=["lanes"]))
def test_members_are_independent(route):
    rows, y0s, params = members(route.family)
    options = {"dt": None if route.adaptive else DT, "order": route.order, "solver": route.solver}
    build = route.family.system

    def solve(y0s, params):
        solution = jg.solve_batch(build, y0s, TS, params=params, throw=False, **options)
        return jax.tree.map(np.asarray, solution)

    clean = solve(y0s, params)
    assert clean.ok.all() and clean.ts.shape == (5, 4)
    for ys, dissipated, row in zip(clean.ys, clean.dissipated, rows, strict=True):
        expected, work = route.reference(row)
        assert error(ys, expected) < route.tolerance
        assert error(dissipated, work[:, 1]) < 10 * route.tolerance

    y0s[0, 1] = np.nan
    next(iter(params.values()))[3, 0] = -1
    spoilt, good = solve(y0s, params), [1, 2, 4]
    assert list(spoilt.ok) == [False, True, True, False, True]
    assert list(spoilt.status[[0, 3]]) == [jg.Status.INVALID_INPUT] * 2
    assert np.isnan(spoilt.ys[[0, 3], 1:]).all()
    assert error(spoilt.ys[good], clean.ys[good]) < 1e-13
    assert not spoilt.stats.iterations[[0, 3]].any()
    np.testing.assert_array_equal(spoilt.stats.steps[good], clean.stats.steps[good])
    assert "3 of 5" in repr(spoilt)


@pytest.mark.slow
def test_a_size_that_does_not_fill_its_chunks():
    phases = np.linspace(0, 6, 131)
    y0s = rotation(phases)
    assert error(jg.solve_batch(OSCILLATOR, y0s, TS).ys, rotation(phases[:, None] + TS)) < 1e-12
    y0s[100] = np.nan
    with pytest.raises(ValueError, match="Member 100 of the batch failed.*`y0` contains NaN"):
        jg.solve_batch(OSCILLATOR, y0s, TS)


@pytest.mark.slow
def test_one_state_and_a_list_of_parameters():
    def build(rate):
        return jg.PoissonSystem(OSCILLATOR.J, jnp.full(2, rate))

    solution = jg.solve_batch(build, [1, 0], TS, params=[1, 2, 5])
    assert error(solution.ys, rotation(np.outer([1, 2, 5], TS))) < 1e-12


@pytest.mark.slow
def test_equals_vmap_where_one_member_is_stiff():
    family = Tops(1, damped=True)
    _, y0s, params = members(family)
    params["dampers"][2] = 1e4

    def one(y0, member):
        return jg.solve(family.system(member), y0, TS, dt=DT, order=2).ys

    batch = jg.solve_batch(family.system, y0s, TS, params=params, dt=DT, order=2)
    assert error(batch.ys, jax.jit(jax.vmap(one))(y0s, params)) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize(
    "route",
    cases({"lanes": Route(Tops(1), jg.Picard()), "windows": Route(Chain(5))}, slow=["windows"]),
)
def test_a_bad_member_does_not_spoil_a_shared_gradient(route):
    family, (_, y0s, _) = route.family, members(route.family, 3)
    values = family.values()
    name = next(iter(values))
    y0s[1] = np.nan

    def loss(x):
        system = family.system(values | {name: x})
        solution = jg.solve_batch(system, y0s, TS, dt=DT, solver=route.solver, throw=False)
        return jnp.sum(jnp.where(solution.ok, solution.ys[:, -1, 0], 0))

    def reference(x):
        return sum(route.reference(values | {name: x, "y0": y0})[0][-1, 0] for y0 in y0s[::2])

    expected = references.jacobian(reference, values[name])
    assert error(jax.jit(jax.grad(loss))(values[name]), expected) < 1e-10


@pytest.mark.slow
def test_second_derivatives_in_the_parameters_with_uneven_work():
    route = Route(Tops(1), jg.Picard(), order=8, adaptive=True)
    values, x = route.family.values(), np.array([0.3, 1.0, 5.0])

    def loss(x):
        options = {"params": x[:, None] * INERTIA, "order": 8, "solver": route.solver}
        return jg.solve_batch(jg.models.rigid_body, values["y0"], TS, **options).ys[:, -1, 0].sum()

    def reference(x):
        return sum(route.reference(values | {"inertia": v * INERTIA})[0][-1, 0] for v in x)

    assert error(jax.jit(jax.hessian(loss))(x), references.hessian(reference, x)) < 1e-6


def test_working_memory_does_not_grow_with_the_batch():
    family = Chain(500)
    system, y0s = family.system(family.values()), jax.ShapeDtypeStruct((4096, 1000), float)
    solve = jax.jit(lambda y0s: jg.solve_batch(system, y0s, [0, 1]).ys)
    # A basis for every member would take 64 times the size of the states.
    assert solve.lower(y0s).compile().memory_analysis().temp_size_in_bytes < 8 * 8 * y0s.size


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"y0s": [1, 0]}, ValueError, r"`y0s` must have shape \[batch, n\]"),
        ({"y0s": np.zeros((0, 2))}, ValueError, "at least one member"),
        ({"params": [1, 2]}, TypeError, "must be a function"),
        ({"system": lambda p: OSCILLATOR}, TypeError, "params="),
        ({"system": lambda p: OSCILLATOR, "params": [1, 2, 3]}, ValueError, "same leading batch"),
        ({"system": lambda p: p, "params": [1, 2]}, TypeError, "must be a `PoissonSystem`"),
    ],
)
def test_refusals(changes, kind, message):
    with pytest.raises(kind, match=message):
        jg.solve_batch(**{"system": OSCILLATOR, "y0s": np.eye(2), "ts": TS} | changes)


def test_a_member_whose_sweeps_diverge_does_not_overflow_while_it_waits():
    """Under `vmap`, XLA spreads one member's NaN in this convolution to all of them."""

    def V(q):
        return jnp.sum(jnp.convolve(q, q) ** 2) / 5

    y0s, force = 0.7 * np.random.default_rng(0).normal(size=(5, 6)), jax.jit(jax.grad(V))
    found = jg.solve_batch(jg.PoissonSystem.from_second_order(np.ones(3), V=V), y0s, [0, 0.5, 1.5])
    for ys, y0 in zip(found.ys, y0s, strict=True):
        exact = solve_ivp(
            lambda t, y: np.r_[y[3:], -force(y[:3])], (0, 1.5), y0, "DOP853", rtol=1e-11, atol=1e-12
        )
        assert error(ys[-1], exact.y[:, -1]) < 1e-7
