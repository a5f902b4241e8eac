"""A system whose state is positions and momenta, seen as masses and forces."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..operators.base import AnyOperator, Vector, apply
from ..operators.blocks import BlockDiagonal, OnMomenta
from .constraints import Constraints
from .energies import OfHalves, halves
from .forces import Force, force_at
from .terms import Term, Time, apply_at, untimed


def acts_on_momenta(term: object) -> bool:
    """Whether an R, a G or a force is known to leave q' alone."""
    if isinstance(term, BlockDiagonal):
        return term.upper is None
    return isinstance(term, OnMomenta | None) or getattr(untimed(term), "on_momenta", False)


class Mechanics(NamedTuple):
    """q' = `velocity` and p' = `force`. `R`, `G` and `push` are the whole system's terms."""

    energy: OfHalves
    R: Term | None
    G: Term | None
    push: Force | None = None
    constraints: Constraints | None = None

    @property
    def inverse_mass(self) -> AnyOperator | None:
        """M⁻¹, if M was given as a constant."""
        return getattr(self.energy, "inverse", None)

    @property
    def stiffness(self) -> AnyOperator | None:
        """K, if there is one."""
        return getattr(self.energy, "K", None)

    @property
    def damping(self) -> AnyOperator | None:
        """C, if it is a constant."""
        return self.R.lower if isinstance(self.R, BlockDiagonal) else None

    def velocity(self, q: Vector, p: Vector, t: Time = None) -> Vector:
        if self.inverse_mass is not None:
            return apply(self.inverse_mass, p)
        return self.energy.gradients(t, q, p)[1]

    def force(
        self, q: Vector, p: Vector, u: Array | None = None, t: Time = None, v: Vector | None = None
    ) -> Vector:
        """`v` is the velocity, if the caller has it."""
        gradients, y = self.energy.gradients(t, q, p), jnp.concatenate([q, p])
        gradients = gradients if v is None else (gradients[0], v)
        force = -gradients[0]
        if self.R is not None:
            force = force - halves(apply_at(self.R, "R", y, jnp.concatenate(gradients), t))[1]
        if u is not None and self.G is not None:
            force = force + halves(apply_at(self.G, "G", y, u, t))[1]
        if self.push is not None:
            force = force + halves(force_at(self.push, t, y))[1]
        if self.constraints is None:
            return force
        slope = jnp.concatenate([gradients[1], force])
        return force + self.constraints.force(self.energy, t, y, slope)
