"""The direct solver."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import dither, epsilon
from ..dynamics import Dynamics
from ..gauss.tableau import Tableau
from ..stacked import Stacked
from ..system import PoissonSystem
from . import wide
from .base import Solver, Stages, Step
from .frozen import Frozen
from .inverses import dense_solver
from .resolvent import MAX_DENSE, Factorisation, Resolvent
from .sweeps import keep_if_converged, refine


def _detuning(rhs: Stacked) -> Float[Array, ""]:
    """An erratic factor that spoils a solution by many roundings, for refinement to undo.

    An error in the last bit alone is too small to refine away, and would be a bias. So would
    the rounding of a correction that is much the same in every step, or ties that what is left
    of the error always breaks one way.
    """
    size = dither(rhs[0])
    roundings = (20_000 if epsilon(rhs) < 1e-10 else 50) * jnp.where(size < 1.5, size, size - 3)
    return 1 + roundings * epsilon(rhs)


class Direct(Solver):
    """A factorisation, for small or stiff linear systems. It is kept while the step stays.

    Sparse systems that can be ordered into a narrow band, such as chains and beams, get a
    banded factorisation at any size. Others get a dense one up to 2,048 states, and beyond that
    a sparse one from SciPy's SuperLU, through a host callback.
    """

    def check(self, system: PoissonSystem, size: int) -> None:
        self._check_linear(system)
        if not (Resolvent.exists(system, size) or wide.can_factorise(system)):
            raise ValueError(
                f"`Direct()` cannot factorise this system: {size} states are too many for a dense "
                f"matrix (limit {MAX_DENSE}), and not all its operators are sparse matrices. Give "
                "them as SciPy or JAX sparse matrices. With products alone, use `QLanczos()` and a "
                "`dt` small enough for it to converge."
            )

    def workspace(self, dynamics: Dynamics, tableau: Tableau) -> Factorisation:
        return Resolvent.of(dynamics, tableau).empty()

    def stages(
        self, step: Step, guess: Stacked, workspace: Factorisation
    ) -> tuple[Stages, Factorisation]:
        resolvent = Resolvent.of(step.dynamics, step.tableau)
        factorisation = resolvent.refresh(workspace, step)

        # Refining against the exact equations removes the bias of the rounded factors.
        def improve(increments: Stacked) -> Stacked:
            residual = step.sweep(increments) - increments
            return increments + _detuning(residual) * resolvent.solve(factorisation, residual)

        weights, tolerance = step.dynamics.weights, epsilon(guess) ** (2 / 3)
        floor = epsilon(guess) ** 0.25 * step.dynamics.magnitude(step.y[None])
        increments, converged, count = refine(
            improve, step.zero(), weights, floor, tolerance, limit=30, noise=0.5
        )
        increments = keep_if_converged(increments, converged, count)
        return Stages(increments, converged, count, count * step.tableau.stages), factorisation

    def frozen_stages(self, frozen: Frozen) -> Stages:
        """Solve the stage equations with J, R and G frozen, as one dense matrix."""
        step, rhs = frozen.step, frozen.rhs()
        if rhs.size > 2 * MAX_DENSE:
            raise ValueError(
                f"`inner=Direct()` would factorise a dense matrix of size {rhs.size} (stages × "
                f"states; limit {2 * MAX_DENSE}) in every iteration. Use `inner=QLanczos()`."
            )
        solve = dense_solver(frozen.operator, rhs, step.dynamics.weights)
        increments = solve(rhs) * _detuning(rhs)
        increments = increments + solve(frozen.sweep(increments) - increments)
        products = jnp.int32((rhs.size + 2) * step.tableau.stages)
        return Stages(increments, jnp.all(jnp.isfinite(increments)), jnp.int32(1), products)
