"""The equations of one step, and the interface of the solvers that take them on."""

import abc
import functools
import numbers
from collections.abc import Callable, Sequence
from typing import ClassVar, Generic, Literal, NamedTuple, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import epsilon
from ..dynamics import Dynamics
from ..gauss.tableau import Tableau
from ..operators.base import SHORT
from ..packing import MOST_FUSED
from ..stacked import PerLane, Stacked, State
from ..system import PoissonSystem
from ..tracing.control import shared_code
from ..tracing.internals import is_traced
from ..tracing.stagewise import TINY
from .anchor import Anchor

# What adaptive steps do once stiffness slows a solver's sweeps: nothing, as it has none; keep
# them short; have it turn to its dearer method; or end the run, for another route to redo.
WhenStiff = Literal["copes", "shortens", "switches", "gives_up"]
# What a solver carries from step to step. It may save time, but not change results.
Workspace = TypeVar("Workspace")
_Rows = tuple[tuple[complex, ...], ...]


def mix(
    matrix: np.ndarray,
    stacked: Array | Sequence[Array],
    start: Array | None = None,
    written_out: bool = False,
) -> Array:
    """`start + matrix @ stacked` over the stage axis, written out. A list counts as its rows.

    XLA would hand a `dot` to its thread pool, and recompute a plain sum inside each consumer.
    """
    parts = stacked if isinstance(stacked, Sequence) else [stacked]
    if matrix.shape[1] == 1:
        product = matrix.reshape(-1, *[1] * (parts[0].ndim - 1)) * parts[0]
        return product if start is None else start + product
    # Columns vectorise over the stages; rows over long vectors and lanes.
    small = parts[0].ndim == 2 and parts[0].shape[1] * len(matrix) <= SHORT
    if small and not written_out and parts[0].shape[1] <= 2 * TINY:
        # Half as fast as by columns, but a tenth of the code to compile. XLA would hand the sum
        # of a longer state to a library, which takes fifty times as long over so short an axis.
        total = jnp.sum(matrix[:, :, None] * jnp.concatenate(parts), axis=1)
        return lax.optimization_barrier(total if start is None else start + total)
    by = _by_columns if small or len(matrix) > MOST_FUSED else _by_rows
    return by(tuple(map(tuple, matrix.tolist())), parts, start)


# These two are compiled only so that their many operations are traced once.
@functools.partial(jax.jit, static_argnums=0)
def _by_rows(matrix: _Rows, parts: Sequence[Array], start: Array | None) -> Array:
    rows, sums = [row for part in parts for row in jnp.unstack(part)], []
    for line in matrix:
        terms = [weight * row for weight, row in zip(line, rows, strict=True) if weight]
        total = functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(rows[0])
        sums.append(total if start is None else start + total)
    return lax.optimization_barrier(jnp.stack(sums))


@functools.partial(jax.jit, static_argnums=0)
def _by_columns(matrix: _Rows, parts: Sequence[Array], start: Array | None) -> Array:
    rows = [lax.slice_in_dim(part, i, i + 1) for part in parts for i in range(len(part))]
    columns = np.array(matrix).T.reshape(len(rows), -1, *[1] * (rows[0].ndim - 1))
    dtype = jnp.result_type(rows[0].dtype, matrix[0][0])
    terms = (
        lax.mul(x.astype(dtype), row.astype(dtype)) for x, row in zip(columns, rows, strict=True)
    )
    total = functools.reduce(lax.add, terms)
    return lax.optimization_barrier(total if start is None else start + total)


class Step(eqx.Module):
    """The equations L_i = h b_i f(y + Σ μ_ij L_j, t + c_i h) for the increments L.

    `tolerance` is the relative error that counts as round-off in this step; or with `scale`, the
    error at which sweeps may stop, relative to that size of each entry. So is `noise`, which
    rounding leaves in a sweep. `fallback` allows the default solver to turn to its dearer method.
    `shift` is added to ∇H at every stage. A factorisation for a step within `slack` · h of h may be
    reused; or that for the `anchor`, if there is one.
    """

    # Whether it is solved mode by mode, as a `ModalStep` is.
    is_wave: ClassVar[bool] = False

    dynamics: Dynamics
    tableau: Tableau = eqx.field(static=True)
    y: State
    t: PerLane
    h: PerLane
    tolerance: PerLane
    fallback: Bool[Array, "*lanes"]
    scale: State | None = None
    noise: PerLane | float = 0.0
    shift: State | None = None
    anchor: Anchor | None = None
    slack: float = eqx.field(static=True, default=0.0)
    is_adaptive: bool = eqx.field(static=True, default=False)
    # Set for many tangents at once, whose sums XLA would otherwise hand to its thread pool.
    written_out: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, dynamics: Dynamics, tableau: Tableau, t: PerLane, h: PerLane, y: State) -> Self:
        lanes = y.shape[1:]
        t, h, tolerance = (jnp.full(lanes, x, y.dtype) for x in (t, h, epsilon(y)))
        return cls(dynamics, tableau, y, t, h, tolerance, jnp.ones(lanes, bool))

    @property
    def times(self) -> Float[Array, "s *lanes"]:
        return self.t + mix(self.tableau.c[:, None], self.h[None])

    @property
    def margin(self) -> PerLane:
        """How far inside the step its ends are read, so that a jump at an end stays outside."""
        h, resolution = lax.stop_gradient((self.h, self.dynamics.resolution(self.t)))
        return jnp.sign(h) * jnp.minimum(2 * (resolution + epsilon(h) * abs(h)), abs(h) / 2)

    @property
    def weights(self) -> Float[Array, "s 1 *lanes"]:
        """h b_i."""
        return mix(self.tableau.b[:, None], self.h[None])[:, None]

    def zero(self) -> Stacked:
        return jnp.zeros((self.tableau.stages, *self.y.shape), self.y.dtype)

    def states(self, increments: Stacked, written_out: bool = False) -> Stacked:
        return mix(self.tableau.mu, increments, self.y, written_out or self.written_out)

    def sweep(self, increments: Stacked) -> Stacked:
        """The right-hand side of the equations."""
        return Step.sweeper(self)(increments)

    def sweeper(self) -> Callable[[Stacked], Stacked]:
        """A sweep of the `unknowns`. What they do not change is worked out here, once."""
        times, weights = self.times, self.weights
        inputs = self.dynamics.input_values(times)
        return shared_code(
            lambda x: self.dynamics.slopes(
                self.states(x, True), times, weights, self.shift, inputs=inputs
            ),
            self.is_adaptive,
        )

    def unknowns(self, stacked: Stacked) -> Stacked:
        """The entries of each row that sweeps iterate on."""
        return stacked

    def increments(self, unknowns: Stacked) -> Stacked:
        return unknowns


class Stages(NamedTuple):
    """A solver's answer. Converged or not, y + Σ increments gains no energy of its own.

    A solver that finds only the end of a lossless step puts it in the first increment. `cost` is
    the work in sweeps, where that is not the number of iterations. Sweeps that stop early give the
    `contraction` of their last change.
    """

    increments: Stacked
    converged: Bool[Array, "*lanes"]
    iterations: Int[Array, "*lanes"]
    matvecs: Int[Array, "*lanes"]
    contraction: PerLane | None = None
    cost: Int[Array, "*lanes"] | None = None


class Solver(eqx.Module, Generic[Workspace]):
    """A solver of the equations of one step."""

    when_stiff: ClassVar[WhenStiff] = "copes"
    # Whether stopping a rounding short of the solution makes the energy drift over many steps.
    leaks_if_stopped_early: ClassVar[bool] = False

    def check(self, system: PoissonSystem, size: int) -> None:
        """Raise if this solver cannot take on the system."""

    def workspace(self, dynamics: Dynamics, tableau: Tableau) -> Workspace:
        """The one to begin with. Most solvers need none."""
        return cast(Workspace, None)

    @abc.abstractmethod
    def stages(self, step: Step, guess: Stacked, workspace: Workspace) -> tuple[Stages, Workspace]:
        """Solve the equations, from a guess at the increments."""

    def iterates(self, step: Step, count: int) -> tuple[Float[Array, "count n"], Array]:
        """The first `count` iterates of the step's end, and their Euclidean residuals."""
        raise ValueError(
            f"`{type(self).__name__}` has no iterates. Use `QLanczos` for a linear system, or "
            "`FixedPoint`, `BFGS`, `Broyden` or `Newton`."
        )

    def _check_quadratic(self, system: PoissonSystem) -> None:
        if system.H is not None:
            raise ValueError(
                f"`{type(self).__name__}` needs a quadratic energy ½ yᵀQy, but this system has a "
                "general `H` or a `force`. Leave `solver` out, or use `Picard()` or `Newton()`."
            )

    def _check_linear(self, system: PoissonSystem) -> None:
        self._check_quadratic(system)
        if not system.is_linear:
            name = type(self).__name__
            raise ValueError(
                f"`solver={name}()` needs a linear system, but J, R or G is a function. "
                f"Leave `solver` out, or use it inside another: `Broyden(inner={name}())`."
            )


class IterativeSolver(Solver[Workspace]):
    """A solver with stopping rules. It stops when either tolerance is met."""

    rtol: float | Float[Array, ""] | None = eqx.field(default=None, kw_only=True)
    atol: float | Float[Array, ""] | None = eqx.field(default=None, kw_only=True)
    max_iterations: int | None = eqx.field(default=None, kw_only=True, static=True)

    def __check_init__(self) -> None:
        limit = self.max_iterations
        if limit is not None and not (isinstance(limit, numbers.Integral) and limit >= 1):
            raise ValueError(f"`max_iterations` must be a positive integer; got {limit!r}.")
        for name, value in ("rtol", self.rtol), ("atol", self.atol):
            if value is None or is_traced(value):
                continue
            if not (np.ndim(value) == 0 and np.isrealobj(value) and np.asarray(value) >= 0):
                raise ValueError(f"The solver's `{name}` must be a number >= 0; got {value!r}.")
