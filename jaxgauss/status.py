"""How a solve can end, and what to tell the user about it."""

import enum

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .arrays import is_known, on_device, on_host

MAX_STEPS = 10**9


class Status(enum.IntEnum):
    """The values of `Solution.status`. Each has a `message` with its cause and cure."""

    OK = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    STEP_COLLAPSED = 3
    TOO_MANY_STEPS = 4
    INVALID_INPUT = 5
    INDEFINITE = 6
    NEARLY_SINGULAR = 7
    BASIS_EXHAUSTED = 8
    UNDETERMINED = 9
    INPUTS_TOO_DETAILED = 10
    ENERGY_JUMP = 11
    ILL_CONDITIONED = 12
    TOO_MANY_EVENTS = 13
    EVENTS_ACCUMULATE = 14
    CONDITION_UNRESOLVED = 15
    RANK_LOST = 16
    CONSTRAINTS_BROKEN = 17
    NOT_INVARIANT = 18

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_STICKING = (
    "Dry friction stalls the steps once it is sticking: smooth it, as in C = F / sqrt(v² + ε²) "
    "with ε a millionth of the usual speed."
)
_MESSAGES = {
    Status.OK: "The solve succeeded.",
    Status.NOT_CONVERGED: (
        "The implicit equations of a step did not converge. Use a smaller `dt`, or leave `dt` "
        "out to have steps chosen; raise the solver's `max_iterations`; or, for a stiff system, "
        "use `Direct()` (linear, with dense or sparse matrices) or `Newton()` (nonlinear). "
        "`Direct()` also suits a singular Q better than `QLanczos()`."
    ),
    Status.NOT_FINITE: (
        "The solve met NaN or infinity. Check that `inputs` and the system's functions (J, R, G "
        "and H, or M, V, C and `force`) are finite along the trajectory, as is the energy's "
        "gradient and any `reset`, and that the energy does not overflow the floating-point type."
    ),
    Status.STEP_COLLAPSED: (
        "The step size collapsed before `rtol` was met. Look for a singularity, such as a "
        f"collision or a kink in H, and smooth it (`n_body` has `softening`). {_STICKING} If there "
        "is none, loosen `rtol`, raise `order` or the solver's `max_iterations`, or pass a fixed "
        "`dt`. A very stiff system may need float64, or `solver=Newton()`."
    ),
    Status.TOO_MANY_STEPS: (
        f"The solve would take more than `max_steps`, or more than the limit of {MAX_STEPS:.0e} "
        "steps. Use a larger `max_steps`, `rtol`, `dt` or `max_dt`, or a shorter `ts`, and check "
        "their units. A stiff system needs a `dt` that steps over its fastest modes, or "
        f"`solver=RationalKrylov()` if it is a linear structure. {_STICKING}"
    ),
    Status.INDEFINITE: (
        "`Q` must be positive semidefinite, but the solve met a state of negative energy. Check "
        "the signs of the stiffnesses and masses."
    ),
    Status.NEARLY_SINGULAR: (
        "`Q` is singular or nearly so, as for a structure fixed nowhere, and this motion lies so "
        "close to its kernel that a Krylov basis loses accuracy. Use `solver=Direct()` or "
        "`solver=Picard()`, which need no Q-norm, or remove the drift from `y0`."
    ),
    Status.BASIS_EXHAUSTED: (
        "The basis of `RationalKrylov` is full, and its error is still above `rtol`; a warning "
        "has said how far. Too many modes take part. Accept that error with "
        "`solver=RationalKrylov(rtol=...)`, raise its `max_iterations`, or add damping in "
        "proportion to K. To follow waves through the whole mesh, give `dt` and `solver=Direct()`."
    ),
    Status.UNDETERMINED: (
        "Some motion of the structure has neither mass, damping nor stiffness, so nothing "
        "determines it. Remove or support the coordinates that no element uses, and check that "
        "`M` is positive definite but for whole rows and columns of zeros."
    ),
    Status.INPUTS_TOO_DETAILED: (
        "`RationalKrylov` has no room for the inputs of this run: they jump or swing thousands of "
        "times between saved times, or `dt` gives too many steps. Give the inputs through "
        "`sampled`, save more times, or leave `dt` out."
    ),
    Status.ENERGY_JUMP: (
        "H jumps along the trajectory, as a potential does that is cut off without being shifted. "
        "No force can account for a jump, so the energy cannot be kept. Shift V so that it is "
        'continuous, or pass `preserve="symplectic"` to follow the forces alone.'
    ),
    Status.ILL_CONDITIONED: (
        "`K` spans more digits than its precision holds, as when a penalty ties two coordinates "
        "together: rounding has lost the softer springs beside it, and this motion depends on "
        "them. Lower the penalty to under a million times its neighbours, or eliminate one of the "
        "tied coordinates from the matrices. In float32, set `jax_enable_x64`."
    ),
    Status.TOO_MANY_EVENTS: (
        "An event happened more than its `max_count` times. Raise that, or end the solve with "
        "`terminal`. If the times in `Solution.events` crowd together, as for a ball that comes to "
        "rest, there are infinitely many: add a terminal event that stops the solve before then."
    ),
    Status.EVENTS_ACCUMULATE: (
        "Infinitely many events happen in a finite time (Zeno behaviour): after its reset, an "
        "event is due again at once, as for a ball that comes to rest or a switch that chatters. "
        "Add a terminal event that stops the solve before then, such as one on the energy, or "
        "model the lasting contact by a stiff spring."
    ),
    Status.CONDITION_UNRESOLVED: (
        "An event's `condition` is NaN or infinite along the trajectory, or so rough that even the "
        "shortest steps cannot follow it. Make it a finite, smooth function of t and y."
    ),
    Status.RANK_LOST: (
        "The constraints lose rank along the trajectory, as those of a linkage do when it lies "
        "flat, so they do not say on which branch it goes on. Add a constraint that keeps to one "
        "branch, or use other coordinates. With a fixed `dt`, a step may just be too long."
    ),
    Status.CONSTRAINTS_BROKEN: (
        "The state has left the constraints, as after a `reset` that ignores them. Let the reset "
        "return `system.project(...)` of its state."
    ),
    Status.NOT_INVARIANT: (
        "The flow does not keep one of the `invariants`, so it was not enforced. Check its "
        "formula, and whether damping, inputs or forces change it."
    ),
    Status.INVALID_INPUT: (
        "An argument is invalid. Call again with `throw=True` for an error that names it."
    ),
}


class SolveError(RuntimeError):
    """A solve of a valid problem failed. Traced calls raise JAX's runtime error instead."""


class Requirement(eqx.Module):
    """A condition on values that may be traced, and the error to give if it fails."""

    holds: Bool[Array, "..."]
    message: str = eqx.field(static=True)


def require(holds: Bool[ArrayLike, "..."], message: str) -> Requirement:
    """A requirement on all of `holds`, which raises at once if the values are known."""
    if is_known(holds) and not np.all(np.asarray(holds)):
        raise ValueError(message)
    return Requirement(on_device(holds), message)


def is_positive(value: Array | np.ndarray) -> Bool[Array, "..."]:
    value = on_host(value)[0]
    return (value > 0) & (value < np.inf)


def is_not_negative(value: Array | np.ndarray) -> Bool[Array, "..."]:
    value = on_host(value)[0]
    return (value >= 0) & (value < np.inf)
