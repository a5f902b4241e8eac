"""The default solver of single steps."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..dynamics import Dynamics
from ..gauss.tableau import Tableau
from ..stacked import Stacked
from ..system import PoissonSystem
from ..tracing.control import anywhere
from .anderson import accelerate
from .base import Solver, Stages, Step
from .cayley import MAX_ITERATIONS
from .direct import Direct
from .inverses import DENSE_UNKNOWNS
from .newton import converge, converge_by_differences
from .picard import Picard, sweep_stages
from .resolvent import MAX_DEFAULT, Factorisation, Resolvent, is_wide
from .sweeps import keep_if_converged

# Sweeps that gain a factor of two each reach round-off within this many.
MAX_SWEEPS = 60
# Newton's iterations, where a shorter step can be tried instead.
_WITH_SHORTER_STEPS = 12
# Long steps do not damp a fast mode, so what is left in it adds up. It gets this part of the usual.
_LEFT_RINGING = 0.05
# Up to this many unknowns, adaptive steps are as fast with a new Jacobian in every iteration.
FEW_UNKNOWNS = 128
# In sweeps: a solve with factors, with its share of making them; and a cycle of GMRES.
_FACTORISED_PRICE, _KRYLOV_PRICE = 8, 300


def factorises(system: PoissonSystem, size: int) -> bool:
    """Whether the default solver factorises the stiff steps of one trajectory."""
    return system.is_linear and Resolvent.exists(system, size, MAX_DEFAULT)


def price(step: Step) -> int:
    """Roughly how many sweeps one iteration of the dearer method takes as long as."""
    if step.dynamics.system.is_linear or step.anchor is not None:
        return _FACTORISED_PRICE
    return _FACTORISED_PRICE + min(step.tableau.stages * len(step.y) * 2, _KRYLOV_PRICE)


def _preconditioned(
    step: Step,
    sweep: Callable[[Stacked], Stacked],
    guess: Stacked,
    old: Factorisation,
    wanted: Array,
) -> tuple[Stages, Factorisation]:
    """For a nonlinear system. It gives only the step's `unknowns`."""
    resolvent = Resolvent.of(step.dynamics, step.tableau)
    factorisation = resolvent.refresh(old, step)
    sizes = jnp.abs(step.y) if step.scale is None else step.scale
    weights, sizes = step.unknowns(jnp.stack([step.dynamics.weights, sizes]))
    found = accelerate(
        lambda x: x + resolvent.solve(factorisation, sweep(x) - x),
        step.unknowns(guess),
        weights,
        sizes,
        step.tolerance if step.scale is None else _LEFT_RINGING * step.tolerance,
        2 * _WITH_SHORTER_STEPS if step.is_adaptive else MAX_ITERATIONS,
        wanted,
    )
    converged = found.converged | (found.change <= jnp.maximum(step.tolerance, step.noise))
    x = keep_if_converged(found.x, converged, found.iterations)
    return Stages(
        x, converged, found.iterations, found.iterations * step.tableau.stages
    ), factorisation


class Trial(Picard):
    """`Picard` for a route that ends as soon as it meets stiffness."""

    when_stiff = "gives_up"
    max_iterations: int | None = eqx.field(default=MAX_SWEEPS, kw_only=True, static=True)


class Automatic(Solver[Factorisation | None]):
    """Sweeps; and where they fail, sweeps whose updates are multiplied by an inverse.

    For a nonlinear system with more than `unfactorised` unknowns, that inverse is kept from step to
    step if it can be factorised. Otherwise each iteration is one of Newton's.
    """

    when_stiff = "switches"
    leaks_if_stopped_early = True
    unfactorised: int = eqx.field(static=True, default=DENSE_UNKNOWNS)

    def resolvent(self, dynamics: Dynamics, tableau: Tableau) -> Resolvent | None:
        system, size = dynamics.system, len(dynamics.weights)
        if dynamics.has_lanes or not (
            system.is_linear or tableau.stages * size > self.unfactorised
        ):
            return None
        exists = Resolvent.exists(system, size, MAX_DEFAULT) or is_wide(system, size)
        return Resolvent.of(dynamics, tableau) if exists else None

    def workspace(self, dynamics: Dynamics, tableau: Tableau) -> Factorisation | None:
        resolvent = self.resolvent(dynamics, tableau)
        return None if resolvent is None else resolvent.empty()

    def stages(
        self, step: Step, guess: Stacked, workspace: Factorisation | None
    ) -> tuple[Stages, Factorisation | None]:
        # Sweeps are not tried again on what has been found stiff, if it has factors.
        is_linear, wanted = step.dynamics.system.is_linear, None
        if workspace is not None and (step.is_adaptive or not is_linear):
            wanted = ~step.fallback if step.is_adaptive else jnp.isinf(workspace.h)
        sweep = step.sweeper()
        swept = sweep_stages(step, sweep, guess, MAX_SWEEPS, wanted)
        needed = ~swept.converged & step.fallback

        def rescue() -> tuple[Stacked, Array, Factorisation | None]:
            kept = None
            if workspace is not None and is_linear:
                stages, kept = Direct().stages(step, guess, workspace)
            elif workspace is not None:
                stages, kept = _preconditioned(step, sweep, guess, workspace, needed)
            # For Newton's method, a prediction from the last step is no help.
            elif step.is_adaptive:
                stages = converge_by_differences(step, sweep, needed, _WITH_SHORTER_STEPS)
            else:
                stages = converge(step, step.zero(), MAX_ITERATIONS)
            counts = needed * jnp.stack([stages.converged, stages.iterations, stages.matvecs])
            return jnp.where(needed, stages.increments, swept.increments), counts, kept

        # As one array, the three counts are one kernel.
        nothing = jnp.zeros((3, *needed.shape), jnp.int32)
        unknowns, (converged, iterations, matvecs), workspace = lax.cond(
            anywhere(needed), rescue, lambda: (swept.increments, nothing, workspace)
        )
        return Stages(
            step.increments(unknowns),
            swept.converged | (converged > 0),
            swept.iterations + iterations,
            swept.matvecs + matvecs,
            swept.contraction,
            swept.iterations + iterations * price(step),
        ), workspace
