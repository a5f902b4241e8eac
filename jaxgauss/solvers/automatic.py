"""The default solver of single steps."""

from typing import Any

import equinox as eqx
from jax import lax

from ..dynamics import Dynamics, Stacked
from ..gauss.tableau import Tableau
from ..tracing.control import anywhere, select
from .base import Solver, Stages, Step
from .broyden import Broyden
from .cayley import DENSE_UNKNOWNS
from .direct import Direct
from .frozen import Frozen
from .newton import Newton
from .picard import Picard
from .qlanczos import QLanczos
from .resolvent import Resolvent

MAX_SWEEPS = 60
# Room for the factors is set aside even if no step needs them, so this is below Direct's limit.
_MAX_DENSE = 1024


def _factorises(dynamics: Dynamics) -> bool:
    system, size = dynamics.system, len(dynamics.weights)
    return (
        system.is_linear and not dynamics.has_lanes and Resolvent.exists(system, size, _MAX_DENSE)
    )


def _without_factors(step: Step) -> Stages:
    # A prediction from the last step is no help where sweeps have failed.
    zero = step.zero()
    small = zero.size <= DENSE_UNKNOWNS
    if step.dynamics.system.is_linear:
        return (Direct() if small else QLanczos()).frozen_stages(Frozen(step, step.states(zero)))
    return (Newton() if small else Broyden()).stages(step, zero, None)[0]


class Trial(Picard):
    """`Picard` alone, for a first run that ends as soon as it meets stiffness.

    With no other method in it, a small system's whole loop compiles to a single kernel.
    """

    when_stiff = "gives_up"
    max_iterations: int | None = eqx.field(default=MAX_SWEEPS, kw_only=True, static=True)


class Automatic(Solver):
    """`Picard`, and where that fails a solver that stiffness does not stop."""

    when_stiff = "switches"
    leaks_if_stopped_early = True

    def workspace(self, dynamics: Dynamics, tableau: Tableau) -> Any:
        return Direct().workspace(dynamics, tableau) if _factorises(dynamics) else None

    def stages(self, step: Step, guess: Stacked, workspace: Any) -> tuple[Stages, Any]:
        swept, _ = Trial().stages(step, guess, None)
        needed = (~swept.converged & step.fallback) | step.stiff

        def rescue() -> tuple[Stages, Any]:
            if workspace is None:
                stages, kept = step.each_lane(_without_factors), None
            else:
                stages, kept = Direct().stages(step, guess, workspace)
            stages = stages._replace(
                iterations=stages.iterations + swept.iterations,
                matvecs=stages.matvecs + swept.matvecs,
            )
            return select(needed, stages, swept), kept

        return lax.cond(anywhere(needed), rescue, lambda: (swept, workspace))
