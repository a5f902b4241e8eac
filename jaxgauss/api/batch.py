"""`solve_batch`: many trajectories, in chunks, on all devices."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..arrays import real_array
from ..derivatives.rules import integrate_differentiably
from ..dynamics import TINY
from ..integrate import progress as progress_bar
from ..integrate.dispatch import uses_windows
from ..integrate.problem import Problem
from ..solvers.base import Solver
from ..solvers.picard import Picard
from ..system import PoissonSystem
from .arguments import Options, check_output_size, read_options, read_system
from .compiled import compiled
from .outcome import Verdict
from .pipeline import conclude, finish, prepare, solve_one
from .solution import Solution

_AXIS = "jaxgauss_batch"
# A CPU is fastest on chunks that stay in cache; an accelerator wants all that fits.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**12, 2**21
# JAX 0.10 dispatches each operation of the step loop by itself, so it needs longer ones.
_CPU_LANES = 128 if jax.__version_info__ < (0, 11) else 32


def _build(system: Any, params: Any) -> PoissonSystem:
    return read_system(system if params is None else system(params))


def _in_lanes(
    shared: Problem, system: Any, y0s: Array, params: Any, options: Options, share: Any
) -> tuple[Solution, Verdict]:
    """One loop for the whole chunk, with the members along the last axis.

    `shared` is any one member's problem, for the parts that all have in common.
    """
    last = eqx.if_array(-1)

    def prepare_member(y0: Array, member: Any) -> tuple:
        problem, requirements = prepare(_build(system, member), y0, options)
        return None if params is None else problem.system, problem.y0, problem.valid, requirements

    systems, y0, valid, requirements = eqx.filter_vmap(prepare_member, out_axes=last)(y0s, params)
    problem = dataclasses.replace(
        shared,
        system=systems or shared.system,
        y0=y0,
        valid=valid,
        progress=share,
        mapped=params is not None,
    )

    def conclude_member(own: Any, requirements: Any, path: Any, report: Any) -> tuple:
        member = dataclasses.replace(shared, system=own or shared.system)
        return conclude(member, requirements, options.ts, path, report)

    results = integrate_differentiably(problem)
    return eqx.filter_vmap(conclude_member, in_axes=last)(systems, requirements, *results)


def _solve_chunk(
    system: Any, y0s: Array, params: Any, options: Options, share: Any
) -> tuple[Solution, Verdict]:
    if y0s.shape[1] <= TINY and isinstance(options.solver, Picard | None):
        example, _ = prepare(_build(system, jax.tree.map(lambda x: x[0], params)), y0s[0], options)
        if not uses_windows(example):
            return _in_lanes(example, system, y0s, params, options, share)
    return jax.vmap(lambda y0, member: solve_one(_build(system, member), y0, options, share))(
        y0s, params
    )


@compiled
def _solve_batch(
    system: Any, y0s: Array, params: Any, options: Options
) -> tuple[Solution, Verdict]:
    count, size = y0s.shape
    check_output_size((count, len(options.ts), size), y0s.dtype)
    devices = jax.devices() if count >= jax.device_count() else jax.devices()[:1]
    if jax.process_count() > 1:
        devices = jax.devices()
    on_cpu = devices[0].platform == "cpu"
    widest = max(
        1, min(_CPU_LANES, _CPU_ENTRIES // size) if on_cpu else _ACCELERATOR_ENTRIES // size
    )
    chunks = -(-count // (widest * len(devices)))
    width = -(-count // (chunks * len(devices)))
    total = len(devices) * chunks * width

    def chunked(x: Array) -> Array:
        padded = jnp.pad(x, [(0, total - count)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return padded.reshape(-1, width, *x.shape[1:])

    def on_one_device(numbers: Array, members: Any) -> Any:
        def one(item: tuple) -> Any:
            # Only the chunks of the first device move the bar.
            share = (
                jnp.stack([item[0], 1]) / chunks * (item[0] < chunks) if options.progress else None
            )
            y0s, params = item[1]
            return _solve_chunk(system, y0s, params, options, share)

        return lax.map(one, (numbers, members))

    run = on_one_device
    if len(devices) > 1:
        mesh, split = Mesh(np.array(devices), (_AXIS,)), PartitionSpec(_AXIS)
        run = jax.shard_map(run, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    results = run(jnp.arange(len(devices) * chunks), jax.tree.map(chunked, (y0s, params)))
    solution, verdict = jax.tree.map(lambda x: x.reshape(total, *x.shape[2:])[:count], results)
    verdict = verdict.first_failure()
    if options.progress:
        progress_bar.close(verdict.code, verdict.try_again)
    return solution, verdict


def _read_params(params: Any) -> Any:
    def is_numbers(x: Any) -> bool:
        """A list of numbers, however nested, or a flat tuple of them, is one array."""
        entries = (
            jax.tree.leaves(x, is_leaf=lambda v: isinstance(v, dict)) if type(x) is list else x
        )
        return type(x) in (list, tuple) and len(x) > 0 and all(map(np.isscalar, entries))

    def read(x: Any) -> Array:
        return x if isinstance(x, jax.Array) else real_array(x, "params")

    return jax.tree.map(read, params, is_leaf=is_numbers)


def _read_members(system: Any, y0s: Any, params: Any) -> tuple[Float[Array, "batch n"], Any]:
    y0s = real_array(y0s, "y0s")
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


def solve_batch(
    system: PoissonSystem | Callable[[Any], PoissonSystem],
    y0s: ArrayLike | Sequence[Any],
    ts: ArrayLike | Sequence[Any],
    *,
    params: PyTree | None = None,
    dt: ArrayLike | None = None,
    order: int | None = None,
    rtol: ArrayLike | None = None,
    solver: Solver | None = None,
    inputs: Callable[[Array], Any] | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """`solve` for many initial states or parameters, sharded over all visible devices.

    The values are those of `jax.vmap(solve)`, but the working memory is bounded and small
    systems run several times faster. Each member has its own steps and its own status.

    Args:
        system: A system; or with `params`, a function from one member's parameters to one.
        y0s: One initial state in each row. With `params`, a single state serves all members.
        ts: The times to save, shared by all members.
        params: A pytree whose arrays all have a leading batch axis.

    The other arguments are those of `solve`.
    """
    options = read_options(ts, dt, order, rtol, solver, inputs, throw, progress)
    members = _read_members(system, y0s, params)
    return finish(functools.partial(_solve_batch, system, *members), options)
