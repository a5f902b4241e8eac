"""An accepted step as a function of the time within it."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from ..gauss.tableau import Tableau, lobatto_rule
from ..solvers.base import Step, mix
from ..stacked import PerLane, Stacked, State, stage_sum
from .estimate import times_at
from .work import Work, exchanges_energy, step_work


@functools.cache
def _integrals(nodes: tuple[float, ...]) -> Float[np.ndarray, "k+1 k"]:
    """From values at the nodes, to the Chebyshev coefficients of their interpolant's integral."""
    expand = np.linalg.inv(chebyshev.chebvander(2 * np.array(nodes) - 1, len(nodes) - 1))
    return chebyshev.chebint(expand, lbnd=-1) / 2


def changes_at(method: Tableau, nodes: Float[np.ndarray, " k"]) -> Float[np.ndarray, "k s"]:
    """From increments to the changes of the state by these fractions of the step."""
    table = _integrals(tuple(method.c.tolist())) / method.b
    return chebyshev.chebval(2 * nodes.astype(float) - 1, table).T


def _power_nodes(method: Tableau) -> Float[np.ndarray, " 2s+1"]:
    """Power is quadratic in the state, so it takes twice the nodes to be as accurate."""
    return np.append(method.c, lobatto_rule(method.order)[0]).astype(method.c.dtype)


def _integral(table: np.ndarray, values: Array, fraction: PerLane) -> Array:
    x = 2 * fraction - 1
    terms = [jnp.ones_like(x), x]
    while len(terms) < len(table):
        terms.append(2 * x * terms[-1] - terms[-2])
    columns = table.astype(x.dtype).reshape(*table.shape, 1, *[1] * x.ndim)
    weights = lax.optimization_barrier(functools.reduce(jnp.add, map(jnp.multiply, columns, terms)))
    return functools.reduce(jnp.add, map(jnp.multiply, jnp.unstack(weights), jnp.unstack(values)))


def interpolate(increments: Stacked, method: Tableau, fraction: PerLane) -> State:
    """The change of the collocation polynomial over the first `fraction` of its step."""
    return _integral(_integrals(tuple(method.c.tolist())) / method.b, increments, fraction)


class Curve(NamedTuple):
    """All that is saved is linear in these, so a tangent has a curve too.

    `work` is the total before the step, and `done` that in it. `powers` are h times those at the
    nodes, for a step that is read inside.
    """

    y: State
    increments: Stacked
    end: State
    work: Work
    done: Work
    powers: Float[Array, "nodes 2 *lanes"] | None

    @classmethod
    def of(cls, step: Step, increments: Stacked, work: Work, reads: bool) -> "Curve":
        dynamics, done, powers = step.dynamics, jnp.zeros_like(work), None
        if exchanges_energy(dynamics) and reads:
            method, nodes = step.tableau, _power_nodes(step.tableau)
            changes = np.concatenate([method.mu, changes_at(method, nodes[method.stages :])])
            states = mix(changes.astype(nodes.dtype), increments, step.y, step.written_out)
            powers = step.h * dynamics.powers(states, times_at(step, nodes))
            done = mix(method.b[None], powers[: method.stages])[0]
        elif exchanges_energy(dynamics):
            done = step_work(step, increments)
        return cls(step.y, increments, step.y + stage_sum(increments), work, done, powers)

    def at(
        self, method: Tableau, fraction: PerLane, is_end: Bool[Array, "*lanes"]
    ) -> tuple[State, Work]:
        """The state after this `fraction` of the step, and the work done until then."""
        y, done = self.y + interpolate(self.increments, method, fraction), self.done
        if self.powers is not None:
            done = _integral(
                _integrals(tuple(_power_nodes(method).tolist())), self.powers, fraction
            )
        return jnp.where(is_end, self.end, y), jnp.where(is_end, self.done, done)
