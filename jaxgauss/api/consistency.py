"""What constraints and invariants ask of a call, and the forces of the constraints."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arrays import epsilon, nonzero
from ..dynamics import Dynamics
from ..integrate.keeping import ROUNDINGS, of_constraints, smooth_scale, terms_of_constraints
from ..integrate.problem import Problem
from ..solvers.newton import Newton
from ..solvers.picard import Picard
from ..status import Requirement
from ..system.poisson import PoissonSystem
from .arguments import Options

# A message cannot hold a traced number, so there is one for each of these powers of ten.
_DECADES = np.arange(12, -25, -1)


def check_method(options: Options) -> None:
    if options.preserve != "energy":
        raise ValueError(
            "The moves that keep `constraints` and `invariants` are not symplectic, and keep the "
            'energy too. Leave `preserve="symplectic"` out.'
        )
    if not isinstance(options.solver, Picard | Newton | None):
        raise ValueError(
            f"`{type(options.solver).__name__}` cannot keep `constraints` or `invariants`. Leave "
            "`solver` out, or use `Picard()` or `Newton()`."
        )


def start_requirements(system: PoissonSystem, y0: Array) -> Iterator[Requirement]:
    if system.constraints is None:
        return
    system, y0, t = *lax.stop_gradient((system, y0)), jnp.zeros((), y0.dtype)
    misses, rows = of_constraints(system, t, y0), jax.jacrev(of_constraints, 2)(system, t, y0)
    scale = smooth_scale(2, y0[None]).reshape(2, -1).max(axis=1).repeat(len(y0) // 2)
    terms = jnp.linalg.norm(rows * scale, axis=1) + terms_of_constraints(system, y0)
    allowed = ROUNDINGS * epsilon(y0) * terms
    message = "`constraints` or their Jacobian are NaN or infinite at `y0`."
    yield Requirement(jnp.isfinite(misses + allowed), message)
    sizes = jnp.where(jnp.abs(misses) > allowed, jnp.abs(misses), 0).reshape(2, -1).max(axis=1)
    is_position = sizes[0] > 0
    size = jnp.where(is_position, sizes[0], sizes[1])
    decade = jnp.clip(jnp.round(jnp.log10(nonzero(size))), _DECADES[-1], _DECADES[0])
    for what, applies in ("positions", is_position), ("velocities", ~is_position & (size > 0)):
        messages = tuple(
            f"The {what} in `y0` miss the constraints by about {10.0**power:.0e}, which is more "
            "than round-off. Start from `system.project(y0)`, the nearest state that meets them."
            for power in _DECADES
        )
        yield from map(Requirement, ~applies | (decade != _DECADES), messages)


def multipliers(problem: Problem, ys: Array, known: Array) -> Float[Array, "times m"] | None:
    """At each saved state that is `known`."""
    system, mechanics = problem.system, problem.system.mechanics()
    if (g := system.constraints) is None or mechanics is None:
        return None

    free = Dynamics(system._with(constraints=None), problem.inputs, problem.y0)

    def at(y: Array, t: Array) -> Array:
        return g.multipliers(mechanics.energy, t, y, free.slope(y, t))

    found = jax.vmap(at)(jnp.where(known[:, None], ys, problem.y0), problem.ts[: len(ys)])
    return jnp.where(known[:, None], found, jnp.nan)
