"""The size of each entry of the state in one step, against which its error is measured.

An entry is judged by its own size, which no choice of units or masses can hide. Only one that is
small in value, in gradient and in energy alike is judged by the larger entries of its group. The
groups are the positions and the momenta, or else the whole state. A position's gradient does not
count: a large force with no energy is only the ringing of a stiff spring.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..arrays import epsilon, nonzero
from ..dynamics import Dynamics
from ..operators.blocks import Canonical
from ..stacked import PerLane, Stacked, State, largest_of_rows
from ..system.parts import linear_part
from ..system.poisson import PoissonSystem

# A small entry is held to this fraction of what its group would allow it.
_SMALL = 1 / 2
# A gradient that changes by fewer than this many roundings is constant.
FLAT = 64
# A linear part with more states than this may come from a mesh.
_MESH = 128


class Norm(NamedTuple):
    """`scale` is zero in a group that is all zero.

    `grain` is the fraction of the step's motion that rounding of the state blurs. `is_flat` says
    that the first group feels a constant force, and `motion` is its path over its size.
    """

    scale: State
    grain: PerLane
    is_flat: Bool[Array, "*lanes"]
    motion: PerLane


def is_mesh(system: PoissonSystem, size: int) -> bool:
    """Whether it is nonlinear, with a linear part whose modes may span many decades. Its gradient
    is then mostly that of faint ripples, and says little of what matters."""
    return size > _MESH and system.H is not None and linear_part(system) is not None


def group_count(dynamics: Dynamics) -> int:
    return 2 if isinstance(dynamics.system.J, Canonical) else 1


def largest_by_group(magnitudes: Stacked, groups: int) -> Float[Array, "s groups *lanes"]:
    count, size, *lanes = magnitudes.shape
    found = largest_of_rows(magnitudes.reshape(count * groups, size // groups, *lanes))
    return found.reshape(count, groups, *lanes)


def _spread(by_group: Float[Array, "groups *lanes"], like: State) -> State:
    groups, *lanes = by_group.shape
    each = jnp.broadcast_to(by_group[:, None], (groups, len(like) // groups, *lanes))
    return each.reshape(like.shape)


def even_scale(dynamics: Dynamics, sizes: State) -> State:
    """The largest of each group, for all its entries. They are the samples of one wave."""
    return _spread(largest_by_group(sizes[None], group_count(dynamics))[0], sizes)


def first_scale(dynamics: Dynamics, y: State) -> State:
    """Before any step, only the values are known."""
    return jnp.maximum(jnp.abs(y), _SMALL * even_scale(dynamics, jnp.abs(y)))


def norm_of(dynamics: Dynamics, ends: Stacked, path: State, efforts: Stacked) -> Norm:
    """From the states and the gradients at both `ends`, and the length of each entry's `path`."""
    size = jnp.maximum(jnp.maximum(jnp.abs(ends[0]), jnp.abs(ends[1])), path / 2)
    effort = jnp.maximum(jnp.abs(efforts[0]), jnp.abs(efforts[1]))
    bend, root = jnp.abs(efforts[1] - efforts[0]), jnp.sqrt
    # Roots of energies, which would underflow sooner.
    energy = root(size) * root(effort)
    rows = [size, effort, energy, bend, path, root(size) * root(bend), root(path) * root(bend)]
    sizes, pulls, energies, bends, paths, blurred, turned = largest_by_group(
        jnp.stack(rows), group_count(dynamics)
    )

    def overall(by_group: Array) -> PerLane:
        return jnp.maximum(by_group[0], by_group[-1])

    top = _spread(sizes, size)
    share = energy / nonzero(overall(energies))
    if not is_mesh(dynamics.system, len(size)):
        is_position = np.arange(len(size)) < len(size) - len(size) // len(pulls)
        is_position = np.expand_dims(is_position, tuple(range(1, size.ndim)))
        share = jnp.maximum(jnp.where(is_position, 0, effort / nonzero(pulls[-1:])), share)
    allowed = jnp.where(size > share * top, top, jnp.where(size > 0, size / nonzero(share), top))
    eps = epsilon(size)
    return Norm(
        jnp.maximum(size, _SMALL * allowed),
        jnp.minimum(eps * (overall(blurred) / nonzero(overall(turned))) ** 2, 1),
        bends[0] <= FLAT * eps * pulls[0],
        paths[0] / nonzero(sizes[0]),
    )
