"""What a system is made of: its constant operators, and its linear part."""

from __future__ import annotations

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp

from ..operators.base import AnyOperator
from ..operators.blocks import BlockDiagonal, Canonical, OnMomenta
from ..operators.complex import Complex
from ..operators.fourier import Fourier
from .energies import MechanicalEnergy
from .mechanics import acts_on_momenta
from .terms import Timed, untimed

if TYPE_CHECKING:
    from .poisson import PoissonSystem


def constant_operators(system: PoissonSystem) -> dict[str, AnyOperator]:
    """By the names under which the user gave them. For `M` it is the inverse."""
    found = {"Q": system.Q}
    if isinstance(system.Q, BlockDiagonal):
        found = {"K": system.Q.upper, "M": system.Q.lower}
    if isinstance(energy := untimed(system.H), MechanicalEnergy) and system.Q is None:
        found = {"K": energy.K, "M": energy.inverse}
    found |= {"J": system.J, "R": system.R, "G": system.G}
    if isinstance(system.R, BlockDiagonal) and acts_on_momenta(system.R):
        found["C"] = found.pop("R").lower
    if isinstance(system.G, OnMomenta):
        found["B"] = found.pop("G").forces
    return {name: x for name, x in found.items() if x is not None and not callable(x)}


def is_timed(system: PoissonSystem) -> bool:
    return any(isinstance(x, Timed) for x in (system.J, system.R, system.G, system.H))


def has_complex_operators(system: PoissonSystem) -> bool:
    def is_complex(x: object) -> bool:
        if isinstance(x, Fourier):
            return not x.keeps_real
        return isinstance(x, Complex) or (eqx.is_array(x) and jnp.iscomplexobj(x))

    operators = constant_operators(system)
    leaves = jax.tree.leaves(operators, is_leaf=lambda x: isinstance(x, Complex | Fourier))
    return any(map(is_complex, leaves))


def linear_part(system: PoissonSystem) -> PoissonSystem | None:
    """The system with its constant terms alone, if they include J and a quadratic energy."""
    Q, energy = system.Q, untimed(system.H)
    if Q is None and isinstance(energy, MechanicalEnergy) and isinstance(system.J, Canonical):
        if energy.inverse is not None and energy.K is not None:
            Q = BlockDiagonal(system.J.half, energy.K, energy.inverse)
    if Q is None or callable(system.J) or system.constraints is not None:
        return None
    return system._with(Q=Q, R=None if callable(system.R) else system.R, G=None, H=None, force=None)
