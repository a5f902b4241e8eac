"""The model that is integrated: y' = (J - R) Q y + G u."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .arrays import real_array
from .operators.base import AnyOperator, Operator, Vector, apply, as_pytree, dot, shape_of
from .operators.blocks import BlockDiagonal, Canonical, OnMomenta
from .operators.convert import as_operator, is_state_function
from .operators.inverse import Inverse
from .operators.properties import forgiven_defect
from .status import Requirement, is_positive, require


def apply_at(term: Any, name: str, y: Vector, v: Vector) -> Vector:
    """The product of `v` with J, R or G at the state `y`, with its shapes checked."""
    operator = as_operator(term(y), f"{name}(y)") if is_state_function(term) else term
    shape, expected = shape_of(operator), (len(y), len(v))
    # A 1-D G times a single input is that input's column.
    if shape and shape != expected and not (name == "G" and _is_column(operator, expected)):
        if isinstance(operator, OnMomenta):
            raise ValueError(
                f"`inputs` gives {len(v)} values, but `B` (or `forced`) takes {shape[1]}. "
                "It needs one column for each input; a 1-D `B` takes one input, or one for each q."
            )
        inputs = f" and `inputs` gives {len(v)} values" if name == "G" else ""
        raise ValueError(
            f"`{name}` has shape {shape}, but the state has {len(y)} entries{inputs}, so it "
            f"must have shape {expected}."
        )
    product = apply(operator, v)
    if product.shape != y.shape or jnp.iscomplexobj(product):
        raise ValueError(
            f"`{name}` times a vector must be real with the state's shape {y.shape}; got "
            f"{product.dtype} with shape {product.shape}."
        )
    return product


def _is_column(operator: AnyOperator, expected: tuple[int, int]) -> bool:
    if isinstance(operator, OnMomenta):
        return _is_column(operator.forces, (expected[0] - operator.half, expected[1]))
    return not isinstance(operator, Operator) and (*operator.shape, 1) == expected


def _common_size(operators: dict[str, Any], rectangular: str) -> int | None:
    """The number of rows that the operators share, if any of them knows it."""
    constants = {k: v for k, v in operators.items() if v is not None and not is_state_function(v)}
    shapes = {k: shape for k, v in constants.items() if (shape := shape_of(v)) is not None}
    for name, shape in shapes.items():
        if name != rectangular and shape[0] != shape[1]:
            raise ValueError(f"`{name}` must be square; got shape {shape}.")
    if len({shape[0] for shape in shapes.values()}) > 1:
        listed = ", ".join(f"`{name}` has shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"The operators must have the same number of rows, but {listed}.")
    return next((shape[0] for shape in shapes.values()), None)


class PoissonSystem(eqx.Module):
    """y' = (J - R) Q y + G u, with energy H = ½ yᵀQy.

    An operator is a 2-D array or nested list, a 1-D array (a diagonal), a SciPy sparse
    matrix, a JAX BCOO or BCSR, or an object with `.mv(v)`, such as `MatrixFree`. A plain
    callable is a function of the state that returns an operator.

    Args:
        J: The skew-symmetric structure: an operator, or a function of the state.
        Q: The symmetric, positive (semi)definite energy matrix: a constant operator.
        R: The symmetric, positive semidefinite damping, or a function of the state.
        G: The n × m input matrix, or a function of the state.
        requirements: For the built-in models, which pass on the checks of their parameters.
    """

    J: Any
    Q: Any
    R: Any
    G: Any
    requirements: tuple[Requirement, ...]

    def __init__(
        self,
        J: Any,
        Q: Any,
        R: Any = None,
        G: Any = None,
        *,
        requirements: tuple[Requirement, ...] = (),
    ):
        def convert(term: Any, name: str) -> Any:
            return as_pytree(term) if is_state_function(term) else as_operator(term, name)

        self.J, self.Q = convert(J, "J"), as_operator(Q, "Q")
        self.R = None if R is None else convert(R, "R")
        self.G = None if G is None else convert(G, "G")
        self.requirements = requirements
        _ = self.size  # Raises if the shapes disagree.

    @property
    def size(self) -> int | None:
        """The length of a state, or None if no operator has a known shape."""
        return _common_size({"J": self.J, "Q": self.Q, "R": self.R, "G": self.G}, "G")

    @property
    def is_linear(self) -> bool:
        """Whether no operator depends on the state."""
        return not any(map(is_state_function, (self.J, self.R, self.G)))

    def energy(self, y: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch"]:
        """H = ½ yᵀQy, for one state or for states along the last axis."""

        def one(state: Vector) -> Array:
            return dot(state, apply_at(self.Q, "Q", state, state)) / 2

        return jnp.vectorize(one, signature="(n)->()")(real_array(y, "y"))

    def vector_field(self, y: Float[ArrayLike, " n"], u: ArrayLike | None = None) -> Vector:
        """y' at the state `y` with the input `u`, which defaults to zero."""
        y = real_array(y, "y")
        effort = apply_at(self.Q, "Q", y, y)
        slope = apply_at(self.J, "J", y, effort)
        if self.R is not None:
            slope = slope - apply_at(self.R, "R", y, effort)
        if u is None:
            return slope
        if self.G is None:
            raise ValueError("An input `u` was given, but the system has no `G` to apply it.")
        return slope + apply_at(self.G, "G", y, jnp.atleast_1d(real_array(u, "u")))

    @staticmethod
    def from_second_order(M: Any, K: Any, C: Any = None, B: Any = None) -> "SecondOrderSystem":
        """M q'' + C q' + K q = B u, with the state (q, p = M q').

        Each argument is a constant operator. A sparse M stays sparse. A 1-D `B` is the
        load pattern of a single input, or a diagonal if there is one input for each q.
        """
        return SecondOrderSystem(M, K, C, B)


class SecondOrderSystem(PoissonSystem):
    """A mechanical system from `PoissonSystem.from_second_order`, with state (q, M q')."""

    def __init__(
        self,
        M: Any,
        K: Any,
        C: Any = None,
        B: Any = None,
        *,
        requirements: tuple[Requirement, ...] = (),
    ):
        given = {"M": M, "K": K, "C": C, "B": B}
        parts = {k: as_operator(v, k) for k, v in given.items() if v is not None or k in "MK"}
        half = _common_size(parts, "B")
        if half is None:
            raise ValueError("At least one of `M`, `K`, `C` and `B` must have a known shape.")
        mass = parts["M"]
        inverse: AnyOperator
        if isinstance(mass, Operator):
            inverse, positive = Inverse(mass, half), mass.diagonal(jnp.float32)
        elif mass.ndim == 1:
            inverse, positive = 1 / mass, mass
        else:
            root, computed = jnp.sqrt(jnp.abs(jnp.diagonal(mass))), jnp.linalg.inv(mass)
            asymmetric = jnp.abs(mass - mass.T) > forgiven_defect(mass) * jnp.outer(root, root)
            requirements += (require(~asymmetric, "`M` must be symmetric. Check its assembly."),)
            inverse = (computed + computed.T) / 2
            positive = jnp.diagonal(jnp.linalg.cholesky(mass))
        if positive is not None:
            message = "`M` must be positive definite: every mass must be positive and finite."
            requirements += (require(is_positive(positive), message),)
        self.J, self.Q = Canonical(half), BlockDiagonal(half, parts["K"], inverse)
        self.R = None if C is None else BlockDiagonal(half, None, parts["C"])
        self.G = None if B is None else OnMomenta(half, parts["B"])
        self.requirements = requirements

    @property
    def M(self) -> Any:
        """The mass matrix. What the system stores is its inverse, as a block of Q."""
        inverse = self.Q.lower
        if isinstance(inverse, Inverse):
            return inverse.matrix
        return 1 / inverse if inverse.ndim == 1 else jnp.linalg.inv(inverse)

    def state(
        self,
        positions: Float[ArrayLike, "*batch N"],
        velocities: Float[ArrayLike, "*batch N"] = 0.0,
    ) -> Float[Array, "*batch n"]:
        """The state with these positions and velocities. A scalar stands for all of them."""
        given = real_array(positions, "positions"), real_array(velocities, "velocities")
        half = self.J.half
        if any(x.ndim and x.shape[-1] != half for x in given):
            raise ValueError(
                f"`positions` and `velocities` must have {half} entries each; got shapes "
                f"{given[0].shape} and {given[1].shape}."
            )
        shape = jnp.broadcast_shapes(given[0].shape, given[1].shape, (half,))
        q, v = (jnp.broadcast_to(x, shape) for x in given)
        return jnp.concatenate([q, _along_last_axis(self.M, v)], axis=-1)

    def positions(self, y: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch N"]:
        """q, from one state or from states along the last axis."""
        return self._halves(y)[0]

    def velocities(self, y: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch N"]:
        """q', from one state or from states along the last axis."""
        return _along_last_axis(self.Q.lower, self._halves(y)[1])

    def _halves(self, y: ArrayLike) -> list[Array]:
        y = real_array(y, "y")
        if y.shape[-1:] != (self.size,):
            raise ValueError(f"`y` must have {self.size} entries on its last axis; got {y.shape}.")
        return jnp.split(y, 2, axis=-1)


def _along_last_axis(operator: AnyOperator, x: Array) -> Array:
    rows = x.reshape(-1, x.shape[-1])
    return jax.vmap(lambda row: apply(operator, row))(rows).reshape(x.shape)
