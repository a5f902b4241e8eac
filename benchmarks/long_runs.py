"""The energy error of one rigid body over a million steps."""

import jax.numpy as jnp
import numpy as np

import jaxgauss as jg

from .problems import INERTIA, body_field, with_diffrax


def run():
    system, y0 = jg.models.rigid_body(INERTIA), jnp.array([3.0, 3, 2])
    ts = np.unique(np.round(np.geomspace(1, 1e5, 120)))
    paths = {
        "jaxgauss, order 8, dt = 0.1": jg.solve(system, y0, np.append(0, ts), dt=0.1, order=8).ys[
            1:
        ],
        "Diffrax Dopri8, tolerance 1e-9": with_diffrax(body_field, y0, INERTIA, ts, 1e-9),
        "Diffrax Dopri8, tolerance 1e-13": with_diffrax(body_field, y0, INERTIA, ts, 1e-13),
    }
    errors = {
        name: np.abs(system.energy(ys) / system.energy(y0) - 1).tolist()
        for name, ys in paths.items()
    }
    print("\nLargest relative energy error of a rigid body up to t = 1e5")
    for name, values in errors.items():
        print(f"{name:44}{max(values):10.1e}")
    return {"ts": ts.tolist(), "errors": errors}
