"""Hard inputs for derivatives. A subclass supplies the fixture `case`: a route and a mode.

One program differentiates the states and the work in every value of the problem, `ts`
included except in the mode "fixed_times". Each is compared with a complex step through the
NumPy reference.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.problems import DT, TS
from tests.references import derivative


def _outputs(route, dt, values):
    solution = route.call(values, dt)
    work = jnp.stack([solution.supplied, solution.dissipated], axis=1)
    return jnp.concatenate([solution.ys, work], axis=1)


@functools.partial(jax.jit, static_argnums=0)
def adjoint(route, values, dt, cotangent):
    return jax.vjp(functools.partial(_outputs, route, dt), values)[1](cotangent)[0]


@functools.partial(jax.jit, static_argnums=0)
def adjoint_at_fixed_times(route, values, dt, cotangent):
    def outputs(moved):
        return _outputs(route, dt, moved | {"ts": values["ts"]})

    return jax.vjp(outputs, values)[1](cotangent)[0]


@functools.partial(jax.jit, static_argnums=0)
def tangent(route, values, dt, direction):
    return jax.jvp(functools.partial(_outputs, route, dt), (values,), (direction,))[1]


def check(route, mode, values, dt=DT, scale=1.0, units=(1, 1, 1), only=None, weights=None):
    """Compare the derivative in each value, along a random direction, with the reference's."""
    rng, size = np.random.default_rng(5), route.family.size
    cotangent = rng.normal(size=(len(TS), size + 2)) if weights is None else weights
    given, factors = route.family.in_units(values, *units)
    output_units = np.append(np.broadcast_to(factors["y0"], size), [1, 1])
    if units != (1, 1, 1):
        cotangent[:, size:] = 0
    tolerance = 1e-3 if route.single else 1e-7 if route.adaptive else 1e-9
    if mode != "forward":
        pull_back = adjoint_at_fixed_times if mode == "fixed_times" else adjoint
        with route.precision():
            gradient = pull_back(route, given, dt * units[0], scale * cotangent / output_units)
    for name in only or values:
        if name == "ts" and mode == "fixed_times":
            continue
        direction = rng.normal(size=values[name].shape)
        if name not in ("y0", "ts"):
            direction = direction * np.where(values[name] == 0, 1, values[name])
        expected = derivative(
            lambda x, name=name: np.hstack(route.reference(values | {name: x}, dt)),
            values[name],
            direction,
        )
        if mode != "forward":
            actual = np.sum(np.asarray(gradient[name], float) * factors[name] * direction)
        else:
            change = {k: np.zeros(np.shape(v)) for k, v in values.items()}
            change[name] = np.asarray(scale * direction * factors[name])
            with route.precision():
                moved = tangent(route, given, dt * units[0], change)
            actual = np.sum(np.asarray(moved, float) / output_units * cotangent)
        terms = expected * cotangent
        bound = tolerance * max(np.linalg.norm(terms), 1e-4 * np.linalg.norm(cotangent))
        assert abs(actual / scale - terms.sum()) <= bound, name


class AnyDerivative:
    @pytest.fixture
    def route(self, case):
        return case[0]

    @pytest.fixture
    def mode(self, case):
        return case[1]

    def test_every_value(self, route, mode):
        check(route, mode, route.family.values())

    def test_backward_and_repeated_times(self, route, mode):
        check(route, mode, route.family.values() | {"ts": np.array([1, 0.6, 0.6, 0.1])})

    def test_empty_interval(self, route, mode):
        check(route, mode, route.family.values() | {"ts": np.ones(4)}, only=["y0", "ts"])

    def test_zero_state(self, route, mode):
        check(route, mode, route.family.values() | {"y0": np.zeros(route.family.size)})

    def test_invariant_subspace(self, route, mode):
        values = route.family.values()
        check(route, mode, values | {"y0": route.family.special_state(values)})

    def test_loss_at_one_time(self, route, mode):
        weights = np.zeros((len(TS), route.family.size + 2))
        weights[2, 1] = 1
        check(route, mode, route.family.values(), weights=weights)

    @pytest.mark.parametrize("power", [-1, 1], ids=["tiny", "huge"])
    def test_extreme_cotangents(self, route, mode, power):
        scale = (1e22 if route.single else 1e200) ** power
        check(route, mode, route.family.values(), scale=scale)

    def test_units(self, route, mode):
        units = (1e-3, 1e-6, 1e-3) if route.single else (1e-15, 1e-27, 1e-10)
        check(route, mode, route.family.values(), units=units)

    def test_more_steps_than_checkpoints(self, route, mode):
        values = route.family.values() | {"ts": np.array([0, 0.1, 2, 3.1])}
        check(route, mode, values, dt=0.02, only=list(values)[:2])


class LinearDerivative(AnyDerivative):
    def test_repeated_frequencies(self, route, mode):
        """Identical pairs of masses with no spring between them, so Q is singular too."""
        count = route.family.count
        pairs = {"masses": np.ones(count), "springs": np.resize([4.0, 0.0], count)}
        check(route, mode, route.family.values() | pairs)

    def test_drifting_chain(self, route, mode):
        values = route.family.values()
        values["springs"][-1] = 0
        check(route, mode, values | {"y0": np.append(0 * values["masses"], values["masses"])})

    def test_many_windows(self, route, mode):
        values = route.family.values() | {"ts": np.array([0, 0.1, 21, 25])}
        check(route, mode, values, dt=0.4, only=["springs", "ts"])

    def test_coarse_steps_over_stiff_springs(self, route, mode):
        values = route.family.values()
        stiffening = 10 if route.exact or route.single else 1e4
        values["springs"][1 :: route.family.count // 3 + 1] *= stiffening
        check(route, mode, values)


class DampedDerivative(LinearDerivative):
    def test_strong_damping(self, route, mode):
        """Stepping backwards would amplify round-off by e to the several hundred."""
        values = route.family.values() | {"ts": np.array([0, 1, 5, 12.0])}
        values["dampers"] *= 100
        check(route, mode, values, only=["dampers", "y0"])
