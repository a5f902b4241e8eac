"""The gradient in all 10,000 parameters of the N = 5,000 chain, up to t = 1."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxgauss as jg

from .measuring import measure, relative_error, show, tolerances_from, working_memory
from .problems import chain_field, random_chain, with_diffrax

TARGET = 1e-8


def compare(title, ts, with_forward):
    parameters, y0 = random_chain(5_000)

    def loss(ys):
        return jnp.mean(ys[:, :5_000] ** 2)

    def forward(parameters):
        return loss(jg.solve(jg.models.mass_spring_chain(*parameters), y0, np.append(0, ts)).ys[1:])

    def peer(**options):
        def value(parameters, tolerance):
            return loss(with_diffrax(chain_field, y0, parameters, ts, tolerance, **options))

        return jax.jit(jax.grad(value))

    exact = peer(max_steps=1024)(parameters, 1e-13)

    def error(gradient):
        return relative_error(np.ravel(exact))(np.ravel(gradient))

    gradient = jax.jit(jax.grad(forward))
    rows = [
        measure("jaxgauss, default options", partial(gradient, parameters), error, target=TARGET)
    ]
    rows[0]["memory"] = working_memory(gradient, parameters)
    adjoints = {
        "checkpointed": {"max_steps": 256},
        "every step stored": {"max_steps": 256, "adjoint": diffrax.RecursiveCheckpointAdjoint(256)},
    }
    if len(ts) == 1:
        adjoints["backsolve"] = {"adjoint": diffrax.BacksolveAdjoint()}
    for name, options in adjoints.items():
        function = peer(**options)
        row = measure(
            f"Diffrax Dopri8, {name}",
            partial(function, parameters),
            error,
            tolerances_from(1e-7),
            TARGET,
        )
        rows.append(row | {"memory": working_memory(function, parameters, 1e-9)})
    if with_forward:
        rows.append(
            measure(
                "jaxgauss, the loss alone", partial(jax.jit(forward), parameters), lambda _: 0.0
            )
        )
    return show(title, rows)


def run():
    return {
        "end": compare("Gradient of a loss at t = 1, error <= 1e-8", np.array([1.0]), True),
        "saved": compare(
            "Gradient of a loss over 200 saved times", np.linspace(0.005, 1, 200), False
        ),
    }
