"""Control flow that stays real control flow under `vmap`.

A batched predicate turns `cond` into running both branches, and makes `while_loop` copy
its whole carry on every pass. Predicates reduced across the batch avoid both; the code
that uses them masks the members that have finished.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental import xla_metadata
from jaxtyping import Array, ArrayLike, Bool, Int

from .internals import unvmap_any, unvmap_max

T = TypeVar("T")


def anywhere(flags: Bool[ArrayLike, "..."]) -> Bool[Array, ""]:
    """Whether any flag is set, in any member of any enclosing `vmap`."""
    return unvmap_any(jnp.asarray(flags))


def highest(counts: Int[Array, "..."]) -> Int[Array, ""]:
    """The largest count, in any member of any enclosing `vmap`."""
    return unvmap_max(counts)


def select(flag: Bool[ArrayLike, "..."], chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)


def replace_where(flag: Bool[Array, "..."], compute: Callable[[], T], otherwise: T) -> T:
    """`select(flag, compute(), otherwise)`, computing only if some member needs it."""
    return lax.cond(anywhere(flag), lambda: select(flag, compute(), otherwise), lambda: otherwise)


def shared_code(function: Callable[..., T], wanted: bool = True) -> Callable[..., T]:
    """For a function that is called from several places. XLA compiles equal kernels once, and the
    barriers keep its kernels from fusing with what differs around them."""

    def fenced(*arguments: Array) -> T:
        return lax.optimization_barrier(function(*lax.optimization_barrier(arguments)))

    return jax.jit(fenced) if wanted else function


def as_one_function(loop: Callable[[T], T]) -> Callable[[T], T]:
    """On a CPU, joins the kernels of a loop even if they are more than XLA itself would join.

    Older versions of JAX can abort the process on a loop that has no such form.
    """
    if jax.__version_info__ < (0, 12, 2) or jax.default_backend() != "cpu":
        return loop
    return xla_metadata.xla_metadata_call(loop, xla_cpu_small_call="true", inlineable="false")


def counted_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], start: T, block: int) -> T:
    """`lax.while_loop` for a loop whose length is known when it starts.

    An accelerator waits for the host at each test of a loop's condition, but not in a loop of
    fixed length. So there the passes run `block` at a time, and those past the end are dropped.
    """

    def in_blocks(state: T) -> T:
        return lax.fori_loop(0, block, lambda _, x: select(goes_on(x), body(x), x), state)

    return lax.platform_dependent(
        start,
        cpu=lambda x: lax.while_loop(goes_on, body, x),
        default=lambda x: lax.while_loop(goes_on, in_blocks, x),
    )


@jax.custom_jvp
def with_derivatives(value: Array, of: Array) -> Array:
    """`value`, with the derivatives `of` an equal one, which is computed only for them."""
    return value


with_derivatives.defjvp(lambda primals, tangents: (with_derivatives(*primals), tangents[1]))
