"""4,096 rigid bodies to t = 10, with the worst member's relative error at most 1e-9."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

import jaxgauss as jg

from .measuring import measure, relative_error, show, tolerances_from
from .problems import INERTIA, body_field, body_reference, random_bodies, with_diffrax

END, TARGET = 10.0, 1e-9
STEPS = END / np.array([16, 20, 24, 28, 32, 36, 40, 44, 48, 56, 64, 80])
# heyoka uses the widest vectors that the CPU has; XLA stops at 256 bits unless told.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


def users_body(inertia):
    def cross(y):
        return jnp.array([[0, -y[2], y[1]], [y[2], 0, -y[0]], [-y[1], y[0], 0]])

    return jg.PoissonSystem(cross, jnp.diag(1 / inertia))


def ours(model, **options):
    def solve(inertia, states, dt=None):
        return jg.solve_batch(model(inertia), states, [0, END], dt=dt, **options).ys[:, -1]

    return solve


def peer(chunk, **options):
    """Diffrax under `vmap`, in chunks if `chunk` is set, on the same devices as `solve_batch`."""

    def solve(inertia, states, tolerance):
        def one(y):
            return with_diffrax(body_field, y, inertia, [END], tolerance, **options)[0]

        return jax.lax.map(one, states, batch_size=chunk) if chunk else jax.vmap(one)(states)

    if jax.device_count() == 1:
        return solve
    whole, split = PartitionSpec(), PartitionSpec("batch")
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("batch",))
    return jax.shard_map(
        solve, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False
    )


def with_heyoka(states):
    """Taylor series in SIMD batches on one thread; None if heyoka is not installed."""
    try:
        import heyoka
    except ImportError:
        return None
    y, width, integrators = heyoka.make_vars("x", "y", "z"), 2 * heyoka.recommended_simd_size(), {}
    rates = [
        (y[i], (1 / INERTIA[i - 1] - 1 / INERTIA[i - 2]) * y[i - 2] * y[i - 1]) for i in range(3)
    ]

    def solve(tolerance):
        if tolerance not in integrators:
            integrators[tolerance] = heyoka.taylor_adaptive_batch(
                rates, np.ones((3, width)), tol=tolerance
            )
        integrator, ends = integrators[tolerance], np.empty_like(states)
        for i in range(0, len(states), width):
            integrator.set_time(0.0)
            integrator.state[:] = states[i : i + width].T
            integrator.propagate_until(END)
            ends[i : i + width] = integrator.state.T
        return ends

    return solve


def values(states):
    error = relative_error(body_reference(states, [END])[0])

    def row(name, solve, settings=(None,), options=None):
        compiled = jax.jit(solve, compiler_options=options)
        function = partial(compiled, jnp.asarray(INERTIA), jnp.asarray(states))
        return measure(name, function, error, settings, TARGET)

    chosen = ours(jg.models.rigid_body, order=12, solver=jg.Picard())
    rows = [
        row("jaxgauss rigid_body, order 12, Picard", chosen, STEPS),
        row("jaxgauss rigid_body, default options", ours(jg.models.rigid_body)),
        row(
            "jaxgauss user's J(y), order 12, Picard",
            ours(users_body, order=12, solver=jg.Picard()),
            STEPS,
        ),
        row("Diffrax Dopri8, vmap", peer(None), tolerances_from(1e-8)),
        row("Diffrax Dopri8, vmap in chunks of 64", peer(64), tolerances_from(1e-10)),
        row("jaxgauss, order 12, 512-bit vectors", chosen, STEPS, WIDE_VECTORS),
        row("Diffrax in chunks, 512-bit vectors", peer(64), tolerances_from(1e-10), WIDE_VECTORS),
    ]
    if heyoka := with_heyoka(states):
        rows.append(measure("heyoka, one thread", heyoka, error, 10.0 ** -np.arange(8, 16), TARGET))
    return show("4,096 rigid bodies, t = 10, error <= 1e-9", rows)


def gradients(states, rows):
    """Each side at the setting that gave its values the matched accuracy."""

    def gradient(solve, setting):
        function = jax.grad(lambda inertia, states: jnp.sum(solve(inertia, states, setting)[:, 0]))
        return partial(jax.jit(function), jnp.asarray(INERTIA), jnp.asarray(states))

    stored = {"max_steps": 192, "adjoint": diffrax.RecursiveCheckpointAdjoint(192)}
    backsolve = {"adjoint": diffrax.BacksolveAdjoint()}
    error = relative_error(np.asarray(gradient(peer(64, max_steps=512), 1e-14)()))
    solve, dt, tolerance = (
        ours(jg.models.rigid_body, order=12, solver=jg.Picard()),
        rows[0]["setting"],
        rows[3]["setting"],
    )
    candidates = {
        "jaxgauss rigid_body, order 12, Picard": gradient(solve, dt),
        "Diffrax Dopri8, vmap, every step stored": gradient(peer(None, **stored), tolerance),
        "Diffrax Dopri8, chunks, backsolve": gradient(peer(64, **backsolve), tolerance),
    }
    return show(
        "Their gradient in the inertia", [measure(name, f, error) for name, f in candidates.items()]
    )


def run():
    states = random_bodies(4_096)
    rows = values(states)
    return {"values": rows, "gradients": gradients(states, rows)}
