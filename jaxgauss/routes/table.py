"""The table of routes, and the one function that chooses from it."""

from ..solvers.qlanczos import QLanczos
from ..solvers.rational_krylov import RationalKrylov
from ..system.masses import NEEDS_MASS
from .base import Request, Route
from .projected import Projected
from .propagator import Propagator
from .pulses import Pulses
from .rational import Rational
from .series import Series
from .steps import Steps
from .windows import Windows

# The fastest first. Each takes over where the one before has given up. The last takes anything.
ROUTES: list[type[Route]] = [Propagator, Pulses, Rational, Series, Windows, Projected, Steps]


def choose(request: Request) -> tuple[Route, ...]:
    """The routes that accept a problem, with their settings, in the order in which to try them."""
    is_massless = getattr(request.system, "has_massless", False)
    rows = [x for x in ROUTES[:-1] if x.takes_massless or not is_massless]
    rows = [] if request.needs_steps else rows
    if request.needs_steps and isinstance(request.solver, QLanczos | RationalKrylov):
        raise ValueError(
            "`events` and `dense` need the stages of each step, which `QLanczos` and "
            "`RationalKrylov` do not give. Leave `solver` out, or use `Direct()`."
        )
    chosen = tuple(filter(None, (row.plan(request) for row in (*rows, ROUTES[-1]))))
    if is_massless and not chosen[0].takes_massless:
        raise ValueError(NEEDS_MASS)
    return chosen


def name_of(code: int) -> str:
    return next((row.name for row in ROUTES if row.code() == code), "unknown")
