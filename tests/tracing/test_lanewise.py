import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgauss.tracing.lanewise import lanewise
from tests.problems import cross_matrix
from tests.references import error

CONSTANT = np.arange(9.0).reshape(3, 3) - 4
WRITTEN_OUT = {
    "matrix": lambda y, p: cross_matrix(y) @ (p * y),
    "cross": jnp.cross,
    "constants": lambda y, p: CONSTANT.T @ y + p @ CONSTANT,
    "outer": lambda y, p: (jnp.outer(y, p) - jnp.outer(p, y) ** 2).T.sum(0),
    "einsum": lambda y, p: jnp.einsum(
        "bi,bj,ij->b", jnp.stack([y, p]), jnp.stack([p, p]), CONSTANT
    ),
    "rearranged": lambda y, p: jnp.concatenate([jnp.roll(y, 1), jnp.pad(p[::-2], (1, 2)), y[::2]]),
    "branches": lambda y, p: jnp.where(y > 0, jnp.sin(y), jnp.maximum(p, 0.1) ** 1.5),
    "conversions": lambda y, p: (3 * y).astype(int) * p + (p > 0) + y.astype(np.float32),
    "zero": lambda y, p: np.zeros((3, 3)) @ y,
}
OTHERS = {
    "solve": lambda y, p: jnp.linalg.solve(jnp.outer(y, y) + np.eye(3), p),
    "scatter": lambda y, p: jnp.zeros((3, 3)).at[0, 1].set(y[2]) @ p,
    "large": lambda y, p: np.ones((3, 400)) @ jnp.tanh(np.ones((400, 3)) @ y),
    "custom_rule": lambda y, p: jax.nn.relu(y) * p,
    "mixed_precision": lambda y, p: CONSTANT.astype(np.float32) @ y,
    "empty_slice": lambda y, p: jnp.concatenate([y[:0] * p[:0], p]) + y[:0].sum(),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", [*WRITTEN_OUT, *OTHERS])
def test_equals_vmap_or_declines(name):
    function = (WRITTEN_OUT | OTHERS)[name]
    y, p = np.sin(np.arange(1, 25)).reshape(3, 2, 4), np.cos(np.arange(12)).reshape(3, 4)
    actual = jax.jit(lambda y, p: lanewise(function, [y, p], [2, 1], axis=1))(y, p)
    if actual is None and name in OTHERS:
        return
    expected = jax.jit(jax.vmap(jax.vmap(function, -1, -1), (1, None)))(y, p)
    assert error(actual, expected) < 1e-15
