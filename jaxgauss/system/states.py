"""The states that a system's methods take: one or many, as vectors or in the user's shapes."""

import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..arrays import number_array, real_array
from .flattening import open_masses
from .masses import Masses
from .shapes import Shapes, as_tree, packed

if TYPE_CHECKING:
    from .poisson import PoissonSystem

Fits = Callable[[Shapes], bool]
# Whether the parts of a sequence, of which this is one, are whole states.
Takes = Callable[[jax.ShapeDtypeStruct], bool]


def takes_vectors(system: "PoissonSystem", vector: jax.ShapeDtypeStruct) -> bool:
    """Whether it has an energy at such a vector. Beside masses that broadcast, a pair is (q, p)."""
    if open_masses({"Q": system.Q, "H": system.H}):
        return False
    try:
        jax.eval_shape(lambda y: system.energy(y, 0.0), vector)
    except Exception:  # A function that is written for other shapes may fail in any way.
        return False
    return True


def warn_of_two_readings(message: str) -> None:
    """Shapes cannot tell which reading was meant, and the result of the wrong one looks fine."""
    wrappers = "jaxgauss", "equinox", "contextlib"
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in wrappers:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def stacked(value: PyTree, name: str, read: Callable = number_array) -> Array | None:
    """`value` as one array, if it is an array or a sequence of like ones."""
    if jax.tree_util.all_leaves([value]):
        return read(value, name)
    try:
        return read(value, name) if isinstance(value, list | tuple) else None
    except ValueError:
        return None


def _leading(tree: PyTree, count: int) -> bool:
    """Whether all leaves have the same first `count` axes."""
    starts = {x.shape[:count] for x in jax.tree.leaves(tree)}
    return len(starts) == 1 and len(starts.pop()) == count


def _readings(tree: PyTree, fits: Fits) -> list[int]:
    """The numbers of leading axes that leave a state of the system."""
    leaves = jax.tree.leaves(tree)
    counts = [k for k in range(leaves[0].ndim + 1) if _leading(tree, k)]
    if isinstance(tree, list | tuple) and jax.tree_util.all_leaves(tree):
        # A sequence of numbers is a vector, so no series of states has this form.
        counts = [k for k in counts if any(x.ndim > k for x in leaves)]
    return [k for k in counts if fits(Shapes.of(tree, k))]


def read_states(
    y: PyTree,
    name: str,
    fits: Fits,
    like: PyTree = None,
    axes_matter: bool = True,
    takes: Takes = lambda _: True,
) -> tuple[Array, Shapes]:
    """Vectors along the last axis, and the shapes of one state.

    Without a state `like` them, whatever stacks to such vectors is those, if they fit the system.
    Otherwise the states have as many leading axes as make them fit. If the `axes_matter`, only one
    number of them may.
    """
    if like is not None:
        shapes = Shapes.of(as_tree(like, "like"))
        return shapes.pack_any(y, name), shapes
    rows = stacked(y, name)
    if rows is not None and not (rows.ndim and fits(Shapes.flat(rows.shape[-1]))):
        rows = None
    # A list of vectors is how states are usually collected.
    if rows is not None and not (isinstance(y, tuple) or (isinstance(y, list) and rows.ndim > 2)):
        return packed(rows, name, rows.ndim - 1)
    tree = as_tree(y, name)
    found = _readings(tree, fits)
    if rows is not None:
        if not found or isinstance(tree, jax.Array):
            return packed(rows, name, rows.ndim - 1)
        if takes(jax.ShapeDtypeStruct(rows.shape[-1:], rows.dtype)):
            warn_of_two_readings(
                f"`{name}` is read as whole states of {rows.shape[-1]} entries each. If its arrays "
                "are parts of a state, such as (q, p), give one state as `like=`. If not, pass "
                f"`jnp.asarray({name})`, which has only this reading."
            )
            return packed(rows, name, rows.ndim - 1)
    if axes_matter and len({Shapes.of(tree, k).size for k in found}) > 1:
        raise ValueError(
            f"`{name}` may be one state, or several along its first axis. Give an example of one "
            "as `like=`."
        )
    return packed(tree, name, found[0] if found else 0)


def read_members(
    y: PyTree, name: str, count: int | None, fits: Fits, read: Callable = number_array
) -> tuple[Array, Shapes]:
    """One state for all members, as a vector; or one for each along a first axis, as a matrix.

    That axis has the length `count`, or any if that is None. Where both readings are possible, the
    second holds unless only the first `fits` the system.
    """
    rows = stacked(y, name, read)
    if rows is not None and rows.ndim == 2 and count in (None, len(rows)):
        # A tuple of vectors may also be a tree.
        if not isinstance(y, tuple) or fits(Shapes.flat(rows.shape[1])):
            return packed(rows, name, 1)
    tree = as_tree(y, name, read)
    whole, first = Shapes.of(tree), jax.tree.leaves(tree)[0]
    has_axis = not whole.is_flat and _leading(tree, 1) and count in (None, len(first))
    has_axis = has_axis and (fits(Shapes.of(tree, 1)) or not fits(whole))
    return packed(tree, name, int(has_axis))


def joined(
    positions: PyTree,
    velocities: PyTree,
    like: PyTree,
    half: int | None,
    masses: Masses | None,
    fits: Fits,
) -> tuple[Array, Shapes]:
    """(q, v) as vectors, and the shapes of one state. `half` is the length of q, if that is known.

    Beside `masses` that broadcast, a matrix is one state and not rows of vectors.
    """
    given = {"positions": positions, "velocities": velocities}
    q, v = (stacked(x, name, real_array) for name, x in given.items())
    if q is not None and v is not None and like is None and (masses is None or q.ndim < 2):
        half = half or max(x.shape[-1] if x.ndim else 1 for x in (q, v))
        if all(x.shape[-1:] in ((), (half,)) for x in (q, v)):
            shape = jnp.broadcast_shapes(q.shape, v.shape, (half,))
            both = jnp.concatenate([jnp.broadcast_to(x, shape) for x in (q, v)], -1)
            return both, Shapes.flat(2 * half)
        if max(q.ndim, v.ndim) < 2:
            raise ValueError(
                f"`positions` and `velocities` must have {half} entries each; got shapes "
                f"{q.shape} and {v.shape}. Check the `dimensions` of `n_body`."
            )
    trees = {name: as_tree(x, name, real_array) for name, x in given.items()}
    numbers = [name for name, x in trees.items() if getattr(x, "shape", None) == ()]
    each = Shapes.of(trees["velocities" if "positions" in numbers else "positions"])
    pair = tuple(
        each.unpack((each.spread if name in numbers else each.pack)(x, name))
        for name, x in trees.items()
    )
    like, axes_matter = None if like is None else (like, like), not (masses and masses.are_numbers)
    return read_states(pair, "state", lambda x: not x.is_flat and fits(x), like, axes_matter)
