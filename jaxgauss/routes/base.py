"""What a route is, and what it may plan by."""

import abc
import dataclasses
import functools
import zlib
from collections.abc import Callable
from typing import ClassVar, Generic, Literal, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..arrays import is_known
from ..derivatives.steps import chosen_part
from ..derivatives.tape import Tape
from ..integrate.problem import Path, Plan, Problem, Report
from ..solvers.base import Solver
from ..solvers.qlanczos import QLanczos
from ..status import Status
from ..system import PoissonSystem

T = TypeVar("T")
GivesUp = Literal["never", "rarely", "sometimes"]
# Up to this size a Krylov basis spans everything.
WHOLE_SPACE = 128
# Beyond this many saved times, their cotangents are most of the work of a gradient.
MANY_TIMES = 16
# Up to this many saved times, each may end a series. More are read off one basis.
_FEW_TIMES = 32


@dataclasses.dataclass(frozen=True)
class Request:
    """A problem before it is compiled: each array may be known or traced.

    Attributes:
        size: The number of real entries of the state; and `input_count`, of the inputs.
        held_samples: If J changes only at the samples of a "hold" signal, their number.
        may_form_states: False if only readings are saved, and the states would fill the memory.
        needs_steps: Whether events or dense output must see each step of the whole system.
    """

    system: PoissonSystem
    size: int
    dtype: np.dtype
    ts: Float[Array, " times"]
    inputs: Callable[[Array], Array] | None
    input_count: int
    solver: Solver | None
    dt: Float[Array, ""] | None
    rtol: Float[Array, ""] | None
    max_dt: Float[Array, ""] | None
    order: int | None
    single_step: bool
    is_complex: bool
    held_samples: int
    may_form_states: bool
    needs_steps: bool = False

    @property
    def is_lossless(self) -> bool:
        return self.system.R is None and self.inputs is None

    @property
    def leaves_method_open(self) -> bool:
        return self.solver is None and self.dt is None and self.order is None

    @property
    def may_reuse_basis(self) -> bool:
        """Whether one Krylov basis or series may serve many steps."""
        solver = self.solver
        reuses = isinstance(solver, QLanczos) and solver.reuse and solver.atol is None
        return (solver is None or reuses) and self.system.is_linear and not self.single_step

    @property
    def is_few_exponentials(self) -> bool:
        """Whether all that is asked for is exp(t A) y₀ of a large system, at a few times."""
        is_free = self.inputs is None and self.dt is None and self.solver is None
        is_large = self.size > WHOLE_SPACE and len(self.ts) <= _FEW_TIMES
        return is_free and is_large and self.may_reuse_basis

    @functools.cached_property
    def duration(self) -> float | None:
        """None unless the times are known."""
        if not is_known(self.ts):
            return None
        ts = np.asarray(self.ts)
        return abs(float(ts[-1]) - float(ts[0]))


class Result(NamedTuple):
    """A route that knows the `energy` may give it. A `tape` is kept for the gradient."""

    path: Path
    report: Report
    energy: Float[Array, " times"] | None = None
    tape: Tape | None = None


class Derivative(NamedTuple, Generic[T]):
    """Where it is `declined`, the next route's takes its place."""

    value: T
    declined: Bool[Array, ""] | None = None

    @staticmethod
    def unless(failed: Bool[Array, ""], value: T) -> "Derivative[T]":
        """For a failure too rare to compile the next route for. A NaN is reported by name."""
        return Derivative(jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), value))


@dataclasses.dataclass(frozen=True)
class Route(abc.ABC):
    """One way to solve. Its fields are its settings, and part of the key of a compiled program.

    Attributes:
        name: What `Solution.method` says.
        takes_lanes: Whether it solves many small systems along a last axis.
        takes_massless: Whether it solves for coordinates with no mass.
        reads_sensors: Whether it saves `problem.sensors` @ y by itself, and gives the energy.
        gives_up: How often `run` ends with a status that `gave_up`. Later routes are compiled
            into a traced program only behind one that does so "sometimes".
        gives_value: False for a route that offers only derivatives.
        takes_steps: Whether its work grows with the number of steps, or with the stiffness.
    """

    name: ClassVar[str]
    takes_lanes: ClassVar[bool] = False
    takes_massless: ClassVar[bool] = False
    reads_sensors: ClassVar[bool] = False

    _: dataclasses.KW_ONLY
    gives_up: GivesUp = "sometimes"
    gives_value: bool = True
    takes_steps: bool = True

    @classmethod
    @abc.abstractmethod
    def plan(cls, request: Request) -> Self | None:
        """The route with its settings for this problem, or None to decline it."""

    @abc.abstractmethod
    def run(self, problem: Problem, plan: Plan) -> Result:
        """The solve."""

    def tangent(self, problem: Problem, plan: Plan, change: Problem) -> Derivative[Path] | None:
        """A first derivative. `change` has None for what stays fixed. None leaves it to others."""
        return None

    def gradient(
        self, problem: Problem, plan: Plan, wanted: Problem, cotangent: Path
    ) -> Derivative[Problem] | None:
        """The same in reverse mode. The result has arrays where `wanted` has."""
        return None

    def before_steps(self, problem: Problem, plan: Plan, depth: int) -> tuple[Problem, Plan]:
        """The problem for derivatives that only steps have: higher ones, and those in `ts`."""
        return problem, plan

    @classmethod
    def code(cls) -> np.int32:
        """The name as a number, which a program can return and a pickle can keep."""
        return np.int32(zlib.crc32(cls.name.encode()) >> 1)


class PlainRoute(Route):
    """A route whose code JAX can differentiate as it stands."""

    @abc.abstractmethod
    def differentiable(self, problem: Problem, in_reverse: bool) -> Derivative[Path]:
        """The path, by loops that have a reverse mode if that is asked for."""

    def tangent(self, problem: Problem, plan: Plan, change: Problem) -> Derivative[Path]:
        def solve(part: Problem) -> tuple[Path, Array | None]:
            return (*self.differentiable(eqx.combine(part, problem), False),)

        _, *found = jax.jvp(solve, (chosen_part(problem, change),), (change,), has_aux=True)
        return Derivative(*found)

    def gradient(
        self, problem: Problem, plan: Plan, wanted: Problem, cotangent: Path
    ) -> Derivative[Problem]:
        def solve(part: Problem) -> tuple[Path, Array | None]:
            return (*self.differentiable(eqx.combine(part, problem), True),)

        _, pull_back, declined = jax.vjp(solve, wanted, has_aux=True)
        return Derivative(pull_back(cotangent)[0], declined)


class GeneralRoute(Route):
    """The last row of the table: it takes any problem, and has derivatives of any order.

    Where one is differentiated again, `varied` marks all that is differentiated at any level.
    """

    @abc.abstractmethod
    def tangent(
        self, problem: Problem, plan: Plan, change: Problem, varied: Problem | None = None
    ) -> Derivative[Path]: ...

    @abc.abstractmethod
    def gradient(
        self,
        problem: Problem,
        plan: Plan,
        wanted: Problem,
        cotangent: Path,
        varied: Problem | None = None,
    ) -> Derivative[Problem]: ...

    @abc.abstractmethod
    def pairs(self, problem: Problem, plan: Plan) -> bool:
        """Whether the work of the value is fit for a derivative too."""

    @abc.abstractmethod
    def with_tangent(self, problem: Problem, plan: Plan, change: Problem) -> tuple[Result, Path]:
        """The solve and its first tangent at once, if it `pairs` them."""


def gave_up(status: Array) -> Bool[Array, "..."]:
    """Whether a route ended in a way that the next may not."""
    return (status == Status.NOT_CONVERGED.value) | (status == Status.NEARLY_SINGULAR.value)
