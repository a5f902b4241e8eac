"""Derivatives in `ts` of a solve that stands for the exact flow: they are those of the flow.

Stretching adaptive steps would drag a jump of the input along. So the solve keeps its times,
and steps of length zero lead to it from `ts[0]`, and from it to each saved time.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..integrate.problem import Path, Plan, Problem, Report, dynamics_of
from ..integrate.slide import slide
from .steps import chosen_part

Integrate = Callable[[Problem, Plan], tuple[Path, Report]]


def _along_flow(integrate: Integrate, problem: Problem, plan: Plan, depth: int) -> Path:
    dynamics, ts = dynamics_of(problem, plan), problem.ts
    fixed = lax.stop_gradient(ts)
    change, work = slide(dynamics, problem.y0, jnp.stack([ts[0], fixed[0]]), depth)
    inner = dataclasses.replace(problem, y0=problem.y0 + change, ts=fixed)
    path, _ = integrate(
        inner, dataclasses.replace(plan, progress=None, attempts=None, tape=None, directions=())
    )
    ends = jnp.stack([fixed, ts], axis=1)
    changes, more = jax.vmap(lambda y, ends: slide(dynamics, y, ends, depth))(path.ys, ends)
    return path._replace(ys=path.ys + changes, work=path.work + work + more)


def tangent(
    integrate: Integrate, problem: Problem, plan: Plan, change: Problem, depth: int
) -> Path:
    def solve(moved: Problem) -> Path:
        return _along_flow(integrate, eqx.combine(moved, problem), plan, depth)

    return jax.jvp(solve, (chosen_part(problem, change),), (change,))[1]


def adjoint(
    integrate: Integrate, problem: Problem, plan: Plan, wanted: Problem, cotangent: Path, depth: int
) -> Problem:
    def solve(moved: Problem) -> Path:
        return _along_flow(integrate, eqx.combine(moved, problem), plan, depth)

    return jax.vjp(solve, wanted)[1](cotangent)[0]
