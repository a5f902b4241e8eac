"""A batch and its gradient on all devices, as a program: [address, process number]."""

import sys

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 3)
if sys.argv[1:]:
    address = sys.argv[1]
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)

import numpy as np  # noqa: E402
from jax.experimental.multihost_utils import process_allgather  # noqa: E402

import jaxgauss as jg  # noqa: E402
from tests.problems import DT, INERTIA, TS, Tops  # noqa: E402
from tests.references import error, jacobian  # noqa: E402

y0s = np.random.default_rng(0).normal(size=(12, 3))[: 12 if sys.argv[1:] else 7]


def loss(inertia):
    ys = jg.solve_batch(jg.models.rigid_body(inertia), y0s, TS, dt=DT, solver=jg.Picard()).ys
    return (ys**3).sum(), ys


def reference(inertia):
    return np.array(
        [Tops(1).reference({"inertia": inertia, "y0": y, "ts": TS}, DT, 4)[0] for y in y0s]
    )


program = jax.jit(jax.grad(loss, has_aux=True)).lower(INERTIA).compile()
gradient, ys = program(INERTIA)
assert "all-reduce" in program.as_text()
assert len(ys.sharding.device_set) == jax.device_count() > 2
assert error(process_allgather(ys, tiled=True), reference(INERTIA)) < 1e-13
assert error(gradient, jacobian(lambda x: np.sum(reference(x) ** 3), INERTIA)) < 1e-12
print("agrees")
