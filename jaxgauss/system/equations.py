"""The terms of a system's equation, at one state that is a vector."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..operators.base import Vector, apply, dot
from ..operators.blocks import OnMomenta
from .energies import MechanicalEnergy, OfHalves, halves
from .forces import force_at
from .terms import Controlled, Time, apply_at, as_scalar, operator_at, untimed, value_at

if TYPE_CHECKING:
    from .poisson import PoissonSystem


def energy_at(system: PoissonSystem, y: Vector, t: Time = None) -> Array:
    rest = None if system.H is None else as_scalar(value_at(system.H, "H", t, y), "H")
    if system.Q is None and rest is not None:
        return rest
    quadratic = dot(y.conj(), apply_at(system.Q, "Q", y, y)).real / 2
    return quadratic if rest is None else quadratic + rest


def effort_at(system: PoissonSystem, y: Vector, t: Time = None) -> Vector:
    """∇H, which is called the effort."""
    if system.Q is not None:
        effort = apply_at(system.Q, "Q", y, y)
        return effort if system.H is None else effort + rest_effort_at(system, y, t)
    if isinstance(energy := untimed(system.H), OfHalves):
        return jnp.concatenate(energy.gradients(t, *halves(y)))
    return jax.grad(lambda y: energy_at(system, y, t))(y).conj()


def rest_effort_at(system: PoissonSystem, y: Vector, t: Time = None) -> Vector:
    """The effort less that of the `linear_part`."""
    if system.Q is not None:
        return effort_at(system._with(Q=None), y, t)
    potential = MechanicalEnergy(None, None, None, getattr(untimed(system.H), "V", None))
    return jnp.concatenate(potential.gradients(t, *halves(y)))


def energy_and_effort(system: PoissonSystem, y: Vector, t: Time = None) -> tuple[Array, Vector]:
    if isinstance(energy := untimed(system.H), OfHalves) and system.Q is None:
        value, gradients = energy.with_gradients(t, *halves(y))
        return value, jnp.concatenate(gradients)
    return energy_at(system, y, t), effort_at(system, y, t)


def slope_at(
    system: PoissonSystem, y: Vector, effort: Vector, u: Array | None, t: Time = None
) -> Vector:
    """(J - R) e + G u + force and the constraints' forces, with the operators taken at `y`."""
    if u is not None and isinstance(system.J, Controlled):
        slope, u = system.J.times(u, effort), None
    else:
        slope = apply_at(system.J, "J", y, effort, t)
    if system.R is not None:
        slope = slope - apply_at(system.R, "R", y, effort, t)
    if system.force is not None:
        slope = slope + force_at(system.force, t, y)
    if u is not None:
        if system.G is None:
            raise ValueError("An input `u` was given, but the system has no `G` to apply it.")
        slope = slope + apply_at(system.G, "G", y, u, t)
    if system.constraints is None or (mechanics := system.mechanics()) is None:
        return slope
    reaction = system.constraints.force(mechanics.energy, t, y, slope)
    return slope + jnp.concatenate([jnp.zeros_like(reaction), reaction])


def output_at(system: PoissonSystem, y: Vector, t: Time) -> Array:
    G, effort = operator_at(system.G, "G", t, y), effort_at(system, y, t)
    if isinstance(G, OnMomenta):
        G, effort = G.forces, effort[len(y) // 2 :]
    if G.shape is None:
        raise ValueError("`output` needs to know the number of inputs. Give `G` as a matrix.")
    # A 1-D G is taken as the column of a single input.
    u = jnp.zeros(G.shape[1] if len(G.shape) == 2 else 1, effort.dtype)
    force, pull_back = jax.vjp(lambda u: apply(G, u), u)
    if jnp.iscomplexobj(force) and not jnp.iscomplexobj(y):
        return output_at(system, y + 0j, t)
    return pull_back(effort.conj().astype(force.dtype))[0].conj()
