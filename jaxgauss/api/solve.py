"""`solve`: one trajectory."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..events.event import Event
from ..integrate import progress as progress_bar
from ..solvers.base import Solver
from ..system import PoissonSystem
from .arguments import Inputs, Options, read_options, read_state, read_system
from .closures import closed
from .compiled import compiled
from .outcome import Verdict
from .pipeline import finish, routed, solve_one, warn_of_long_run
from .readings import Sensors, presented, with_sensors
from .solution import Solution


@compiled
def _solve(system: PoissonSystem, y0: Array, options: Options) -> tuple[Solution, Verdict]:
    solution, verdict = solve_one(
        system, y0, options, jnp.array([0.0, 1.0]) if options.progress else None
    )
    solution = presented(solution, y0, options)
    if options.progress:
        progress_bar.close(verdict.code, verdict.try_again)
    return solution, verdict


def solve(
    system: PoissonSystem,
    y0: PyTree,
    ts: ArrayLike | Sequence,
    *,
    dt: ArrayLike | None = None,
    order: int | None = None,
    rtol: ArrayLike | None = None,
    solver: Solver | None = None,
    inputs: Inputs | None = None,
    throw: bool = True,
    progress: bool = False,
    preserve: Literal["energy", "symplectic"] = "energy",
    sensors: Sensors | None = None,
    max_steps: ArrayLike | None = None,
    max_dt: ArrayLike | None = None,
    events: Event | Sequence[Event] = (),
    dense: bool = False,
    invariants: Callable[[PyTree], PyTree] | None = None,
) -> Solution:
    """Integrate y' = (J - R) ∇H + G u(t) by Gauss collocation.

    It compiles itself, and works under `jit`, `vmap` and every mode of differentiation.

    Args:
        system: What to integrate.
        y0: The state at `ts[0]`: an array of any shape, or a pytree of arrays. For a mechanical
            system, a pair (q, p) or one vector with both. `ys` is the same tree, with a time axis.
        ts: The times to save: monotone in either direction, with any spacing.
        dt: The longest step. Each gap in `ts` is cut into the fewest equal steps that are
            no longer. Without it, steps are chosen to meet `rtol`.
        order: Even, from 2 to 16. The default is 4 with `dt`; without it, one that suits the model.
        rtol: The relative error to aim for, in each entry of the state.
            The default is 1e-9 in float64 and 1e-5 in float32. It cannot be combined with `dt`.
        solver: The solver of the implicit equations. The default suits the system.
        inputs: A function t -> u written in JAX, such as one from `sampled`.
        throw: Whether failure raises. If not, it only sets `ok` and `status`.
        progress: Whether to show a tqdm bar.
        preserve: For a general `H`, "energy" keeps it to round-off, and "symplectic" is plain
            Gauss collocation, which keeps the symplectic form and quadratic invariants instead.
            For a quadratic energy they are the same.
        sensors: What to save in `ys` in place of the whole state: a function of it, a list of
            indices of its entries, or a matrix with a row for each reading. For a mechanical
            system, a matrix half as wide reads the positions. With indices or a matrix,
            `RationalKrylov` never forms the states.
        max_steps: The most steps to attempt, for the value and for its derivative. Beyond them
            the solve fails with `TOO_MANY_STEPS`.
        max_dt: The longest adaptive step. Give the duration of a pulse or a collision that steps
            might otherwise pass over.
        events: `Event`s to find. `Solution.events` has an entry for each.
        dense: Whether to keep the steps, for `Solution.evaluate`.
        invariants: A function of the state whose values the exact flow keeps, such as momenta. The
            steps then keep them to round-off too, beside H.

    Raises:
        ValueError: If an argument is invalid.
        SolveError: If the solve fails. Under `jit` or `vmap`, errors that depend on values
            are raised as runtime errors with the same messages.
    """
    options = read_options(
        ts,
        dt,
        order,
        rtol,
        solver,
        inputs,
        throw,
        progress,
        preserve,
        max_steps,
        max_dt,
        events,
        dense,
        invariants,
    )
    system, (y0, shapes) = read_system(system), read_state(y0, "y0")
    options = with_sensors(dataclasses.replace(options, shapes=shapes), sensors, system, len(y0))
    model, y0, options = closed(system, y0, options)
    options = routed(model, len(y0), options)
    warn_of_long_run(model, len(y0), options)
    return finish(functools.partial(_solve, model, y0), options)
