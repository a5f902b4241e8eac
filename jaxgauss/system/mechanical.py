"""Mechanical systems, whose state is the positions q and then the momenta p."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..arrays import is_known, on_device, on_host, real_array
from ..operators.base import AnyOperator, Operator, Vector, apply, as_pytree, entries_of
from ..operators.blocks import BlockDiagonal, Canonical, OnMomenta
from ..operators.complex import Complex
from ..operators.convert import as_operator, is_state_function
from ..operators.entries import SPARSE
from ..operators.inverse import Inverse, reciprocal
from ..operators.properties import forgiven_defect
from ..status import Requirement, is_not_negative, is_positive, require
from ..tracing.modes import usual_modes
from .energies import Friction, Hamiltonian, MechanicalEnergy, halves, square_at, timed_like
from .poisson import PoissonSystem, _vectorised, effort_at
from .terms import Timed, common_size

NEEDS_MASS = (
    "`M` must be positive definite: every mass must be positive and finite. Coordinates with no "
    "mass need a sparse `K`, no `V`, and `solver=RationalKrylov()` in `solve`, `solve_batch` or "
    "`fit`."
)


def _read_parts(given: dict[str, Any]) -> tuple[dict[str, Any], int | None]:
    """The operators and functions, and the length of q if any of them knows it."""

    def read(value: Any, name: str) -> Any:
        if value is None or (name in "MC" and is_state_function(value)):
            return value if value is None else as_pytree(value)
        operator = as_operator(value, name)
        if isinstance(operator, Complex) or (
            isinstance(operator, jax.Array) and operator.dtype.kind == "c"
        ):
            raise ValueError(f"`{name}` is complex, but a mechanical system must be real.")
        return operator

    parts = {name: read(value, name) for name, value in given.items()}
    return parts, common_size(parts, "B")


def _read_function(function: Any, name: str, form: str) -> Any:
    if not is_state_function(function):
        raise TypeError(f"`{name}` must be a function {form}; got {type(function).__name__}.")
    return as_pytree(function)


def _damping(C: Any, half: int | None, energy: Any, *timed: Any) -> Any:
    if is_state_function(C):
        return timed_like(Friction(C, energy), C, *timed)
    return None if C is None else BlockDiagonal(half, None, C)


def _lacks_mass(mass: Any) -> bool:
    """Whether a constant mass matrix is known to have a zero on its diagonal."""
    entries = entries_of(mass)
    return entries is not None and not np.all(entries if entries.ndim == 1 else entries.diagonal())


def _inverse_mass(
    mass: AnyOperator, half: int, may_be_zero: bool
) -> tuple[AnyOperator, tuple[Requirement, ...]]:
    def positive(values: Any) -> Requirement:
        return require((is_not_negative if may_be_zero else is_positive)(values), NEEDS_MASS)

    if isinstance(mass, Operator):
        entries = entries_of(mass)
        diagonal = mass.diagonal(jnp.float32) if entries is None else entries.diagonal()
        return Inverse(mass, half), () if diagonal is None else (positive(diagonal),)
    matrix, xp = on_host(mass)
    if matrix.ndim == 1:
        checks: tuple[Requirement, ...] = (positive(matrix),)
        return reciprocal(mass), checks
    root = xp.sqrt(xp.abs(xp.diagonal(matrix)))
    asymmetric = xp.abs(matrix - matrix.T) > forgiven_defect(matrix) * xp.outer(root, root)
    checks = (require(~asymmetric, "`M` must be symmetric. Check its assembly."),)
    try:
        pivots = xp.diagonal(xp.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        pivots = np.zeros(half)
    checks += (require(is_positive(pivots), NEEDS_MASS),)
    inverse = xp.linalg.inv(matrix.astype(float) if is_known(matrix) else matrix).astype(mass.dtype)
    return on_device((inverse + inverse.T) / 2), checks


def canonical_system(H: Callable[..., Any], C: Any, B: Any) -> PoissonSystem:
    energy = Hamiltonian(_read_function(H, "H", "(q, p) -> energy"))
    parts, half = _read_parts({"C": C, "B": B})
    G = None if B is None else OnMomenta(half, parts["B"])
    R = _damping(parts["C"], half, energy, H)
    return PoissonSystem(Canonical(half), None, R, G, H=timed_like(energy, H))


class SecondOrderSystem(PoissonSystem):
    """A mechanical system from `PoissonSystem.from_second_order`, with state (q, M q')."""

    has_massless: bool = eqx.field(static=True, default=False)

    @usual_modes()
    def __init__(
        self,
        M: Any,
        K: Any = None,
        C: Any = None,
        B: Any = None,
        *,
        V: Callable[..., Any] | None = None,
        requirements: tuple[Requirement, ...] = (),
    ):
        if M is None:
            raise TypeError("`M` must be a matrix, a 1-D array of masses, or a function of q.")
        parts, half = _read_parts({"M": M, "K": K, "C": C, "B": B})
        V = None if V is None else _read_function(V, "V", "q -> potential energy")
        mass, inverse, K = parts["M"], None, parts["K"]
        self.has_massless = False
        if not is_state_function(mass):
            if half is None:
                raise ValueError("At least one of `M`, `K`, `C` and `B` must have a known shape.")
            may_be_zero = isinstance(K, SPARSE) and V is None and not is_state_function(parts["C"])
            self.has_massless = may_be_zero and _lacks_mass(mass)
            (inverse, checks), mass = _inverse_mass(mass, half, may_be_zero), None
            requirements += checks
        energy = MechanicalEnergy(mass, inverse, K, V)
        quadratic = inverse is not None and V is None
        self.J, self.R = Canonical(half), _damping(parts["C"], half, energy, mass, V)
        self.Q = BlockDiagonal(half, K, inverse) if inverse is not None and quadratic else None
        self.H = None if quadratic else timed_like(energy, mass, V)
        self.G = None if B is None else OnMomenta(half, parts["B"])
        self.requirements = requirements

    @property
    def M(self) -> Any:
        """The mass matrix, or its function. Of a constant one, the system stores the inverse."""
        energy: Any = self.H.function if isinstance(self.H, Timed) else self.H
        if energy is not None and energy.mass is not None:
            return energy.mass
        inverse = self.Q.lower if energy is None else energy.inverse
        if isinstance(inverse, Inverse):
            return inverse.matrix
        inverse, xp = on_host(inverse)
        return reciprocal(inverse) if inverse.ndim == 1 else on_device(xp.linalg.inv(inverse))

    @usual_modes()
    def state(
        self,
        positions: Float[ArrayLike, "*batch N"],
        velocities: Float[ArrayLike, "*batch N"] = 0.0,
        t: ArrayLike | None = None,
    ) -> Float[Array, "*batch n"]:
        """The state with these positions and velocities. A scalar stands for all of them."""
        given = real_array(positions, "positions"), real_array(velocities, "velocities")
        half = self.J.half or max(x.shape[-1] if x.ndim else 1 for x in given)
        if any(x.ndim and x.shape[-1] != half for x in given):
            raise ValueError(
                f"`positions` and `velocities` must have {half} entries each, along their last "
                f"axis; got shapes {given[0].shape} and {given[1].shape}. Flatten a grid or a list "
                "of bodies with `ravel()`, and check the `dimensions` of `n_body`."
            )
        shape, M = jnp.broadcast_shapes(given[0].shape, given[1].shape, (half,)), self.M

        def one(both: Vector, t: Any) -> Vector:
            q, v = halves(both)
            return jnp.concatenate(
                [q, apply(square_at(M, "M", t, q) if is_state_function(M) else M, v)]
            )

        return _vectorised(
            one, "(n)", jnp.concatenate([jnp.broadcast_to(x, shape) for x in given], -1), t
        )

    @usual_modes()
    def positions(self, y: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch N"]:
        """q, from one state or from states along the last axis."""
        return jnp.split(self._states(y), 2, axis=-1)[0]

    @usual_modes()
    def velocities(
        self, y: Float[ArrayLike, "*batch n"], t: ArrayLike | None = None
    ) -> Float[Array, "*batch N"]:
        """q', from one state or from states along the last axis. A `Timed` M needs `t`."""
        M = None if self.H is None else self.M
        t = 0.0 if t is None and not isinstance(M, Timed) else t

        def one(y: Vector, t: Any) -> Vector:
            if self.H is None:
                return apply(self.Q.lower, halves(y)[1])
            return halves(effort_at(self, y, t))[1]

        return _vectorised(one, "(k)", self._states(y), t)

    def _states(self, y: ArrayLike) -> Array:
        y = real_array(y, "y")
        if not y.ndim or y.shape[-1] != (self.size or y.shape[-1] // 2 * 2):
            count = self.size or "an even number of"
            raise ValueError(f"`y` must have {count} entries on its last axis; got {y.shape}.")
        return y
