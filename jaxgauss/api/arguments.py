"""From the arguments that users give to a `Problem`."""

import dataclasses
import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arrays import epsilon, real_array
from ..gauss.pade import stage_count
from ..integrate.problem import Problem
from ..integrate.progress import bar_class
from ..operators.base import Vector
from ..solvers.base import Solver
from ..system import PoissonSystem
from .closures import cast

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords that `solve` and `solve_batch` share.

    Every plain call makes two, and an Equinox module takes far longer to make.
    """

    ts: Any
    dt: Any = None
    rtol: Any = None
    solver: Any = None
    inputs: Any = None
    order: int | None = dataclasses.field(default=None, metadata=_STATIC)
    throw: bool = dataclasses.field(default=True, metadata=_STATIC)
    progress: bool = dataclasses.field(default=False, metadata=_STATIC)
    routes: int | None = dataclasses.field(default=None, metadata=_STATIC)
    single_step: bool = dataclasses.field(default=False, metadata=_STATIC)


def scalar(value: Any, name: str) -> Any:
    """A float that `jit` will trace, and never weakly typed, which would be another program."""
    if value is None:
        return None
    if type(value) is float:
        return np.float64(value)
    value = real_array(value, name)
    if value.ndim:
        raise ValueError(f"`{name}` must be a single number; got shape {value.shape}.")
    return value.astype(value.dtype) if value.weak_type else value


def read_order(order: Any) -> int:
    return 2 * stage_count(order)


def read_solver(solver: Any) -> Any:
    if isinstance(solver, type) and issubclass(solver, Solver):
        raise TypeError(
            f"`solver` must be None or a solver, not a class: write `{solver.__name__}()`."
        )
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"`solver` must be None or a solver, such as `Newton()`; got {solver!r}.")
    return solver


def _check_times_survive(ts: Any) -> None:
    exact = np.asarray(ts, float)
    if not np.all(np.isfinite(exact)):
        return  # A later check names this fault.
    if np.max(np.abs(exact.astype(np.float32) - exact)) > 1e-4 * np.ptp(exact) > 0:
        raise ValueError(
            "`ts` is so far from zero that float32 cannot tell its times apart. Subtract `ts[0]`, "
            'or use float64: jax.config.update("jax_enable_x64", True).'
        )


def read_options(
    ts: Any, dt: Any, order: Any, rtol: Any, solver: Any, inputs: Any, throw: bool, progress: bool
) -> Options:
    """Check all that can be checked without looking at values."""
    given, ts = ts, real_array(ts, "ts")
    if ts.ndim != 1 or not len(ts):
        raise ValueError(
            f"`ts` must be a 1-D sequence of times that starts with the time of `y0`, such as "
            f"[0, 10]; got shape {ts.shape}."
        )
    if ts.dtype == jnp.float32 and not any(
        isinstance(x, jax.Array) for x in jax.tree.leaves(given)
    ):
        _check_times_survive(given)
    if dt is not None and rtol is not None:
        raise ValueError(
            "Give `dt` (fixed steps) or `rtol` (adaptive steps), not both. For the tolerance of "
            "the implicit equations, pass `rtol` to the solver."
        )
    if inputs is not None and not callable(inputs):
        raise TypeError(
            "`inputs` must be a function t -> u. For measurements, use `sampled(times, values)`."
        )
    if progress:
        bar_class()
    order = None if order is None else read_order(order)
    dt, rtol = scalar(dt, "dt"), scalar(rtol, "rtol")
    return Options(ts, dt, rtol, read_solver(solver), inputs, order, bool(throw), bool(progress))


def read_system(system: Any) -> PoissonSystem:
    if not isinstance(system, PoissonSystem):
        raise TypeError(
            f"`system` must be a `PoissonSystem`; got {type(system).__name__}. A function that "
            "builds one goes with `solve_batch(..., params=...)`."
        )
    return system


def read_state(y: Any, name: str) -> Vector:
    y = real_array(y, name)
    if y.ndim != 1 or not len(y):
        raise ValueError(
            f"`{name}` must be a 1-D array; got shape {y.shape}. For many, use `solve_batch`."
        )
    return y


def check_output_size(shape: tuple[int, ...], dtype: Any) -> None:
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


def _orders(options: Options, dtype: Any) -> tuple[int, ...]:
    """The order; or two of them, if the choice has to wait for the value of `rtol`."""
    if options.order is not None or options.dt is not None:
        return (options.order or 4,)
    if dtype == jnp.float32:
        return (8,)
    return (16,) if options.rtol is None else (8, 16)


def make_problem(system: PoissonSystem, inputs: Any, y0: Array, options: Options) -> Problem:
    """`system` and `inputs` are already closed, and `y0` is in the working precision."""
    dtype, ts, dt, rtol = y0.dtype, options.ts, options.dt, options.rtol
    if dt is None:
        default = 1e-5 if dtype == jnp.float32 else 1e-9
        rtol = lax.stop_gradient(jnp.asarray(default if rtol is None else rtol, dtype))
    else:
        forgiven: Any = max(1e-9, *(4 * epsilon(jnp.asarray(x)) for x in (ts, dt, y0)))
        if ts.dtype != dtype:
            forgiven += 2 * epsilon(ts) * jnp.minimum(jnp.max(jnp.abs(ts)) / dt, 1e3)
        dt = lax.stop_gradient(jnp.asarray(dt * (1 + forgiven), dtype))
    breakpoints = None
    if hasattr(options.inputs, "breakpoints"):
        breakpoints = real_array(options.inputs.breakpoints, "inputs.breakpoints").ravel()
    return Problem(
        system,
        inputs,
        y0,
        (ts if len(ts) > 1 else jnp.repeat(ts, 2)).astype(dtype),
        dt,
        rtol,
        lax.stop_gradient(cast(options.solver, dtype)),
        jnp.ones(y0.shape[1:], bool),
        lax.stop_gradient(cast(breakpoints, dtype)),
        orders=_orders(options, dtype),
        throw=options.throw,
        routes=options.routes,
        single_step=options.single_step,
    )
