"""`solve_batch`: many trajectories, in chunks, on all devices."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..arrays import number_array, on_device
from ..events.event import Event
from ..integrate import progress as progress_bar
from ..integrate.problem import Path, Plan, Problem
from ..routes.relay import Extras, integrate, solving
from ..solvers.base import Solver
from ..solvers.picard import Picard
from ..system.poisson import PoissonSystem, is_timed
from ..tracing.capture import Captured, capture
from ..tracing.control import anywhere
from ..tracing.internals import is_traced, is_transformed
from ..tracing.meshes import is_on_one_cpu, mesh_of
from ..tracing.stagewise import TINY
from .arguments import Inputs, Options, check_output_size, read_options, read_system
from .closures import closed
from .compiled import compiled, is_staged
from .outcome import Verdict
from .pipeline import conclude, finish, prepare, routed, solve_one
from .running import core_count, on_threads
from .solution import Solution

Builder = Callable[[PyTree], PoissonSystem]
# A closed system; or with `params`, a function from a member's to its system and options.
Model = PoissonSystem | Captured
Solved = tuple[Solution, Verdict]

_AXIS = "jaxgauss_batch"
# A CPU is fastest on chunks that stay in cache; an accelerator wants all that fits.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**12, 2**21
# Fewer state entries than this are not worth a thread.
_LEAST_PER_CORE = 128
# JAX 0.10 dispatches each operation of the step loop by itself, so it needs longer ones.
_CPU_LANES = 128 if jax.__version_info__ < (0, 11) else 64


def _member(
    model: Model, y0: Array, params: PyTree, options: Options
) -> tuple[PoissonSystem, Array, Options]:
    """One member's closed arguments."""
    if isinstance(model, PoissonSystem):
        return model, y0, options
    system, own = model(params)
    own = dataclasses.replace(own, attempts=options.attempts, interrupt=options.interrupt)
    return system, y0, own


def _in_lanes(
    shared: Problem, plan: Plan, model: Model, y0s: Array, params: PyTree, options: Options
) -> Solved:
    """One loop for the whole chunk, with the members along the last axis.

    `shared` is any one member's problem, for the parts that all have in common.
    """
    last = eqx.if_array(-1)

    def prepare_member(y0: Array, member: PyTree) -> tuple:
        problem, _, verdict = prepare(*_member(model, y0, member, options))
        return None if params is None else problem.system, problem.y0, verdict

    systems, y0, verdicts = eqx.filter_vmap(prepare_member, out_axes=last)(y0s, params)
    system = shared.system if systems is None else systems
    problem = dataclasses.replace(shared, system=system, y0=y0, valid=verdicts.code == 0)

    def conclude_member(
        own: PoissonSystem | None, y0: Array, verdict: Verdict, path: Path, extras: Extras
    ) -> tuple:
        member = dataclasses.replace(shared, system=shared.system if own is None else own, y0=y0)
        return conclude(member, plan, options, verdict, path, extras)

    results = integrate(problem, dataclasses.replace(plan, mapped=params is not None))
    return eqx.filter_vmap(conclude_member, in_axes=last)(systems, y0, verdicts, *results)


def _solve_chunk(
    model: Model, y0s: Array, params: PyTree, options: Options, share: Array | None
) -> Solved:
    if y0s.shape[1] <= TINY and isinstance(options.solver, Picard | None):
        first = _member(model, y0s[0], jax.tree.map(lambda x: x[0], params), options)
        problem, plan, _ = prepare(*first)
        # Lanes share their breakpoints, which a member's own `Timed` terms could move.
        alike = params is None or problem.breakpoints is None or not is_timed(problem.system)
        if alike and len(problem.y0) <= TINY and solving(plan.routes)[0].takes_lanes:
            plan = dataclasses.replace(plan, progress=share)
            return _in_lanes(problem, plan, model, y0s, params, first[2])
    each = jax.vmap(lambda y0, member: solve_one(*_member(model, y0, member, options), share))
    return each(y0s, params)


def _specs(*arguments: PyTree) -> tuple[PartitionSpec, PartitionSpec]:
    """On explicit axes, the solution is sharded as the members are."""
    return PartitionSpec(_batch_axes(arguments[1:3])), PartitionSpec()


def _batch_axes(members: PyTree) -> str | tuple[str, ...] | None:
    """The explicit axes of the mesh that the members are sharded over, or None."""
    specs = (jax.typeof(x).sharding.spec for x in jax.tree.leaves(members))
    return next((spec[0] for spec in specs if spec[0] is not None), None)


def _own_devices(arguments: PyTree) -> set[jax.Device]:
    """The devices that the user has committed arrays to, as far as this call can see them."""
    arrays = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array)]
    if any(map(is_traced, arrays)) and not is_staged():
        # Under a bare `grad` or `vmap`, a result that is known lies where its operand does.
        arrays = [anywhere(x != x) if is_traced(x) else x for x in arrays]
    return {d for x in arrays if not is_traced(x) and x.committed for d in x.sharding.device_set}


@dataclasses.dataclass(frozen=True)
class _Placement:
    """The batch is split over `axes` of `mesh`. With no axes, it stays where it is."""

    mesh: Mesh | None = None
    axes: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: Model, y0s: Array, params: PyTree, options: Options) -> "_Placement":
        if jax.device_count() == 1:
            return cls()
        arguments = model, y0s, params, options
        mesh = mesh_of([x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array)])
        if mesh.manual_axes:  # The user's `shard_map` has split the work already.
            return cls()
        if not mesh.empty:
            axes = _batch_axes((y0s, params)) or mesh.axis_names
            return cls(None, axes if isinstance(axes, tuple) else (axes,))
        is_small = len(y0s) < jax.device_count() and jax.process_count() == 1
        if is_small or _own_devices(arguments):
            return cls()
        return cls(Mesh(np.array(jax.devices()), (_AXIS,)), (_AXIS,))

    @property
    def parts(self) -> int:
        sizes = (self.mesh or jax.sharding.get_abstract_mesh()).shape
        return math.prod(sizes[axis] for axis in self.axes)

    def run(self, function: Callable[[tuple, tuple], Solved], shared: tuple, rows: tuple) -> Solved:
        """`function(shared, rows)`, by each device on its own rows."""
        if self.parts == 1:
            return function(shared, rows)
        # Arrays that the function closed over would keep the types of the whole mesh.
        (arrays, static), split = eqx.partition(shared, eqx.is_array), PartitionSpec(self.axes)
        return jax.shard_map(
            lambda arrays, rows: function(eqx.combine(arrays, static), rows),
            mesh=self.mesh,
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )(arrays, rows)


@functools.partial(compiled, specs=_specs)
def _solve_batch(
    model: Model, y0s: Array, params: PyTree, placement: _Placement, options: Options
) -> Solved:
    (count, size), parts = y0s.shape, placement.parts
    check_output_size((count, len(options.ts), size), y0s.dtype)
    on_cpu = jax.default_backend() == "cpu"
    widest = max(
        1, min(_CPU_LANES, _CPU_ENTRIES // size) if on_cpu else _ACCELERATOR_ENTRIES // size
    )
    chunks = -(-count // (widest * parts))
    width = -(-count // (chunks * parts))
    total = parts * chunks * width

    def chunked(x: Array) -> Array:
        padded = jnp.pad(x, [(0, total - count)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return padded.reshape(-1, width, *x.shape[1:])

    def on_one_device(shared: tuple, rows: tuple) -> Solved:
        model, options = shared

        def one(item: tuple) -> Solved:
            # Only the chunks of the first device move the bar.
            share = (
                jnp.stack([item[0], 1]) / chunks * (item[0] < chunks) if options.progress else None
            )
            y0s, params = item[1]
            return _solve_chunk(model, y0s, params, options, share)

        return lax.map(one, rows)

    rows = jnp.arange(parts * chunks), jax.tree.map(chunked, (y0s, params))
    results = placement.run(on_one_device, (model, options), rows)
    solution, verdict = jax.tree.map(lambda x: x.reshape(total, *x.shape[2:])[:count], results)
    verdict = verdict.first_failure()
    if options.progress:
        progress_bar.close(verdict.code, verdict.try_again)
    return solution, verdict


def _on_all_cores(
    model: Model, y0s: Array, params: PyTree, placement: _Placement, options: Options
) -> Solved:
    """One program keeps one core busy, so a plain call gives each core a part of the batch."""
    count = len(y0s)
    parts = min(core_count(), count, y0s.size // _LEAST_PER_CORE)
    if parts < 2 or is_transformed() or options.progress or not is_on_one_cpu():
        return _solve_batch(model, y0s, params, placement, options)
    rows = np.minimum(np.arange(parts * -(-count // parts)), count - 1).reshape(parts, -1)

    def solve(own: np.ndarray) -> Solved:
        members = jax.tree.map(lambda x: on_device(np.asarray(x)[own]), (y0s, params))
        return _solve_batch(model, *members, placement, options)

    solutions, verdicts = zip(*jax.block_until_ready(on_threads(solve, list(rows))), strict=True)
    each = jax.tree.map(lambda *x: np.stack(x), *verdicts)
    part = np.argmax(each.code > 0)
    try_again, energy_added = jax.tree.map(np.any, (each.try_again, each.energy_added))
    verdict = Verdict(
        each.code[part], each.messages, try_again, rows[part, each.member[part]], energy_added
    )
    return jax.tree.map(lambda *x: on_device(np.concatenate(x)[:count]), *solutions), verdict


def _read_params(params: PyTree) -> PyTree:
    def is_numbers(x: PyTree) -> bool:
        """A list of numbers, however nested, or a flat tuple of them, is one array."""
        entries = (
            jax.tree.leaves(x, is_leaf=lambda v: isinstance(v, dict)) if type(x) is list else x
        )
        return type(x) in (list, tuple) and len(x) > 0 and all(map(np.isscalar, entries))

    def read(x: PyTree) -> Array:
        return x if isinstance(x, jax.Array) else number_array(x, "params")

    return jax.tree.map(read, params, is_leaf=is_numbers)


def _read_members(
    system: PoissonSystem | Builder, y0s: ArrayLike | Sequence, params: PyTree
) -> tuple[Float[Array, "batch n"], PyTree]:
    y0s = number_array(y0s, "y0s")
    if params is None:
        read_system(system)
    else:
        if not callable(system):
            raise TypeError("With `params`, `system` must be a function params -> PoissonSystem.")
        params = _read_params(params)
        sizes = {x.shape[:1] for x in jax.tree.leaves(params)} | (
            {y0s.shape[:1]} if y0s.ndim > 1 else set()
        )
        if len(sizes) != 1 or sizes == {()}:
            raise ValueError(
                "Every array in `params`, and `y0s`, must have the same leading batch axis; got "
                f"shapes {[x.shape for x in jax.tree.leaves(params)]} and {y0s.shape}."
            )
        if y0s.ndim == 1:
            y0s = jnp.broadcast_to(y0s, (*sizes.pop(), len(y0s)))
    if y0s.ndim != 2 or not y0s.size:
        raise ValueError(
            f"`y0s` must have shape [batch, n], with at least one member; got {y0s.shape}. For "
            "one state, use `solve`."
        )
    return y0s, params


def _closed_members(
    system: PoissonSystem | Builder, y0s: Array, params: PyTree, options: Options
) -> tuple[Model, Options]:
    def one(x: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(x.shape[1:], x.dtype)

    def close(system: PoissonSystem) -> tuple[PoissonSystem, Options]:
        model, _, own = closed(read_system(system), one(y0s), options)
        return model, routed(model, y0s.shape[1], own)

    if isinstance(system, PoissonSystem):
        return close(system)
    model = capture(lambda member: close(system(member)), jax.tree.map(one, params))
    return model, dataclasses.replace(options, inputs=None)


def solve_batch(
    system: PoissonSystem | Callable[[PyTree], PoissonSystem],
    y0s: ArrayLike | Sequence,
    ts: ArrayLike | Sequence,
    *,
    params: PyTree | None = None,
    dt: ArrayLike | None = None,
    order: int | None = None,
    rtol: ArrayLike | None = None,
    solver: Solver | None = None,
    inputs: Inputs | None = None,
    throw: bool = True,
    progress: bool = False,
    preserve: Literal["energy", "symplectic"] = "energy",
    max_steps: ArrayLike | None = None,
    max_dt: ArrayLike | None = None,
    events: Event | Sequence[Event] = (),
    dense: bool = False,
) -> Solution:
    """`solve` for many initial states or parameters, sharded over your mesh or all devices.

    The values are those of `jax.vmap(solve)`, but the working memory is bounded and small
    systems run several times faster. Each member has its own steps and its own status.

    Args:
        system: A system; or with `params`, a function from one member's parameters to one.
        y0s: One initial state in each row. With `params`, a single state serves all members.
        ts: The times to save, shared by all members.
        params: A pytree whose arrays all have a leading batch axis.

    The other arguments are those of `solve`.
    """
    options = read_options(
        ts,
        dt,
        order,
        rtol,
        solver,
        inputs,
        throw,
        progress,
        preserve,
        max_steps,
        max_dt,
        events,
        dense,
    )
    y0s, params = _read_members(system, y0s, params)
    model, options = _closed_members(system, y0s, params, options)
    placement = _Placement.of(model, y0s, params, options)
    return finish(functools.partial(_on_all_cores, model, y0s, params, placement), options)
