"""A different input for each experiment, within one compiled program."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..arrays import real_array
from ..status import Requirement


class _Chosen(eqx.Module):
    functions: tuple[Callable[[Array], Any], ...]
    index: Int[Array, ""]

    def __call__(self, t: Array) -> Array:
        values = [jnp.atleast_1d(real_array(f(t), "inputs(t)")) for f in self.functions]
        if len({u.shape for u in values}) > 1:
            raise ValueError(
                "The `inputs` of all experiments must give the same number of values; got shapes "
                f"{[u.shape for u in values]}."
            )
        return lax.dynamic_index_in_dim(jnp.stack(values), self.index, keepdims=False)

    @property
    def requirements(self) -> list[Requirement]:
        return [x for f in self.functions for x in getattr(f, "requirements", ())]

    @property
    def breakpoints(self) -> Array:
        known = [f.breakpoints for f in self.functions if hasattr(f, "breakpoints")]
        if not known:
            raise AttributeError("breakpoints")
        return jnp.concatenate([real_array(x, "inputs.breakpoints").ravel() for x in known])


def inputs_of(inputs: Any, index: Int[Array, ""]) -> Any:
    """The input of one experiment, from one function for all or a sequence of functions."""
    if not isinstance(inputs, list | tuple):
        return inputs
    all_arrays = all(map(eqx.is_array, jax.tree.leaves(inputs)))
    if all_arrays and len({_form(f) for f in inputs}) == 1:
        return jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *inputs)
    return _Chosen(tuple(inputs), index)


def _form(function: Any) -> tuple:
    leaves, structure = jax.tree.flatten(function)
    return structure, *(x.shape for x in leaves)
