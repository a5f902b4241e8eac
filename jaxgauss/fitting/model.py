"""The user's functions, and their traces, which are all that the compiled programs see of them."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree
from numpy.typing import ArrayLike

from ..api.arguments import Inputs, Options, scalar
from ..api.closures import closed, input_at
from ..api.pipeline import request_of
from ..arrays import on_device, real_array
from ..events.event import Event, read_events
from ..operators.complex import from_parts, to_parts
from ..routes.base import Route
from ..routes.table import choose
from ..signals import READ_AT, SAMPLE_TIMES, Signal
from ..solvers.base import Solver
from ..status import Requirement
from ..system.parts import is_timed
from ..system.poisson import PoissonSystem
from ..system.shapes import Shapes, as_tree, packed
from ..system.states import stacked
from ..tracing.capture import Captured, capture
from ..tracing.program import labelled
from .data import solver_times
from .parameters import Layout
from .segments import Segments

Events = Event | Sequence[Event]
_SETTINGS = "dt", "order", "rtol", "solver", "inputs", "max_steps", "max_dt", "preserve"
SOLVE_OPTIONS = *_SETTINGS, "invariants"
# Far below the noise of measurements, and several times cheaper than the default of `solve`.
_RTOL = {"float32": 1e-5, "float64": 1e-7}
# In a whole search, steps of so many entries in each solve cost as much as a second program does.
# Each segment also gets the steps that it takes to find their length, or a pulse.
_SPARE_ENTRIES, _LEAST_SPARE = 30_000, 500


class Model(eqx.Module):
    """What stays the same throughout a fit. `start` is `y0`, if that is a function.

    `measurement` is the shape of a row of `observed`; or if that is a tree, of the vector of its
    `readings`.
    """

    build: Callable[[PyTree], PoissonSystem]
    observe: Callable[[PyTree, Array], ArrayLike] | None
    start: Callable[[PyTree], ArrayLike] | None
    options: Options
    layout: Layout = eqx.field(static=True)
    measurement: tuple[int, ...] = eqx.field(static=True)
    readings: Shapes | None = eqx.field(static=True, default=None)
    events: Events | Callable[[PyTree], Events] = ()

    def events_at(self, params: PyTree) -> tuple[Event, ...]:
        events = read_events(self.events(params) if callable(self.events) else self.events)
        if any(event.terminal for event in events):
            raise ValueError(
                "A `terminal` event would leave later measurements with no prediction, so `fit` "
                "takes none. Cut the record short instead."
            )
        return events

    def measured(self, params: PyTree, y: PyTree) -> Float[Array, " channels"]:
        """What is measured of a state in the user's shapes."""
        value, name = (
            (y, "y") if self.observe is None else (self.observe(params, y), "observe(...)")
        )
        if self.readings is not None:
            value = self.readings.pack(value, name)
        elif (rows := stacked(value, name)) is not None and self.observe is not None:
            value = rows
        elif not isinstance(value, jax.Array):
            value = packed(as_tree(value, name), name)[0]
        source = "the state has" if self.observe is None else "`observe` returns"
        if jnp.iscomplexobj(value):
            raise ValueError(
                f"Measurements must be real, but {source} complex values. Let `observe(params, y)` "
                "give what was measured, such as `y.real ** 2 + y.imag ** 2` or `y.real`."
            )
        if [k for k in value.shape if k != 1] != [k for k in self.measurement if k != 1]:
            raise ValueError(
                f"Each row of `observed` has shape {self.measurement}, but {source} shape "
                f"{value.shape}. `observe(params, y)` must give what was measured at one time."
            )
        return value.ravel()

    def as_observed(self, rows: Array | np.ndarray, batch: tuple[int, ...]) -> PyTree:
        """Rows of channels in the form of `observed`."""
        rows = rows.reshape(*batch, -1, *self.measurement)
        return jax.tree.map(on_device, self.readings.unpack(rows) if self.readings else rows)

    def as_states(self, vectors: np.ndarray) -> PyTree:
        shapes = self.options.shapes
        return jax.tree.map(on_device, shapes.unpack(vectors) if shapes else vectors)

    def rtol(self, dtype: np.dtype) -> Array | None:
        is_given = self.options.dt is not None or self.options.rtol is not None
        return self.options.rtol if is_given else scalar(_RTOL[dtype.name], "rtol")


class Traces(eqx.Module):
    """Functions of the vector of parameters. A complex state is a vector of its parts to them.

    `problem` and `start` also take the index of an experiment, and give the closed system with
    its options, and the initial state. `measure` also takes a state. If a route
    `needs_all_times`, it holds only for the segments' times as they are. While there are
    `spare_steps`, a program holds only the first route, and no method for stiff systems.
    """

    problem: Captured
    start: Captured | None
    measure: Captured
    solver: Solver | None
    is_complex: bool = eqx.field(static=True)
    reads_time: bool = eqx.field(static=True)
    needs_all_times: bool = eqx.field(static=True)
    spare_steps: int | None = eqx.field(static=True)


class _Chosen(eqx.Module):
    """A different input for each experiment, within one compiled program."""

    functions: tuple[Inputs, ...]
    index: Int[Array, ""]

    def __call__(self, t: Array) -> Array:
        for function in self.functions:
            # Labelled as a signal labels its own, so that all are found together.
            if hasattr(function, "breakpoints") and not isinstance(function, Signal):
                labelled(t, READ_AT)
                times = real_array(function.breakpoints, "inputs.breakpoints")
                labelled(jnp.asarray(times), SAMPLE_TIMES)
        values = [input_at(function, t) for function in self.functions]
        if len({u.shape for u in values}) > 1:
            raise ValueError(
                "The `inputs` of all experiments must give the same number of values; got shapes "
                f"{[u.shape for u in values]}."
            )
        return lax.dynamic_index_in_dim(jnp.stack(values), self.index, keepdims=False)

    @property
    def requirements(self) -> list[Requirement]:
        return [x for f in self.functions for x in getattr(f, "requirements", ())]


def _inputs_of(inputs: Inputs | Sequence[Inputs] | None, index: Int[Array, ""]) -> Inputs | None:
    """The input of one experiment, from one function for all or a sequence of functions."""
    if not isinstance(inputs, Sequence):
        return inputs
    all_arrays = all(map(eqx.is_array, jax.tree.leaves(inputs)))
    if all_arrays and len({_form(f) for f in inputs}) == 1:
        return jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *inputs)
    return _Chosen(tuple(inputs), index)


def _form(function: Inputs) -> tuple:
    leaves, structure = jax.tree.flatten(function)
    return structure, *(x.shape for x in leaves)


def built(model: Callable[[PyTree], PoissonSystem], params: PyTree) -> PoissonSystem:
    if not isinstance(system := model(params), PoissonSystem):
        raise TypeError(f"`model` must return a `PoissonSystem`; got {type(system).__name__}.")
    return system


def _routes(
    system: PoissonSystem, size: int, options: Options, each: list[Options]
) -> tuple[tuple[Route, ...], bool]:
    """The routes of one program for `each` segment, and whether any rests on their known values.

    A route that might give up on traced values is kept only if all segments plan it alike.
    """
    routes, found = choose(request_of(system, size, options)), list[Route | None]()
    for route in routes:
        plans = (route.plan(request_of(system, size, own)) for own in each)
        agreed = {route} if route.gives_up == "never" else set(plans)
        found += agreed if len(agreed) == 1 else []
    kept = tuple(route for route in found if route is not None)
    return kept, not set(kept) <= set(routes)


def trace_model(model: Model, state: np.ndarray, segments: Segments) -> Traces:
    """The functions as they are now. New numbers in them, or new copies, compile nothing."""
    dtype, size, inputs = jnp.result_type(float), len(state), model.options.inputs
    values = jax.ShapeDtypeStruct((len(model.layout.names()),), dtype)
    index = jax.ShapeDtypeStruct((), jnp.int32)
    shapes = model.options.shapes or Shapes.flat(size)
    found: dict[str, bool] = {}

    def problem(values: Array, experiment: Array) -> tuple[PoissonSystem, Options]:
        params = model.layout.tree(values)
        system, events = built(model.build, params), model.events_at(params)
        y0 = jax.ShapeDtypeStruct((size,), jnp.result_type(state.item(0)))
        options = dataclasses.replace(
            model.options, inputs=_inputs_of(inputs, experiment), events=events
        )
        system, _, options = closed(system, y0, options, dtype)
        reads_time = options.inputs is not None or is_timed(system) or bool(events)
        ts = solver_times(segments.ts, dtype, reads_time)
        planned = dataclasses.replace(
            options, ts=jax.ShapeDtypeStruct(ts.shape[1:], dtype), rtol=model.rtol(dtype)
        )
        is_stacked = isinstance(inputs, list | tuple) and isinstance(options.inputs, Signal)
        each = (
            dataclasses.replace(planned, ts=row, inputs=inputs[i] if is_stacked else options.inputs)
            for row, i in zip(ts, segments.experiment, strict=True)
        )
        routes, needs_all_times = _routes(system, size, planned, list(each))
        found.update(
            is_complex=options.is_complex, reads_time=reads_time, needs_all_times=needs_all_times
        )
        # `fit` has checked its times, and a tolerance of its own needs no check.
        checked = options.checked | {"ts", "rtol"}
        return system, dataclasses.replace(options, solver=None, routes=routes, checked=checked)

    def start(values: Array, experiment: Array) -> Array:
        assert model.start is not None
        states = shapes.pack_any(model.start(model.layout.tree(values)), "y0")
        y0 = states if states.ndim == 1 else states[experiment]
        return (to_parts(y0) if found["is_complex"] else y0).astype(dtype)

    def measure(values: Array, y: Array) -> Array:
        state = shapes.unpack(from_parts(y) if found["is_complex"] else y)
        return model.measured(model.layout.tree(values), state).astype(dtype)

    return Traces(
        capture(problem, values, index),
        None if model.start is None else capture(start, values, index),
        capture(measure, values, jax.ShapeDtypeStruct((size * (1 + found["is_complex"]),), dtype)),
        model.options.solver,
        spare_steps=_SPARE_ENTRIES // (len(segments.ts) * size) + _LEAST_SPARE,
        **found,
    )
