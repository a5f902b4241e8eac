import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgauss.derivatives.reversal import reverse, slots_for

MOST = 3000


@functools.partial(jax.jit, static_argnums=(1, 2))
def visit(length, slots, needs_scratch):
    """Reverse a counter. The scratch holds the last pass made, and the number of passes."""

    def advance(state, scratch):
        return state + 1, (state + 1, scratch[1] + 1)

    def pull_back(state, scratch, total):
        count, states, scratches, _ = total
        seen = states.at[count].set(state), scratches.at[count].set(scratch[0])
        return scratch, (count + 1, *seen, scratch[1])

    total = 0, jnp.zeros(MOST, int), jnp.zeros(MOST, int), 0
    start = jnp.zeros((), int)
    return reverse(
        advance, lambda x: x < length, pull_back, start, (0, 0), total, slots, needs_scratch
    )


@pytest.mark.parametrize("needs_scratch", [False, True])
@pytest.mark.parametrize("slots", [1, 3, 14, 128])
def test_every_pass_is_visited_last_to_first(slots, needs_scratch):
    for length in [*range(40), 127, 128, 129, 130, 131, 500]:
        count, states, scratches, _ = map(np.asarray, visit(length, slots, needs_scratch))
        assert count == length
        np.testing.assert_array_equal(states[:length], np.arange(length, 0, -1))
        if needs_scratch:
            np.testing.assert_array_equal(scratches, states)


@pytest.mark.parametrize("slots", [14, 128])
def test_recomputation_meets_the_binomial_bound(slots):
    assert visit(slots, slots, False)[3] == slots
    repetitions = next(r for r in range(99) if math.comb(slots + r, r) >= MOST)
    assert visit(MOST, slots, False)[3] <= (repetitions + 1) * MOST


def test_checkpoints_fit_their_budget():
    def slots(size):
        return slots_for(jax.ShapeDtypeStruct((size,), np.float64), 128, budget=8000)

    assert [slots(1), slots(20), slots(10**6)] == [128, 50, 12]
