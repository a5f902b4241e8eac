"""Single nonlinear trajectories: a rigid body, with few and many saved times, and a spin chain."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxgauss as jg

from .measuring import measure, relative_error, show, time_in_turns, tolerances_from
from .problems import (
    INERTIA,
    body_field,
    body_reference,
    random_chain,
    scipy_reference,
    with_diffrax,
)

TARGET = 1e-9


def compare(title, model, field, parameters, y0, ts, reference, steps=()):
    error, arguments = relative_error(reference), (jnp.asarray(parameters), jnp.asarray(y0))

    def ours(**options):
        def solve(parameters, y0, dt=None):
            return jg.solve(model(parameters), y0, np.append(0, ts), dt=dt, **options).ys[1:]

        return partial(jax.jit(solve), *arguments)

    peer = jax.jit(lambda parameters, y0, tol: with_diffrax(field, y0, parameters, ts, tol))
    rows = [
        measure("jaxgauss, default options", ours(), error, target=TARGET),
        measure("Diffrax Dopri8", partial(peer, *arguments), error, tolerances_from(1e-8), TARGET),
    ]
    for order, sizes in steps:
        rows.append(
            measure(
                f"jaxgauss, order {order}, Picard",
                ours(order=order, solver=jg.Picard()),
                error,
                sizes,
                TARGET,
            )
        )
    return show(title, rows)


def body(count, steps):
    y0, ts = np.array([3.0, 3, 2]), np.linspace(0, 10, count + 1)[1:]
    title = f"One rigid body, t = 10, {count} saved times, error <= 1e-9"
    return compare(
        title, jg.models.rigid_body, body_field, INERTIA, y0, ts, body_reference(y0, ts), steps
    )


def spins():
    rng = np.random.default_rng(0)
    couplings, start = rng.uniform(0.8, 1.2, 10_000), rng.normal(size=(3, 10_000))
    y0, ts = (start / np.linalg.norm(start, axis=0)).ravel(), np.array([10.0])

    def field(t, y, couplings):
        s = y.reshape(3, -1)
        ring = jax.lax.optimization_barrier(jnp.concatenate([s[:, -1:], s, s[:, :1]], 1))
        b = couplings * ring[:, 2:] + jnp.roll(couplings, 1) * ring[:, :-2]
        return jnp.concatenate([s[i] * b[j] - s[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))])

    exact = scipy_reference(partial(jax.jit(field), couplings=couplings), y0, ts)
    title, steps = "10,000 spins, t = 10, error <= 1e-9", [(10, 10 / np.arange(24, 100, 6))]
    return compare(title, jg.models.heisenberg_chain, field, couplings, y0, ts, exact, steps)


def call_overhead():
    """What a plain repeated call costs beyond its compiled work."""
    parameters, state = random_chain(5_000)
    cases = {
        "a rigid body": (jg.models.rigid_body(INERTIA), jnp.array([3.0, 3, 2]), {"dt": 0.1}),
        "the chain": (jg.models.mass_spring_chain(*parameters), state, {}),
    }
    overheads = {}
    for name, (system, y0, options) in cases.items():
        plain = partial(jg.solve, ts=[0, 1], **options)
        calls = {"jit": jax.jit(partial(plain, throw=False)), "plain": plain}
        rows = [measure(k, partial(f, system, y0), lambda _: 0.0) for k, f in calls.items()]
        time_in_turns(rows)
        overheads[name] = seconds = rows[1]["seconds"] - rows[0]["seconds"]
        print(f"\nA plain call on {name} costs {seconds * 1e3:.2f} ms more than one under jit")
    return overheads


def run():
    return {
        "body": body(1, [(12, 10 / np.arange(24, 80, 4))]),
        "saved": body(1_000, [(6, [0.01]), (8, [0.01])]),
        "spins": spins(),
        "overhead": call_overhead(),
    }
