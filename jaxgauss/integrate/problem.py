"""Everything that defines one solve, and what an integration returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..dynamics import Dynamics, State
from ..solvers.base import Solver
from ..solvers.qlanczos import QLanczos
from ..system import PoissonSystem


class Problem(eqx.Module):
    """A checked problem in one precision, whose functions close over no traced value.

    Exactly one of `dt` and `rtol` is set. `dt` is already lengthened by the round-off that
    is forgiven; infinity means one step for each gap. Lanes that are not `valid` are skipped.
    A call outside `jit` compiles only its first `routes` routes, and more if those give up.
    """

    system: PoissonSystem
    inputs: Callable[[Array], Array] | None
    y0: State
    ts: Float[Array, " times"]
    dt: Float[Array, ""] | None
    rtol: Float[Array, ""] | None
    solver: Solver | None
    valid: Bool[Array, "*lanes"]
    breakpoints: Float[Array, " breaks"] | None = None
    progress: Float[Array, "2"] | None = None
    orders: tuple[int, ...] = eqx.field(static=True, default=(4,))
    throw: bool = eqx.field(static=True, default=False)
    mapped: bool = eqx.field(static=True, default=False)
    routes: int | None = eqx.field(static=True, default=None)
    single_step: bool = eqx.field(static=True, default=False)

    @property
    def order(self) -> int:
        return self.orders[-1]

    @property
    def duration(self) -> Float[Array, ""]:
        return jnp.abs(self.ts[-1] - self.ts[0])

    @property
    def is_exponential(self) -> bool:
        """Whether the solver asks for the exact flow, whatever `dt` is."""
        return isinstance(self.solver, QLanczos) and self.solver.variant == "exponential"

    @property
    def follows_exact_flow(self) -> bool:
        """For a lossless linear system: whether it is solved without Gauss steps."""
        return self.dt is None or self.is_exponential

    def dynamics(self) -> Dynamics:
        return Dynamics.of(self.system, self.inputs, self.y0, self.mapped)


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

    def plus(self, steps: Any, iterations: Any, matvecs: Any) -> "Stats":
        """The sums, held at the largest integer if they would overflow."""
        top = jnp.iinfo(self.steps.dtype).max
        pairs = zip(self, (steps, iterations, matvecs), strict=True)
        return Stats(*(old + jnp.minimum(new, top - old) for old, new in pairs))

    def __repr__(self) -> str:
        return "Stats(" + ", ".join(f"{k}={v}" for k, v in self._asdict().items()) + ")"


class Path(NamedTuple):
    """The differentiable result: states, and the energy supplied and dissipated so far."""

    ys: Float[Array, "times n *lanes"]
    work: Float[Array, "times 2 *lanes"]

    @classmethod
    def unreached(cls, problem: Problem) -> "Path":
        """NaN wherever no state has been saved yet."""
        y0, count = problem.y0, len(problem.ts)
        ys = jnp.full((count, *y0.shape), jnp.nan, y0.dtype).at[0].set(y0)
        return cls(ys, jnp.zeros((count, 2, *y0.shape[1:]), y0.dtype))


class Report(NamedTuple):
    status: Int[Array, "*lanes"]
    stats: Stats
