"""The linear system at an equilibrium, and the matrices of a linear system."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import epsilon, is_known
from ..operators.base import Vector, dot, materialise
from ..operators.blocks import BlockDiagonal, OnMomenta
from ..tracing.capture import Pure
from ..tracing.raising import raise_if
from .energies import MechanicalEnergy
from .terms import Term, Time, apply_at, operator_at

Matrix = Float[Array, "n n"]
# An equilibrium may be off by this many roots of the round-off in its largest entry, as one from
# a minimiser is; and one at the origin by this many roundings.
_ROOTS, _ROUNDINGS = 4, 64


class NoRest(Pure):
    """As the rest of an energy, it allows the quadratic part to have any sign."""

    def __call__(self, y: Vector) -> Float[Array, ""]:
        return jnp.zeros((), y.dtype)


class LinearForce(Pure):
    matrix: Matrix
    on_momenta: bool = eqx.field(static=True)

    def __call__(self, t: Array, y: Vector) -> Vector:
        return dot(self.matrix, y)


def is_linear_rest(H: object) -> bool:
    return isinstance(H.V if isinstance(H, MechanicalEnergy) else H, NoRest)


def input_matrix(G: Term, y: Vector, t: Time) -> Float[Array, "n m"]:
    """A 1-D G is taken as the column of a single input."""
    operator = operator_at(G, "G", t, y)
    shape = (operator.forces if isinstance(operator, OnMomenta) else operator).shape
    if shape is None:
        raise ValueError("The number of inputs is not known. Give `G` (or `B`) as a matrix.")
    count = shape[1] if len(shape) == 2 else 1
    return materialise(lambda u: apply_at(operator, "G", y, u), count, y.dtype)


def _is_semidefinite(matrix: Matrix) -> bool:
    """False if that is not known."""
    if not is_known(matrix):
        return False
    known = np.asarray(matrix)
    roots = np.sqrt(np.where(np.diag(known) == 0, 1, np.abs(np.diag(known))))
    lowest = np.linalg.eigvalsh(known / np.outer(roots, roots))[0]
    return bool(np.diag(known).min() >= 0 and lowest >= -_ROUNDINGS * epsilon(known))


def _is_zero(function: Vector, jacobian: Matrix, y: Vector) -> Array:
    """Whether a function vanishes within the distance that is forgiven."""
    eps = epsilon(y)
    distance = _ROOTS * eps**0.5 * jnp.max(jnp.abs(y)) + _ROUNDINGS * eps
    return jnp.abs(function) <= distance * jnp.abs(jacobian).sum(1)


def _at_equilibrium(A: Matrix, slope: Vector, holds: Array) -> Matrix:
    """`A`, or an error."""
    message = "`y` is not an equilibrium{}. Find a zero of `system.vector_field` first."
    if not (is_known(holds) and is_known(A) and is_known(slope)):
        return raise_if(A, ~holds.all(), ("", message.format("")))
    if not np.isfinite(np.asarray(A)).all():
        raise ValueError("The system has no finite derivative at `y`, so it has no linearisation.")
    if not holds.all():
        entry = int(np.argmin(holds))
        raise ValueError(message.format(f": entry {entry} of y' is {slope[entry]:.3g} there"))
    return A


def linear_terms(
    terms: dict[str, Any],
    effort: Callable[[Vector], Vector],
    slope: Callable[[Vector, Vector], Vector],
    y: Vector,
    t: Time,
    is_driven: bool,
    by_blocks: bool,
) -> dict[str, Any]:
    """The `terms` for a small change of the equilibrium `y`, where y' = `slope(y, effort(y))`.

    J, R and G are frozen, and Q is the Hessian. What the rest of the Jacobian does is a `force`.
    """
    e, hessian, size = effort(y), jax.jacfwd(effort)(y), len(y)
    hessian = (hessian + hessian.T) / 2
    by_state, by_effort = jax.jacfwd(slope, (0, 1))(y, e)
    A, rate = dot(by_effort, hessian) + by_state, slope(y, e)
    holds = _is_zero(rate, A, y)
    hessian, _ = _at_equilibrium(jnp.stack([hessian, A]), rate, holds)

    def frozen(name: str) -> Matrix:
        return materialise(lambda v: apply_at(terms[name], name, y, v, t), size, y.dtype)

    R = None if terms["R"] is None else frozen("R")
    G = None if terms["G"] is None else input_matrix(terms["G"], y, t)
    # Where ∇H vanishes, only a force or an input leaves a rest.
    is_stationary = _is_zero(e, hessian, y).all() & (not is_driven)
    has_no_rest = is_stationary | jnp.all(by_state == 0)
    is_settled = is_known(by_state) and is_known(has_no_rest)
    force = None if is_settled and has_no_rest else LinearForce(by_state, by_blocks)
    H = None if _is_semidefinite(hessian) else NoRest()
    if not by_blocks:
        J = frozen("J") if callable(terms["J"]) else terms["J"]
        return {"J": J, "Q": hessian, "R": R, "G": G, "H": H, "force": force}
    half = size // 2
    K, inverse = hessian[:half, :half], hessian[half:, half:]
    return {
        "Q": BlockDiagonal(half, K, inverse) if H is None else None,
        "R": None if R is None else BlockDiagonal(half, None, R[half:, half:]),
        "G": None if G is None else OnMomenta(half, G[half:]),
        "H": None if H is None else MechanicalEnergy(None, inverse, K, H),
        "force": force,
    }
