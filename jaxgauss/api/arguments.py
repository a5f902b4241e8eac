"""Reading the arguments that users give, as far as that needs no values."""

import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float, Inexact, Int, PyTree

from ..arrays import on_device, real_array, time_array
from ..events.event import Event, read_events
from ..gauss.pade import stage_count
from ..integrate.problem import Searching
from ..integrate.progress import bar_class
from ..routes.base import Route
from ..solvers.base import Solver
from ..system import PoissonSystem
from ..system.shapes import Shapes, as_tree, packed

Inputs: TypeAlias = Callable[[Array], ArrayLike | Sequence]
Scalar: TypeAlias = Float[Array, ""]
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords that `solve` and `solve_batch` share.

    The fields from `breakpoints` on are filled in along the way, most of them by `closures.closed`.
    Every plain call makes several, and an Equinox module takes far longer to make.
    """

    ts: Any
    dt: Scalar | None = None
    rtol: Scalar | None = None
    solver: Solver | None = None
    inputs: Any = None
    order: int | None = dataclasses.field(default=None, metadata=_STATIC)
    throw: bool = dataclasses.field(default=True, metadata=_STATIC)
    progress: bool = dataclasses.field(default=False, metadata=_STATIC)
    attempts: int | None = dataclasses.field(default=None, metadata=_STATIC)
    searching: Searching | None = dataclasses.field(default=None, metadata=_STATIC)
    single_step: bool = dataclasses.field(default=False, metadata=_STATIC)
    preserve: str = dataclasses.field(default="energy", metadata=_STATIC)
    # `sensors` as a matrix, or as a function.
    sensors: Any = None
    readout: Any = None
    # Those of the user's state, unless that is a vector.
    shapes: Shapes | None = dataclasses.field(default=None, metadata=_STATIC)
    max_steps: Scalar | None = None
    max_dt: Scalar | None = None
    events: tuple[Event, ...] = ()
    dense: bool = dataclasses.field(default=False, metadata=_STATIC)
    invariants: Any = None
    interrupt: Int[Array, "2"] | None = None
    # What rounding to float32 took off each of `ts`, so that times since the start keep all digits.
    residue: Float[Array, " times"] | None = None
    breakpoints: Float[Array, " breaks"] | None = None
    # The real type of the solve, and whether its states are complex.
    dtype: np.dtype = dataclasses.field(default=np.dtype(float), metadata=_STATIC)
    is_complex: bool = dataclasses.field(default=False, metadata=_STATIC)
    # The names of the known values that have been checked, and the first fault among them.
    checked: frozenset[str] = dataclasses.field(default=frozenset(), metadata=_STATIC)
    fault: str | None = dataclasses.field(default=None, metadata=_STATIC)
    input_count: int = dataclasses.field(default=0, metadata=_STATIC)
    # If J changes only at the samples of a "hold" signal, their number.
    held_samples: int = dataclasses.field(default=0, metadata=_STATIC)
    routes: tuple[Route, ...] = dataclasses.field(default=(), metadata=_STATIC)


def scalar(value: object, name: str) -> Any:
    """A float that `jit` will trace, and never weakly typed, which would be another program."""
    if value is None:
        return None
    if type(value) is float:
        return np.float64(value)
    x = real_array(value, name)
    if x.ndim:
        raise ValueError(f"`{name}` must be a single number; got shape {x.shape}.")
    return x.astype(x.dtype) if x.weak_type else x


def read_order(order: int) -> int:
    return 2 * stage_count(order)


def read_solver(solver: object) -> Solver | None:
    if isinstance(solver, type) and issubclass(solver, Solver):
        raise TypeError(
            f"`solver` must be None or a solver, not a class: write `{solver.__name__}()`."
        )
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"`solver` must be None or a solver, such as `Newton()`; got {solver!r}.")
    return solver


def read_preserve(preserve: str) -> str:
    if preserve not in ("energy", "symplectic"):
        raise ValueError(f'`preserve` must be "energy" or "symplectic"; got {preserve!r}.')
    return preserve


def read_options(
    ts: object,
    dt: object,
    order: int | None,
    rtol: object,
    solver: object,
    inputs: Inputs | None,
    throw: bool,
    progress: bool,
    preserve: str = "energy",
    max_steps: object = None,
    max_dt: object = None,
    events: Event | Sequence[Event] = (),
    dense: bool = False,
    invariants: Callable | None = None,
    is_batch: bool = False,
) -> Options:
    """Check all that can be checked without looking at values."""
    ts, residue = time_array(ts, "ts")
    if ts.ndim not in (1, 1 + is_batch) or not ts.size:
        raise ValueError(
            f"`ts` must be a 1-D sequence of times that starts with the time of `y0`, such as "
            f"[0, 10]{', or one such row for each member' * is_batch}; got shape {ts.shape}."
        )
    if dt is not None and rtol is not None:
        raise ValueError(
            "Give `dt` (fixed steps) or `rtol` (adaptive steps), not both. For the tolerance of "
            "the implicit equations, pass `rtol` to the solver."
        )
    if dt is not None and max_dt is not None:
        raise ValueError("`max_dt` caps adaptive steps, but `dt` fixes them. Give only one.")
    if inputs is not None and not callable(inputs):
        raise TypeError(
            "`inputs` must be a function t -> u. For measurements, use `sampled(times, values)`."
        )
    if not (invariants is None or callable(invariants)):
        raise TypeError("`invariants` must be one function of the state, which returns them all.")
    if progress:
        bar_class()
    return Options(
        ts,
        scalar(dt, "dt"),
        scalar(rtol, "rtol"),
        read_solver(solver),
        inputs,
        None if order is None else read_order(order),
        bool(throw),
        bool(progress),
        preserve=read_preserve(preserve),
        max_steps=scalar(max_steps, "max_steps"),
        max_dt=scalar(max_dt, "max_dt"),
        events=read_events(events),
        dense=bool(dense),
        invariants=invariants,
        residue=on_device(residue) if ts.dtype == np.float32 and ts.shape[-1] > 1 else None,
    )


def read_system(system: object) -> PoissonSystem:
    if not isinstance(system, PoissonSystem):
        raise TypeError(
            f"`system` must be a `PoissonSystem`; got {type(system).__name__}. A function that "
            "builds one goes with `solve_batch(..., params=...)`."
        )
    return system


def read_state(y: PyTree, name: str) -> tuple[Inexact[Array, " n"], Shapes | None]:
    """The vector, and the shapes that it stands for unless it came as a vector."""
    vector, shapes = packed(as_tree(y, name), name)
    return vector, None if shapes.is_flat else shapes


def check_output_size(shape: tuple[int, ...], dtype: DTypeLike) -> None:
    """Refuse saved states that could not fit in memory, before anything is allocated."""
    statistics = [device.memory_stats() or {} for device in jax.local_devices()]
    available = sum(entry.get("bytes_limit", 0) for entry in statistics)
    if not available and hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    needed, limit = math.prod(shape) * np.dtype(dtype).itemsize, available * jax.process_count() / 2
    if available and needed > limit:
        raise ValueError(
            f"Saving states of shape {shape} takes {needed / 1e9:.3g} GB, more than the limit of "
            f"half the memory ({limit / 1e9:.3g} GB). Save fewer times in `ts`, or solve in parts."
        )
