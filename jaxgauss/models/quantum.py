"""Schrödinger's equation, whose quadratic energy is half the squared norm."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from ..arrays import on_device, on_host
from ..operators.base import AnyOperator, MatrixFree, Operator, Vector, apply, entries_of
from ..operators.complex import Complex, from_parts, to_parts
from ..operators.convert import OperatorLike, as_operator
from ..operators.properties import forgiven_defect, symmetry
from ..operators.sparse import Sparse
from ..status import Requirement, require
from ..system import PoissonSystem
from ..system.terms import Controlled, common_size
from ..tracing.capture import Pure


class _Generator(Pure):
    """The product with -i times an operator whose entries are not stored."""

    of: Operator

    def __call__(self, v: Vector) -> Vector:
        return -1j * self.of.mv(v)


def _negated(stored: AnyOperator | None) -> AnyOperator | None:
    def one(x: Array) -> Array:
        return on_device(-on_host(x)[0]) if eqx.is_inexact_array(x) else x

    return jax.tree.map(one, stored)


def _generator(hamiltonian: AnyOperator) -> AnyOperator:
    """-iH, in the form that H is stored in."""
    if not isinstance(hamiltonian, Operator):
        return on_device(-1j * on_host(hamiltonian)[0])
    if isinstance(hamiltonian, Complex):
        return Complex(hamiltonian.imaginary, _negated(hamiltonian.real))
    if isinstance(hamiltonian, Sparse):
        return Complex(None, _negated(hamiltonian))
    return MatrixFree(_Generator(hamiltonian))


def _hermitian(operator: AnyOperator, name: str, ones: np.ndarray) -> list[Requirement]:
    def product(v: Vector) -> Vector:
        image = apply(operator, from_parts(v))
        if image.shape != ones.shape:
            raise ValueError(
                f"`{name}` times a state must have the shape {ones.shape}; got {image.shape}."
            )
        return to_parts(image)

    if (matrix := entries_of(operator)) is None:
        finite, holds = symmetry(product, jnp.tile(ones, 2), 1)
    else:
        largest = abs(matrix).max()
        finite = np.isfinite(largest)
        holds = finite and abs(matrix - matrix.conj().T).max() <= forgiven_defect(ones) * largest
    message = (
        f"`{name}` must be Hermitian, but differs from its conjugate transpose. Add the conjugate "
        "of each coupling, as in a + a†. Losses belong in the `R` of a `PoissonSystem`."
    )
    return [require(finite, f"`{name}` must be finite."), require(holds, message)]


def schroedinger(
    hamiltonian: OperatorLike, controls: Sequence[OperatorLike] = (), *, size: int | None = None
) -> PoissonSystem:
    """i ψ' = (H₀ + Σ u_j(t) H_j) ψ, where the real u comes from `inputs` and ħ = 1.

    Args:
        hamiltonian: H₀: a Hermitian operator in any form, with eigenvalues of any sign.
        controls: A list of Hermitian operators H_j, one for each input.
        size: The length of ψ. It is needed only if every operator is `MatrixFree`.

    The system's `energy` is ½ ‖ψ‖², so it is the norm that is kept to round-off.
    """
    if scipy.sparse.issparse(controls) or getattr(controls, "ndim", 3) != 3:
        raise TypeError("`controls` must be a list of operators. For one, write `[operator]`.")
    given = {"hamiltonian": hamiltonian} | {f"controls[{j}]": x for j, x in enumerate(controls)}
    operators = {name: as_operator(x, name) for name, x in given.items()}
    length = common_size(operators, "") or size
    if length is None:
        raise ValueError("No operator has a known shape, so give the length of ψ: `size=...`.")
    if size not in (None, length):
        raise ValueError(f"`size` is {size}, but the operators have {length} rows.")
    stored = [x.dtype for x in jax.tree.leaves(operators) if eqx.is_inexact_array(x)]
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(*stored) if stored else float)
    ones = np.ones(length, np.finfo(dtype).dtype)
    requirements = tuple(x for name, one in operators.items() for x in _hermitian(one, name, ones))
    drift, *driven = map(_generator, operators.values())
    J = Controlled(drift, tuple(driven)) if driven else drift
    return PoissonSystem(J, ones, requirements=requirements)
