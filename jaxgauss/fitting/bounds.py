"""Reading `bounds`: the least and the greatest value of each parameter."""

from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import PyTree

from .data import host_array
from .parameters import Flags, Layout, Values


def _side(limit: PyTree, params: PyTree, side: int, is_picked: bool) -> list[Values]:
    """The lower (0) or upper (1) limits of the arrays in `params`. Once one `is_picked` from its
    pair, `limit` holds numbers."""
    arrays = [x for x in jax.tree.leaves(params) if isinstance(x, np.ndarray)]
    if limit is None or not arrays:
        return [np.full(x.size, (-np.inf, np.inf)[side]) for x in arrays]
    if type(limit) is tuple and len(limit) == 2 and not is_picked:
        return _side(limit[side], params, side, True)
    is_sequence = isinstance(limit, list | tuple)
    if is_picked and not is_sequence and jax.tree_util.all_leaves([limit]):
        if np.ndim(limit) == 0 or isinstance(params, np.ndarray):
            return [np.broadcast_to(host_array(limit, "bounds"), x.shape).ravel() for x in arrays]
        limit, is_sequence = list(limit), True
    if isinstance(params, np.ndarray):
        if not is_sequence or params.shape[:1] != (len(limit),):
            raise ValueError(f"Got {limit!r} for a parameter of shape {params.shape}.")
        pairs: Iterable[tuple] = zip(limit, map(np.asarray, params), strict=True)
    elif isinstance(params, dict) and isinstance(limit, dict):
        if unknown := limit.keys() - params.keys():
            raise ValueError(f"`params` has no {unknown.pop()!r}.")
        pairs = [(limit.get(key), params[key]) for key in sorted(params)]
    else:
        children, structure = jax.tree.flatten(params, is_leaf=lambda x: x is not params)
        limits = limit if is_sequence else structure.flatten_up_to(limit)  # type: ignore[attr-defined]
        pairs = zip(limits, children, strict=True)
    return [x for own, child in pairs for x in _side(own, child, side, is_picked)]


def read_bounds(
    bounds: PyTree, layout: Layout, guess: Values, positive: Flags
) -> tuple[Values, Values] | None:
    if bounds is None:
        return None
    try:
        lower, upper = (
            np.concatenate([np.zeros(0), *_side(bounds, layout.tree(guess), side, False)])
            for side in (0, 1)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`bounds` must be a tuple (lower, upper) of numbers or of trees like `params`, or a "
            f"tree like `params` with such a tuple for each branch. {error}"
        ) from error
    for holds, fault in (
        (np.where(positive, np.maximum(lower, 0), lower) < upper, "leave it no room"),
        ((lower <= guess) & (guess <= upper), "do not hold its guess"),
    ):
        if not holds.all():
            i = np.argmin(holds)
            raise ValueError(
                f"The `bounds` ({lower[i]:g}, {upper[i]:g}) of {layout.names()[i]} {fault}. The "
                f"lower must be below the upper, with the guess {guess[i]:g} between them."
            )
    return lower, upper
