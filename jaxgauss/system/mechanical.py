"""The terms of a mechanical system, whose state is the positions q and then the momenta p."""

from collections.abc import Callable

import jax

from ..operators.base import AnyOperator, as_pytree
from ..operators.blocks import BlockDiagonal, Canonical, OnMomenta
from ..operators.complex import Complex
from ..operators.convert import as_operator, is_state_function
from ..operators.sparse import Sparse
from ..status import Requirement
from .energies import Friction, Hamiltonian, Loads, MechanicalEnergy, OfHalves
from .forces import Force, Push, read_force
from .masses import broadcasting, inverse_mass, lacks_mass, loose_masses
from .shapes import Shapes
from .terms import Energy, Term, TermLike, as_term, common_size, timed_like


def _read_parts(**given: TermLike | None) -> dict:
    """The operators and functions."""

    def read(value: TermLike, name: str) -> Term:
        part = as_operator(value, name) if name == "K" else as_term(value, name)
        is_complex = isinstance(part, jax.Array) and part.dtype.kind == "c"
        if is_complex or isinstance(part, Complex) or not getattr(part, "keeps_real", True):
            raise ValueError(f"`{name}` is complex, but a mechanical system must be real.")
        return part

    return {name: None if x is None else read(x, name) for name, x in given.items()}


def _read_function(function: Energy, name: str, form: str) -> Callable:
    if not is_state_function(function):
        raise TypeError(f"`{name}` must be a function {form}; got {type(function).__name__}.")
    return as_pytree(function)


def _terms(energy: OfHalves, half: int | None, parts: dict, force: Force | None) -> dict:
    H, C, B = timed_like(energy, *vars(energy).values()), parts["C"], parts["B"]
    terms: dict = {"J": Canonical(half), "R": None, "G": None, "H": H, "force": None}
    if C is not None:
        R = timed_like(Friction(C, energy), C, H) if callable(C) else BlockDiagonal(half, None, C)
        terms["R"] = R
    if B is not None:
        terms["G"] = timed_like(Loads(B), B) if callable(B) else OnMomenta(half, B)
    if (force := read_force(force, "t, q, v")) is not None:
        terms["force"] = Push(force, energy)
    return terms


def hamiltonian_terms(
    H: Energy, C: TermLike | None, B: TermLike | None, force: Force | None
) -> dict:
    """The keywords of a `PoissonSystem`."""
    energy = Hamiltonian(_read_function(H, "H", "(q, p) -> energy"))
    parts = _read_parts(C=C, B=B)
    return _terms(energy, common_size(parts, "B"), parts, force)


def second_order_terms(
    M: TermLike, V: Energy | None, force: Force | None, is_free: bool, **others: TermLike | None
) -> tuple[dict, tuple[Requirement, ...], bool]:
    """The keywords of a `PoissonSystem`, what M requires, and whether some masses are zero.

    It `is_free` unless it has constraints.
    """
    if M is None:
        raise TypeError("`M` must be a matrix, the masses, or a function of q.")
    parts = _read_parts(**others)
    V = None if V is None else _read_function(V, "V", "q -> potential energy")
    half, K, massless = common_size(parts, "B"), parts["K"], False
    inverse: AnyOperator
    masses = loose_masses(M, half)
    if half is not None and getattr(masses, "shape", None) == ():
        M, masses = Shapes.flat(half).spread(masses, "M"), None
    if masses is not None:
        inverse, checks = broadcasting(masses)
    else:
        parts = _read_parts(M=M) | parts
        half, mass = common_size(parts, "B"), parts["M"]
        if callable(mass):
            return _terms(MechanicalEnergy(mass, None, K, V), half, parts, force), (), False
        if half is None:
            raise ValueError("At least one of `M`, `K`, `C` and `B` must have a known shape.")
        is_linear = is_free and not any(map(callable, (V, force, *parts.values())))
        may_be_zero = isinstance(K, Sparse) and is_linear
        inverse, checks = inverse_mass(mass, half, may_be_zero)
        massless = may_be_zero and lacks_mass(mass)
    terms = _terms(MechanicalEnergy(None, inverse, K, V), half, parts, force)
    # With a force the system is not linear anyway, and a general energy gets second-order sweeps.
    if V is None and force is None and is_free:
        terms |= {"Q": BlockDiagonal(half, K, inverse), "H": None}
    return terms, checks, massless
