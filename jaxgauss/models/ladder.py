"""An electrical ladder network: the lumped model of a transmission line."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..operators.sparse import from_entries
from ..system import PoissonSystem
from ..tracing.modes import usual_modes
from .parameters import not_negative, per_element, positive


@usual_modes()
def rlc_ladder(
    inductances: Any, capacitances: Any, resistances: Any = None, conductances: Any = None
) -> PoissonSystem:
    """N sections with the state (charges, fluxes). A single number stands for all N.

    The input is the voltage of a source before section 0; without one, that end is shorted.
    The far end is open. `system.Q * y` gives the N voltages and then the N currents.

    Args:
        inductances: The inductor that leads into each node.
        capacitances: The capacitor from each node to the ground.
        resistances: A resistor in series with each inductor.
        conductances: A leak across each capacitor. The last one can serve as the load.
    """
    given = {"capacitances": capacitances, "inductances": inductances}
    losses = {"conductances": conductances, "resistances": resistances}
    losses = {name: value for name, value in losses.items() if value is not None}
    values = dict(zip(given | losses, per_element(given | losses), strict=True))
    requirements = tuple(
        (not_negative if name in losses else positive)(value, name)
        for name, value in values.items()
    )
    Q = 1 / jnp.concatenate([values["capacitances"], values["inductances"]])
    count, R = len(Q) // 2, None
    if losses:
        none = jnp.zeros(count, Q.dtype)
        R = jnp.concatenate([values.get("conductances", none), values.get("resistances", none)])

    # Kirchhoff's laws: current i flows into node i and out of node i - 1.
    nodes = np.concatenate([np.arange(count), np.arange(count - 1)])
    branches = count + np.concatenate([np.arange(count), np.arange(1, count)])
    signs = np.repeat([1, -1], [count, count - 1]).astype(Q.dtype)
    entries: Any = np.concatenate([signs, -signs])
    rows, columns = np.append(nodes, branches), np.append(branches, nodes)
    J = from_entries(rows, columns, entries, (2 * count, 2 * count))
    G = jnp.zeros((2 * count, 1), Q.dtype).at[count].set(1)
    return PoissonSystem(J, Q, R, G, requirements=requirements)
