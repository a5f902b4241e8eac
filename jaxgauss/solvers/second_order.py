"""The equations of a step for a constant mass, with the momenta as the only unknowns."""

from collections.abc import Callable

import jax.numpy as jnp

from ..operators.inverse import Inverse
from ..stacked import Stacked
from ..tracing.control import shared_code
from .base import Step, mix


class SecondOrderStep(Step):
    """The same Gauss step. Each sweep moves the positions with the newest momenta, so it gains
    a factor of h² where a sweep of the whole state gains h."""

    def sweeper(self) -> Callable[[Stacked], Stacked]:
        method, (q, p), times = self.tableau, jnp.split(self.y, 2), self.times
        over_time = method.a.astype(float) / method.c[:, None]
        over_time, averaging = (
            x.astype(method.c.dtype) for x in (over_time, over_time @ method.mu)
        )
        mechanics = self.dynamics.system.mechanics()
        solves = isinstance(mechanics and mechanics.inverse_mass, Inverse)
        reach = mix(method.c[:, None], self.h[None])[:, None]
        more = self.weights, self.dynamics.input_values(times)

        def sweep(x: Stacked) -> Stacked:
            momenta = mix(method.mu, x, p, written_out=True)
            # A mass that takes a solve gets only one.
            v = self.dynamics.velocities(momenta) if solves else None
            mean = mix(averaging, x, p, True) if v is None else mix(over_time, v, None, True)
            return self.dynamics.forces(q, reach, mean, momenta, times, *more, v=v)

        return shared_code(sweep)

    def unknowns(self, stacked: Stacked) -> Stacked:
        return stacked[:, stacked.shape[1] // 2 :]

    def increments(self, unknowns: Stacked) -> Stacked:
        momenta = mix(self.tableau.mu, unknowns, jnp.split(self.y, 2)[1], written_out=True)
        return jnp.concatenate([self.weights * self.dynamics.velocities(momenta), unknowns], axis=1)
