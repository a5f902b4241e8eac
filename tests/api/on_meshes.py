"""Checks that need two devices, as a program: "usual", "slow", or names of checks."""

import contextlib
import sys

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
from jax import lax  # noqa: E402
from jax.sharding import AxisType, NamedSharding  # noqa: E402
from jax.sharding import PartitionSpec as P  # noqa: E402

import jaxgauss as jg  # noqa: E402
from tests.api.rotations import (  # noqa: E402
    OPTIONS,
    Y0S,
    K,
    agrees,
    by_batch,
    by_step,
    by_vmap,
    exact,
    system,
)
from tests.references import error  # noqa: E402

EXPLICIT = jax.make_mesh((2,), ("x",), (AxisType.Explicit,))
AUTO = jax.make_mesh((2,), ("x",), (AxisType.Auto,))
CHECKS = {}


def check(function):
    CHECKS[function.__name__] = function
    return function


def placed(mesh, y0s=Y0S):
    return jax.device_put((K, y0s), (NamedSharding(mesh, P()), NamedSharding(mesh, P("x"))))


def per_device(function, mesh=EXPLICIT, **options):
    return jax.shard_map(function, mesh=mesh, in_specs=(P(), P("x")), out_specs=P("x"), **options)


def on_mesh(function, mesh, context=contextlib.nullcontext, **options):
    with context(mesh):
        ys = agrees(function, *placed(mesh), **options)
    assert ys.sharding.is_equivalent_to(NamedSharding(mesh, P("x")), ys.ndim), ys.sharding


def without_jit(function):
    """On explicit axes, a bare `grad` of any function needs `set_mesh`. Values do not."""
    assert error(np.asarray(function(*placed(EXPLICIT))), exact(K, Y0S)) < 1e-12
    on_mesh(function, EXPLICIT, jax.set_mesh, transform=lambda f: f)


@check
def shard_map():
    on_mesh(per_device(by_vmap), EXPLICIT, jax.set_mesh)


@check
def shard_map_of_steps_and_batches():
    on_mesh(per_device(by_step), EXPLICIT)
    on_mesh(per_device(by_batch, AUTO), AUTO)


@check
def shard_map_without_checks():
    on_mesh(per_device(by_vmap, check_vma=False), EXPLICIT)


@check
def shard_map_without_jit():
    without_jit(per_device(by_vmap))


@check
def mean_over_devices():
    def coupled(k, y0s):
        return by_step(k, y0s, lambda x: lax.pmean(x, ("x", "members")))

    on_mesh(per_device(coupled), EXPLICIT, mix=np.mean)


@check
def vmap_on_explicit_inputs():
    on_mesh(by_vmap, EXPLICIT)


@check
def vmap_under_set_mesh():
    on_mesh(by_vmap, EXPLICIT, jax.set_mesh)


@check
def batch_on_explicit_inputs():
    without_jit(by_batch)


@check
def batch_under_set_mesh():
    on_mesh(by_batch, EXPLICIT, jax.set_mesh)


@check
def automatic_mesh():
    on_mesh(by_batch, AUTO)
    on_mesh(by_vmap, AUTO, jax.set_mesh)


@check
def batch_of_parameters():
    def members(k, y0s):
        return jg.solve_batch(system, y0s, [0, 1], params=k + 0 * y0s[:, 0], **OPTIONS).ys[:, -1]

    on_mesh(members, EXPLICIT, jax.set_mesh)


@jax.custom_vjp
def with_reverse_rule(z):
    return z


with_reverse_rule.defvjp(lambda z: (z, None), lambda _, cotangent: (cotangent,))


@check
def nested_code():
    """Each of these leaves z as it is, but depends on a parameter that lies on the mesh."""

    def members(k, y0s):
        def mix(z):
            z = lax.fori_loop(0, 2, lambda _, z: z + k, z) - 2 * k
            z = lax.cond(k > 0, lambda: jax.checkpoint(jnp.multiply)(z, k) / k, lambda: z - k)
            return jnp.linalg.solve(k * jnp.eye(1), with_reverse_rule(k * z)[None])[0]

        return by_batch(k, y0s, mix)

    on_mesh(members, EXPLICIT, jax.set_mesh)


@check
def committed_to_one_device():
    last = jax.devices()[-1]
    ys = agrees(by_batch, K, jax.device_put(Y0S, last), transform=lambda f: f)
    assert ys.devices() == {last}
    alone = NamedSharding(jax.make_mesh((1,), ("x",), devices=[last]), P())
    assert jax.jit(by_batch)(K, jax.device_put(Y0S, alone)).devices() == {last}


def fails(function, arguments, message):
    program = jax.jit(function)
    with pytest.raises((RuntimeError, ValueError), match=message):
        jax.block_until_ready(program(*arguments))


def spoiled(value):
    y0s = Y0S.copy()
    y0s[-1, 2] = value
    return y0s


@check
def failure_in_a_batch():
    fails(lambda *x: by_batch(*x).sum(), (K, spoiled(np.nan)), "`y0` contains NaN")


@check
def failure_on_a_mesh():
    for function in (by_vmap, per_device(by_vmap)):
        fails(lambda *x, f=function: f(*x).sum(), placed(EXPLICIT, spoiled(np.nan)), "`y0` cont")


def steep(function):
    """The value is finite where the third entry is 0, and its derivative is not."""
    return jax.grad(lambda k, y0s: function(k, y0s, lambda x: jnp.sqrt(x * x)).sum(), (0, 1))


@check
def failure_of_a_derivative_in_a_batch():
    fails(steep(by_batch), (K, spoiled(0)), "derivative of the solve is not finite")


@check
def failure_of_a_derivative_on_a_mesh():
    fails(steep(by_vmap), placed(EXPLICIT, spoiled(0)), "derivative of the solve is not finite")


if __name__ == "__main__":
    usual = [shard_map, batch_under_set_mesh, failure_in_a_batch]
    groups = {"usual": usual, "slow": [x for x in CHECKS.values() if x not in usual]}
    for name in sys.argv[1:]:
        for function in groups.get(name) or [CHECKS[name]]:
            function()
            print(function.__name__, "agrees", flush=True)
