"""What is solved (`Problem`), how (`Plan`), and what a route returns."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..dynamics import Dynamics
from ..operators.base import AnyOperator
from ..solvers.base import Solver
from ..stacked import State
from ..status import MAX_STEPS
from ..system import PoissonSystem
from .traits import Traits

if TYPE_CHECKING:
    from ..derivatives.tape import Tape
    from ..events.event import Event
    from ..routes.base import Route


class Problem(eqx.Module):
    """A real problem in one precision, whose functions close over no traced value.

    All times count from the start; `start_error` is the rounding of that start. Exactly one of
    `dt` and `rtol` is set. `dt` is already lengthened by the round-off that is forgiven, and
    infinity means one step for each gap. Lanes that are not `valid` are skipped. `interrupt`
    is memory that the caller changes to end a running solve: see `api/running.py`. With
    `sensors`, a path holds their readings in place of the states.
    """

    system: PoissonSystem
    inputs: Callable[[Array], Array] | None
    y0: State
    ts: Float[Array, " times"]
    dt: Float[Array, ""] | None
    rtol: Float[Array, ""] | None
    valid: Bool[Array, "*lanes"]
    breakpoints: Float[Array, " breaks"] | None = None
    start_error: Float[Array, ""] | float = 0.0
    max_steps: Float[Array, ""] | None = None
    max_dt: Float[Array, ""] | None = None
    interrupt: Int[Array, "2"] | None = None
    sensors: AnyOperator | None = None
    events: tuple["Event", ...] = ()

    @property
    def duration(self) -> Float[Array, ""]:
        return jnp.abs(self.ts[-1] - self.ts[0])

    @property
    def is_lossless(self) -> bool:
        return self.system.R is None and self.inputs is None

    def is_spent(self, steps: Int[Array, "*lanes"]) -> Bool[Array, "*lanes"]:
        """Whether no step may follow this many."""
        spent = steps >= (MAX_STEPS if self.max_steps is None else self.max_steps)
        # An index that changes keeps XLA from reading the flag once, before the loop.
        return spent if self.interrupt is None else spent | (self.interrupt[steps % 2] > 0)


class Searching(NamedTuple):
    """A fit's solves end at the first of their equal last times, and are made to compile quickly.

    With `spare_steps`, adaptive steps leave out the default solver's method for stiff systems.
    They fail once they have taken that many more than their stops account for.
    """

    spare_steps: int | None = None


class Plan(eqx.Module):
    """How a problem is solved.

    Attributes:
        solver: The user's solver, or None.
        progress: The start and the width of this solve's part of the progress bar.
        keeps_energy: Whether a general H is kept, and not the symplectic form.
        throw: Whether a failure will raise, so that nothing after it need be computed.
        mapped: Whether every array of the system has a last lane axis.
        single_step: Whether this is one step of a loop that the user runs.
        searching: Set by a fit.
        routes: Those that accept the problem, from `routes/table.py`.
        attempts: How many of them to compile; None is all. A plain call adds them as needed.
        tape: In a gradient, the steps that the value took: see `derivatives/tape.py`.
        directions: In a tangent, the names of the `vmap`s over its directions alone.
        traits: What the trace of the model shows, for adaptive steps.
        dense: Whether the report has the `nodes` of the steps.
        depth: In a derivative of a solve with events, its order.
        is_mild: Whether known values show that factors of the linear part cannot pay.
    """

    solver: Solver | None = None
    progress: Float[Array, "2"] | None = None
    order: int = eqx.field(static=True, default=4)
    keeps_energy: bool = eqx.field(static=True, default=True)
    throw: bool = eqx.field(static=True, default=False)
    mapped: bool = eqx.field(static=True, default=False)
    single_step: bool = eqx.field(static=True, default=False)
    searching: Searching | None = eqx.field(static=True, default=None)
    routes: tuple["Route", ...] = eqx.field(static=True, default=())
    attempts: int | None = eqx.field(static=True, default=None)
    tape: "Tape | None" = None
    directions: tuple[Hashable, ...] = eqx.field(static=True, default=())
    traits: Traits = eqx.field(static=True, default=Traits())
    dense: bool = eqx.field(static=True, default=False)
    depth: int = eqx.field(static=True, default=0)
    is_mild: bool = eqx.field(static=True, default=False)


def dynamics_of(problem: Problem, plan: Plan) -> Dynamics:
    model = problem.system, problem.inputs
    return Dynamics.of(*model, problem.y0, plan.mapped, problem.start_error, problem.dt is None)


class Stats(NamedTuple):
    """The work that a solve took.

    Attributes:
        steps: Accepted Gauss steps. Without `dt`, a lossless linear solve counts bases or series.
        iterations: Krylov vectors, series terms, Cayley evaluations, sweeps or refinements.
        matvecs: Products with (J - R) Q.
    """

    steps: Int[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    matvecs: Int[Array, "*batch"]

    @classmethod
    def zero(cls, lanes: tuple[int, ...] = ()) -> "Stats":
        return cls(*[jnp.zeros(lanes, int)] * 3)

    def plus(self, steps: ArrayLike, iterations: ArrayLike, matvecs: ArrayLike) -> "Stats":
        """The sums, held at the largest integer if they would overflow."""
        top = jnp.iinfo(self.steps.dtype).max
        pairs = zip(self, (steps, iterations, matvecs), strict=True)
        return Stats(*(old + jnp.minimum(new, top - old) for old, new in pairs))

    def __getitem__(self, key: str | int | slice) -> Array | tuple:  # type: ignore[override]
        """By name too, as Diffrax's `stats` is read."""
        if isinstance(key, str) and key not in self._fields:
            raise KeyError(f"`stats` has no {key!r}. Its counts are {', '.join(self._fields)}.")
        return getattr(self, key) if isinstance(key, str) else tuple(self)[key]

    def __repr__(self) -> str:
        return "Stats(" + ", ".join(f"{k}={v}" for k, v in self._asdict().items()) + ")"


class Path(NamedTuple):
    """The differentiable result: states, and the energy supplied and dissipated so far.

    Each event has a table of `marks`, with a row for each occurrence: its time and its state, and
    in a `dense` solve the state after its reset.
    """

    ys: Float[Array, "times n *lanes"]
    work: Float[Array, "times 2 *lanes"]
    marks: tuple[Float[Array, "max_count fields *lanes"], ...] = ()

    @classmethod
    def unreached(cls, problem: Problem) -> "Path":
        """NaN wherever no state has been saved yet."""
        y0, count = problem.y0, len(problem.ts)
        ys = jnp.full((count, *y0.shape), jnp.nan, y0.dtype).at[0].set(y0)
        return cls(ys, jnp.zeros((count, 2, *y0.shape[1:]), y0.dtype))


class Report(NamedTuple):
    """What a route says besides its path."""

    status: Int[Array, "*lanes"]
    stats: Stats
    # Whether damping added energy in some step, which only an R that is a function can do.
    energy_added: Bool[Array, "*lanes"] | None = None
    # Rows (t, y) at which steps began: see `Keeper`.
    nodes: Float[Array, "slots 1+n *lanes"] | None = None
