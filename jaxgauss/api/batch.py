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
from ..integrate.keeping import is_keeping
from ..integrate.problem import Path, Plan, Problem
from ..routes.relay import Extras, integrate, solving
from ..solvers.base import Solver
from ..solvers.picard import Picard
from ..system.pairing import fits, fits_built
from ..system.parts import is_timed
from ..system.poisson import PoissonSystem
from ..system.shapes import Shapes
from ..system.states import read_members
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
from .readings import Sensors, presented, with_sensors
from .running import core_count, on_threads
from .solution import Solution

Builder = Callable[[PyTree], PoissonSystem]
# A closed system; or a function from a member's own `params` and times to its system and options.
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
        own: PoissonSystem | None,
        given: Array,
        y0: Array,
        verdict: Verdict,
        path: Path,
        extras: Extras,
    ) -> tuple:
        member = dataclasses.replace(shared, system=shared.system if own is None else own, y0=y0)
        solution, verdict = conclude(member, plan, options, verdict, path, extras)
        return presented(solution, given, options, in_lanes=True), verdict

    results = integrate(problem, dataclasses.replace(plan, mapped=params is not None))
    return eqx.filter_vmap(conclude_member, in_axes=last)(systems, y0s.T, y0, verdicts, *results)


def _solve_chunk(
    model: Model, y0s: Array, params: PyTree, options: Options, share: Array | None
) -> Solved:
    shares_times = options.ts.ndim == 1
    if y0s.shape[1] <= TINY and isinstance(options.solver, Picard | None) and shares_times:
        first = _member(model, y0s[0], jax.tree.map(lambda x: x[0], params), options)
        problem, plan, _ = prepare(*first)
        # Lanes share their breakpoints, which a member's own `Timed` terms could move.
        alike = params is None or problem.breakpoints is None or not is_timed(problem.system)
        alike = alike and not is_keeping(problem.system)
        if alike and len(problem.y0) <= TINY and solving(plan.routes)[0].takes_lanes:
            plan = dataclasses.replace(plan, progress=share)
            return _in_lanes(problem, plan, model, y0s, params, first[2])

    def solve_member(y0: Array, member: PyTree) -> Solved:
        system, y0, own = _member(model, y0, member, options)
        solution, verdict = solve_one(system, y0, own, share)
        return presented(solution, y0, own), verdict

    return jax.vmap(solve_member)(y0s, params)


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


def _one(x: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape[1:], x.dtype)


def _read_members(
    system: PoissonSystem | Builder, y0s: PyTree, params: PyTree, options: Options
) -> tuple[Float[Array, "batch n"], PyTree, Options]:
    if params is None:
        read_system(system)
    elif not callable(system):
        raise TypeError("With `params`, `system` must be a function params -> PoissonSystem.")
    params = None if params is None else _read_params(params)
    batched = [x.shape for x in (*jax.tree.leaves(params), *[options.ts] * (options.ts.ndim - 1))]
    if len({shape[:1] for shape in batched}) > 1 or () in batched:
        raise ValueError(
            "Every array in `params`, and a 2-D `ts`, must have the same leading batch axis; got "
            f"shapes {batched}."
        )
    count = batched[0][0] if batched else None

    def allows(shapes: Shapes) -> bool:
        if isinstance(system, PoissonSystem):
            return fits(system, shapes)
        return fits_built(lambda x: read_system(system(x)), jax.tree.map(_one, params), shapes)

    vectors, shapes = read_members(y0s, "y0s", count, allows)
    if vectors.ndim == 1 and count is not None:
        if not shapes.is_flat and not allows(shapes):
            raise ValueError(
                f"`y0s` must have the same leading batch axis as `params` and `ts`, of length "
                f"{count}, or be one state of the system; got {shapes}."
            )
        vectors = jnp.broadcast_to(vectors, (count, len(vectors)))
    if vectors.ndim != 2 or not vectors.size:
        raise ValueError(
            "`y0s` must have shape [batch, n], or the same leading batch axis on every array, with "
            f"at least one member; got {shapes}. For one state, use `solve`."
        )
    return vectors, params, dataclasses.replace(options, shapes=None if shapes.is_flat else shapes)


def _closed_members(
    system: PoissonSystem | Builder,
    y0s: Array,
    params: PyTree,
    sensors: Sensors | None,
    options: Options,
) -> tuple[Model, PyTree, Options]:
    """The model, what each member has of its own, and the options that all share."""
    size = y0s.shape[1]

    def close(member: tuple[PyTree, dict]) -> tuple[PoissonSystem, Options]:
        built = system if isinstance(system, PoissonSystem) else read_system(system(member[0]))
        own = with_sensors(dataclasses.replace(options, **member[1]), sensors, built, size)
        model, _, own = closed(built, _one(y0s), own)
        return model, routed(model, size, own)

    times = {"ts": options.ts, "residue": options.residue} if options.ts.ndim > 1 else {}
    if params is None and not times:
        model, options = close((None, {}))
        return model, None, options
    members = params, times
    shared = dataclasses.replace(options, inputs=None, events=())
    return capture(close, jax.tree.map(_one, members)), members, shared


def solve_batch(
    system: PoissonSystem | Callable[[PyTree], PoissonSystem],
    y0s: PyTree,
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
    sensors: Sensors | None = None,
    max_steps: ArrayLike | None = None,
    max_dt: ArrayLike | None = None,
    events: Event | Sequence[Event] = (),
    dense: bool = False,
    invariants: Callable[[PyTree], PyTree] | None = None,
) -> Solution:
    """`solve` for many initial states or parameters, sharded over your mesh or all devices.

    The values are those of `jax.vmap(solve)`, but the working memory is bounded and small
    systems run several times faster. Each member has its own steps and its own status.

    Args:
        system: A system; or with `params`, a function from one member's parameters to one.
        y0s: The initial states, with a leading batch axis on every array. With `params` or rows
            of `ts`, a single state serves all members.
        ts: The times to save: shared by all members, or a row for each.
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
        invariants,
        is_batch=True,
    )
    y0s, params, options = _read_members(system, y0s, params, options)
    if sensors is None:
        check_output_size((len(y0s), options.ts.shape[-1], y0s.shape[1]), y0s.dtype)
    model, params, options = _closed_members(system, y0s, params, sensors, options)
    placement = _Placement.of(model, y0s, params, options)
    return finish(functools.partial(_on_all_cores, model, y0s, params, placement), options)
