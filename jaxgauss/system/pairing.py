"""A system together with the user's states: both as vectors, if they fit each other."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..arrays import number_array, real_array
from .flattening import flat_terms, open_masses
from .shapes import Shapes, as_tree, packed
from .states import read_states, takes_vectors

if TYPE_CHECKING:
    from .poisson import PoissonSystem

System = TypeVar("System", bound="PoissonSystem")


def terms_of(system: "PoissonSystem") -> dict[str, Any]:
    return {name: getattr(system, name) for name in (*"JQRGH", "force", "constraints")}


def on_vectors(system: System, shapes: Shapes, name: str) -> System:
    """The system for the vector of a state of these shapes, which is called `name`."""
    terms = terms_of(system)
    if shapes.is_flat and system.size not in (None, shapes.size):
        cure = " Build it with `system.state(positions, velocities)`."
        raise ValueError(
            f"`{name}` has {shapes.size} entries, but the system's state has {system.size}."
            + (cure if hasattr(system, "state") else "")
        )
    if shapes.is_flat and not open_masses(terms):
        return system
    return system._with(**flat_terms(terms, shapes, name))


def fits(system: "PoissonSystem", shapes: Shapes) -> bool:
    """Whether the constant terms allow a state of these shapes."""
    try:
        on_vectors(system, shapes, "y")
    except ValueError:
        return False
    return True


def fits_built(build: Callable[[PyTree], "PoissonSystem"], params: PyTree, shapes: Shapes) -> bool:
    """`fits` for the system of these parameters, which are only traced."""
    found = []
    jax.eval_shape(lambda x: found.append(fits(build(x), shapes)), params)
    return found[0]


def with_states(
    system: System, y: PyTree, like: PyTree, axes_matter: bool = True
) -> tuple[System, Array, Shapes]:
    allows, takes = (functools.partial(test, system) for test in (fits, takes_vectors))
    y, shapes = read_states(y, "y", allows, like, axes_matter, takes)
    if shapes.is_flat and system.size not in (None, shapes.size):
        raise ValueError(f"`y` must have {system.size} entries on its last axis; got {y.shape}.")
    return on_vectors(system, shapes, "y"), y, shapes


def with_point(
    system: "PoissonSystem", y: PyTree, u: ArrayLike | None, t: ArrayLike | None
) -> tuple:
    y, shapes = packed(as_tree(y, "y"), "y")
    u = None if u is None else jnp.atleast_1d(number_array(u, "u"))
    return on_vectors(system, shapes, "y"), shapes, y, u, None if t is None else real_array(t, "t")
