"""The default solver of single steps."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..dynamics import Dynamics, Stacked
from ..gauss.tableau import Tableau
from ..tracing.control import anywhere
from .base import Solver, Stages, Step
from .cayley import MAX_ITERATIONS
from .direct import Direct
from .newton import converge
from .picard import Picard, sweep_stages
from .resolvent import Resolvent

# Sweeps that gain a factor of two each reach round-off within this many.
MAX_SWEEPS = 60
# Room for the factors is set aside even if no step needs them, so this is below Direct's limit.
_MAX_DENSE = 1024


def _factorises(dynamics: Dynamics) -> bool:
    system, size = dynamics.system, len(dynamics.weights)
    return (
        system.is_linear and not dynamics.has_lanes and Resolvent.exists(system, size, _MAX_DENSE)
    )


class Trial(Picard):
    """`Picard` for a route that ends as soon as it meets stiffness."""

    when_stiff = "gives_up"
    max_iterations: int | None = eqx.field(default=MAX_SWEEPS, kw_only=True, static=True)


class Automatic(Solver):
    """Sweeps; and where they fail, sweeps whose updates are multiplied by an inverse."""

    when_stiff = "switches"
    leaks_if_stopped_early = True

    def workspace(self, dynamics: Dynamics, tableau: Tableau) -> Any:
        return Direct().workspace(dynamics, tableau) if _factorises(dynamics) else None

    def stages(self, step: Step, guess: Stacked, workspace: Any) -> tuple[Stages, Any]:
        swept = sweep_stages(step, guess, MAX_SWEEPS, wanted=jnp.logical_not(step.stiff))
        needed = ~swept.converged & step.fallback

        def rescue() -> tuple[Stacked, Any, Any]:
            # A prediction from the last step is no help where sweeps have failed.
            if workspace is None:
                stages, kept = converge(step, step.zero(), MAX_ITERATIONS), None
            else:
                stages, kept = Direct().stages(step, guess, workspace)
            counts = needed * jnp.stack([stages.converged, stages.iterations, stages.matvecs])
            return jnp.where(needed, stages.increments, swept.increments), counts, kept

        # As one array, the three counts are one kernel.
        nothing = jnp.zeros((3, *needed.shape), jnp.int32)
        increments, (converged, iterations, matvecs), workspace = lax.cond(
            anywhere(needed), rescue, lambda: (swept.increments, nothing, workspace)
        )
        converged = swept.converged | (converged > 0)
        return Stages(
            increments, converged, swept.iterations + iterations, swept.matvecs + matvecs
        ), workspace
