"""What `dense=True` keeps, and the states at any time that follow from it.

A solve keeps the states at which its steps begin. The state at another time is a short solve from
the last of these, so it is as accurate as any other and has the same energy.
"""

import dataclasses
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..arrays import epsilon, real_array
from ..integrate.problem import Path, Plan, Problem
from ..operators.complex import from_parts
from ..routes.relay import integrate
from ..status import Requirement, Status
from ..tracing.control import with_derivatives
from .compiled import compiled
from .outcome import Verdict

_OUTSIDE = (
    "`evaluate` was given a time outside the run, which lasts from `ts[0]` to `ts[-1]`, or to a "
    "terminal event. Solve over a longer `ts`, or with `throw=False` to get NaN at such times."
)


class Layout(Protocol):
    """Turns flat states, with any leading axes, into the user's tree. It is hashable."""

    def unpack(self, x: Array) -> PyTree: ...


class Dense(eqx.Module):
    """`nodes` are rows (t, y) of the steps, and `resets` those after each reset; NaN if unused.

    Their times count from the user's time `start`, and the run lasted until `end`. `arrays` are
    those of the problem and the plan, and `rest` is all else of these.
    """

    arrays: list[Array]
    nodes: Float[Array, "*batch slots 1+n"]
    resets: Float[Array, "*batch rows 1+n"]
    start: Float[Array, "*batch"]
    end: Float[Array, "*batch"]
    rest: tuple = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True)
    layout: Layout | None = eqx.field(static=True, default=None)

    @classmethod
    def of(
        cls, problem: Problem, plan: Plan, path: Path, nodes: Array, start: Array, is_complex: bool
    ) -> "Dense":
        size, ts = len(problem.y0), lax.stop_gradient(problem.ts)
        end, resets = ts[jnp.sum(jnp.isfinite(path.ys[:, 0])) - 1], [nodes[:0]]
        for event, marks in zip(problem.events, path.marks, strict=True):
            times = lax.stop_gradient(marks[:, :1])
            if event.terminal:
                stop = times[event.terminal - 1, 0]
                end = jnp.where(jnp.isnan(stop), end, stop)
            if event.reset is not None:
                resets.append(jnp.concatenate([times, marks[:, -size:]], axis=1))
        job = (
            dataclasses.replace(problem, interrupt=None, valid=jnp.bool_(True)),
            dataclasses.replace(plan, progress=None, attempts=None, dense=False),
        )
        leaves, structure = jax.tree.flatten(job)
        rest = structure, tuple(None if eqx.is_array(x) else x for x in leaves)
        arrays = list(filter(eqx.is_array, leaves))
        return cls(arrays, nodes, jnp.concatenate(resets), start, end, rest, is_complex)

    @property
    def job(self) -> tuple[Problem, Plan]:
        (structure, others), arrays = self.rest, iter(self.arrays)
        return structure.unflatten(next(arrays) if x is None else x for x in others)

    def at(self, t: ArrayLike) -> PyTree:
        ys, verdict = _evaluate(dataclasses.replace(self, layout=None), real_array(t, "t"))
        ys = verdict.enforce(ys) if self.job[1].throw else ys
        return ys if self.layout is None else self.layout.unpack(ys)


def _starts(dense: Dense, times: Float[Array, " k"]) -> tuple[Array, Array]:
    """For each of the user's `times`, the last time and state before it to solve from."""
    problem, plan = dense.job
    ts = lax.stop_gradient(problem.ts)
    sign = jnp.where(ts[-1] < ts[0], -1, 1).astype(ts.dtype)
    # The solve for a derivative has errors of its own, and could put a near node past an event.
    jumps = jnp.sort(sign * jnp.append(lax.stop_gradient(dense.resets[:, 0]), dense.end))
    margin, nodes = jnp.abs(ts[-1] - ts[0]) / len(dense.nodes), dense.nodes
    if problem.events:
        early, late = (jnp.searchsorted(jumps, sign * nodes[:, 0] + x) for x in (-margin, margin))
        nodes = jnp.where((early == late)[:, None], nodes, jnp.nan)
    first = lax.stop_gradient(jnp.append(ts[0], problem.y0))
    rows = jnp.concatenate([first[None], nodes, dense.resets])
    when = lax.stop_gradient(rows[:, 0])
    # As the user counts time, so that the time of an event is found to the bit.
    keys = jnp.nan_to_num(sign * (dense.start + when), nan=np.inf)
    order = jnp.argsort(keys, stable=True)
    chosen = order[jnp.maximum(jnp.searchsorted(keys[order], sign * times) - 1, 0)]

    # Nodes have no derivatives. Those come from a solve that saves them.
    is_reset = chosen > len(nodes)
    saved = jnp.concatenate([problem.ts, jnp.where(is_reset, ts[0], when[chosen])])
    order = jnp.argsort(sign * lax.stop_gradient(saved), stable=True)
    again = integrate(dataclasses.replace(problem, ts=saved[order]), plan)[0].ys
    ys = rows[chosen, 1:]
    moving = with_derivatives(lax.stop_gradient(ys), again[jnp.argsort(order)[len(ts) :]])
    return when[chosen], jnp.where(is_reset[:, None], ys, moving)


def _of_one_run(dense: Dense, times: Float[Array, " k"]) -> tuple[Array, Array, Array]:
    """The states, whether each time is inside the run, and the status of its short solve."""
    problem, plan = dense.job
    first, last = dense.start, dense.start + dense.end
    low, high = jnp.minimum(first, last), jnp.maximum(first, last)
    rounding = 2 * epsilon(problem.ts) * jnp.abs(dense.end) + epsilon(first) * jnp.abs(last)
    is_inside = (times >= low - rounding) & (times <= high + rounding)
    times = jnp.where(is_inside, times, first)

    def solve(begin: Array, y: Array, t: Array) -> tuple[Array, Array]:
        ts = jnp.stack([begin, (t - dense.start).astype(y.dtype)])
        path, extras = integrate(dataclasses.replace(problem, y0=y, ts=ts, events=()), plan)
        return path.ys[1], extras.report.status

    ys, status = jax.vmap(solve)(*_starts(dense, lax.stop_gradient(times)), times)
    is_known = is_inside & (status == Status.OK.value)
    ys = jnp.where(is_known[:, None], ys, jnp.nan)
    return from_parts(ys) if dense.is_complex else ys, is_inside, status


@compiled
def _evaluate(dense: Dense, t: Array) -> tuple[Array, Verdict]:
    if not t.size:
        size = (dense.nodes.shape[-1] - 1) // (1 + dense.is_complex)
        dtype = jnp.result_type(dense.nodes, 1j if dense.is_complex else 1)
        return jnp.zeros((*dense.start.shape, *t.shape, size), dtype), Verdict.of([])
    function = _of_one_run
    for _ in dense.start.shape:
        function = jax.vmap(function, (0, None))
    ys, is_inside, status = function(dense, jnp.ravel(t).astype(dense.start.dtype))
    verdict = Verdict.of([Requirement(is_inside, _OUTSIDE)])
    shape = *dense.start.shape, *jnp.shape(t), ys.shape[-1]
    return ys.reshape(shape), verdict.then([], jnp.max(status))
