"""`PoissonSystem`: the one model that everything here integrates."""

import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from ..arrays import is_known, on_device, on_host, real_array
from ..operators.base import Operator, Vector, apply, as_pytree, dot, materialise
from ..operators.blocks import BlockDiagonal, Canonical
from ..operators.convert import as_operator, is_state_function
from ..operators.fourier import Fourier
from ..operators.inverse import Inverse, reciprocal
from ..status import Requirement
from ..tracing.modes import usual_modes
from .constraints import Constraints
from .energies import MechanicalEnergy, OfHalves, halves, square_at
from .equations import effort_at, energy_at, output_at, slope_at
from .flattening import open_masses
from .forces import Force, read_force
from .legendre import Legendre
from .linearization import LinearForce, input_matrix, is_linear_rest, linear_terms
from .masses import Masses
from .mechanical import hamiltonian_terms, second_order_terms
from .mechanics import Mechanics, acts_on_momenta
from .pairing import fits, on_vectors, terms_of, with_point, with_states
from .parts import constant_operators, has_complex_operators
from .shapes import Shapes
from .states import joined
from .terms import (
    Controlled,
    Energy,
    OperatorLike,
    Term,
    TermLike,
    Time,
    Timed,
    as_term,
    common_size,
    timed_like,
    untimed,
    value_at,
)


class PoissonSystem(eqx.Module):
    """y' = (J - R) ∇H + G u. The energy is ½ yᵀQy, or any function `H`, or their sum.

    An operator is a 2-D array or nested list, a 1-D array (a diagonal), a SciPy sparse
    matrix, a JAX BCOO or BCSR, or an object with `.mv(v)`, such as `Fourier` or `MatrixFree`. A
    plain callable is a function of the state that returns an operator, and a `Timed` one is a
    function of the time too. States and operators may be complex: then read "Hermitian" for
    "symmetric", and ∂H/∂Re y + i ∂H/∂Im y for ∇H.

    A state is any pytree of arrays. Functions and `MatrixFree` products see its shapes. Matrices
    act on all its entries, in the order of `jax.tree.leaves` and row by row.

    Args:
        J: The skew-symmetric structure: an operator, or a function of the state.
        Q: The symmetric energy matrix: a constant operator. Without `H` it must be positive
            (semi)definite.
        R: The symmetric, positive semidefinite damping, or a function of the state.
        G: The n × m input matrix, or a function of the state.
        H: A function y -> energy written in JAX. Beside `Q` it is the rest of the energy, and the
            default solver can then step over the stiffness of `Q`.
        force: A function (t, y) -> a further term of y', like y. Its work counts as `supplied`.
        requirements: For the built-in models, which pass on the checks of their parameters.
    """

    J: Any
    Q: Any
    R: Any
    G: Any
    requirements: tuple[Requirement, ...]
    H: Any = None
    force: Any = None
    constraints: Constraints | None = None
    # Those of a solve, as the core holds them.
    invariants: Callable[[Vector], PyTree] | None = None

    def __init__(
        self,
        J: TermLike,
        Q: OperatorLike | None = None,
        R: TermLike | None = None,
        G: TermLike | None = None,
        *,
        H: Energy | None = None,
        force: Force | None = None,
        requirements: tuple[Requirement, ...] = (),
    ):
        if Q is None and H is None:
            raise TypeError(
                "Give the energy: `Q` (a matrix, for ½ yᵀQy), or `H` (a function), or both."
            )
        if H is not None and not is_state_function(H):
            raise TypeError("`H` must be a function y -> energy. A matrix goes in as `Q`.")
        if isinstance(Q, Timed):
            raise ValueError(
                "`Q` must be constant. For an energy that changes, leave it out and give "
                "`H=Timed(lambda t, y: ...)`."
            )
        if G is not None and isinstance(J, Controlled):
            raise ValueError(
                "The inputs already act through the controls in `J`, so they cannot drive `G` "
                "too. Leave `G` out, or write the controls as `J=Timed(lambda t, y: ...)`."
            )
        self.J, self.Q = as_term(J, "J"), None if Q is None else as_operator(Q, "Q")
        self.R = None if R is None else as_term(R, "R")
        self.G = None if G is None else as_term(G, "G")
        self.H = None if H is None else as_pytree(H)
        self.force, self.requirements = read_force(force, "t, y"), requirements
        self.constraints = self.invariants = None
        _ = self.size  # Raises if the shapes disagree.

    def __setstate__(self, state: dict[str, object]) -> None:
        """A system that was pickled without a field gets its default."""
        vars(self).update(
            {name: getattr(type(self), name, None) for name in self.__dataclass_fields__} | state
        )

    @property
    def size(self) -> int | None:
        """The entries of a state, or None if no operator has a known shape.

        Masses for the rows of the positions count once, whatever the length of those rows.
        """
        return common_size({"J": self.J, "Q": self.Q, "R": self.R, "G": self.G}, "G")

    @property
    def is_linear(self) -> bool:
        """Whether the energy is quadratic, and no term is a function of the state or the time."""
        terms = self.J, self.R, self.G, self.force
        return self.H is None and not any(map(is_state_function, terms))

    def mechanics(self) -> Mechanics | None:
        """The system as masses and forces, or None if its state is not positions and momenta."""
        energy, R, G = untimed(self.H) if self.Q is None else None, self.R, self.G
        if isinstance(self.Q, BlockDiagonal) and self.H is None:
            energy = MechanicalEnergy(None, self.Q.lower, self.Q.upper, None)
        is_mechanical = isinstance(self.J, Canonical) and all(
            map(acts_on_momenta, (R, G, self.force))
        )
        if is_mechanical and isinstance(energy, OfHalves):
            return Mechanics(energy, R, G, self.force, self.constraints)
        return None

    @usual_modes()
    def energy(
        self, y: PyTree, t: ArrayLike | None = None, *, like: PyTree = None
    ) -> Float[Array, "*batch"]:
        """H, for one state or for many along leading axes. A `Timed` H needs their times.

        If the system's matrices or masses do not show which axes those are, give one state as
        `like`. Otherwise an array is vectors along its last axis, and a tree is one state.
        """
        system, y, _ = with_states(self, y, like)
        return _vectorised(lambda y, t: energy_at(system, y, t), "()", y, t)

    @usual_modes()
    def output(
        self, y: PyTree, t: ArrayLike | None = None, *, like: PyTree = None
    ) -> Inexact[Array, "*batch m"]:
        """Gᵀ∇H, whose product with the input u is the power supplied. For forces, velocities."""
        if self.G is None:
            raise ValueError("The system has no `G` (or `B`), so it has no output.")
        system, y, _ = with_states(self, y, like)
        return _vectorised(lambda y, t: output_at(system, y, t), "(m)", y, t)

    @usual_modes()
    def vector_field(
        self, y: PyTree, u: ArrayLike | None = None, t: ArrayLike | None = None
    ) -> PyTree:
        """y' at the one state `y` with the input `u`, which defaults to zero."""
        system, shapes, y, drive, time = with_point(self, y, u, t)
        return shapes.unpack(slope_at(system, y, effort_at(system, y, time), drive, time))

    @usual_modes()
    def project(self, y: PyTree, t: ArrayLike | None = None) -> PyTree:
        """The state nearest to the one state `y` that meets the constraints. It is differentiable.

        The positions are the nearest in the metric of the masses. The momenta then take the impulse
        that stops all motion across the constraints.

        Raises:
            ValueError: If none is found. Where values are traced, the state is NaN instead.
        """
        system, shapes, y, _, time = with_point(self, y, None, t)
        if (mechanics := system.mechanics()) is None or system.constraints is None:
            return shapes.unpack(y)
        found = system.constraints.nearest(mechanics.energy, time, y)
        if is_known(found) and not np.isfinite(found).all():
            raise ValueError(
                "No state near `y` meets the constraints. Start from a closer one, where their "
                "gradients are not zero, and check that they can all be met."
            )
        return shapes.unpack(found)

    @usual_modes()
    def linearize(
        self, y: PyTree, u: ArrayLike | None = None, t: ArrayLike | None = None
    ) -> "PoissonSystem":
        """The system, in dense matrices, for small changes of an equilibrium `y` and its `u`.

        Its Q is the Hessian of H. Where that is indefinite, as at an unstable equilibrium, or where
        a `force` or ∇H adds to the Jacobian, the result still has the exact linear motion and a
        `state_space`, but `is_linear` is false.

        Raises:
            ValueError: If `y` is not an equilibrium.
        """
        if self.constraints is not None:
            raise ValueError("`linearize` takes no `constraints`. Use minimal coordinates for it.")
        system, _, y, drive, time = with_point(self, y, u, t)
        if jnp.iscomplexobj(rate := system.vector_field(y, u, time)):
            raise ValueError("`linearize` needs a real system. Write it for Re y and Im y.")
        by_blocks = isinstance(system, SecondOrderSystem) and system.mechanics() is not None
        terms = linear_terms(
            terms_of(system),
            lambda y: effort_at(system, y, time),
            lambda y, effort: slope_at(system, y, effort, drive, time),
            y.astype(rate.dtype),
            time,
            u is not None or system.force is not None,
            by_blocks,
        )
        if by_blocks:
            return system._with(**terms, J=Canonical(len(y) // 2))
        return PoissonSystem(**terms, requirements=self.requirements)

    @usual_modes()
    def state_space(self) -> tuple[Array | np.ndarray, ...]:
        """Dense (A, B, C, D) of a linear system, for `scipy.signal.StateSpace` or `control.ss`.

        y' = A y + B u, and C y is `output(y)`, so D is zero. They are NumPy's unless traced.
        """
        rest = self._with(
            H=None if is_linear_rest(self.H) else self.H,
            force=None if isinstance(self.force, LinearForce) else self.force,
        )
        if not rest.is_linear or isinstance(self.J, Controlled):
            raise ValueError("The system is not linear. Use `system.linearize(y).state_space()`.")
        if self.size is None or open_masses(terms_of(self)):
            raise ValueError("Only a state tells this system's size. Use `system.linearize(y)`.")
        if getattr(self, "has_massless", False):
            raise ValueError("Coordinates with no mass have no state space. Eliminate them first.")
        y = jnp.zeros(self.size, complex if has_complex_operators(self) else float)
        A = materialise(self.vector_field, len(y), y.dtype)
        B = jnp.zeros((len(y), 0), y.dtype) if self.G is None else input_matrix(self.G, y, None)
        C = dot(B.T.conj(), materialise(lambda y: effort_at(self, y), len(y), y.dtype))
        matrices = A, B, C, jnp.zeros((len(C), len(C)), y.dtype)
        return tuple(np.array(x) if is_known(x) else x for x in matrices)

    @staticmethod
    def from_second_order(
        M: TermLike,
        K: OperatorLike | None = None,
        C: TermLike | None = None,
        B: TermLike | None = None,
        *,
        V: Energy | None = None,
        force: Force | None = None,
        constraints: Callable[[PyTree], PyTree] | None = None,
    ) -> "SecondOrderSystem":
        """A mechanical system with the energy ½ vᵀMv + ½ qᵀKq + V(q), and the state (q, p = M v).

        With constant matrices and no `V` it is M q'' + C q' + K q = B u.

        Args:
            M: The mass matrix: an operator, or a function of q. A sparse M stays sparse. Or masses
                that broadcast against q from its first axis: one number, one for each row, or a
                tree like q. A square 2-D array is always a matrix.
            K: The stiffness matrix: a constant operator.
            C: The damping matrix: an operator, or a function of (q, v).
            B: The loads: an operator, or a function of q. A 1-D `B` is the pattern of a single
                input, or a diagonal if there is one input for each q.
            V: A function q -> potential energy.
            force: A function (t, q, v) -> any further force, like q. Its work counts as `supplied`.
            constraints: A function q -> the numbers that must stay zero. They may be redundant.
        """
        return SecondOrderSystem(M, K, C, B, V=V, force=force, constraints=constraints)

    @staticmethod
    def from_hamiltonian(
        H: Energy,
        C: TermLike | None = None,
        B: TermLike | None = None,
        *,
        force: Force | None = None,
        constraints: Callable[[PyTree], PyTree] | None = None,
    ) -> "PoissonSystem":
        """q' = ∂H/∂p and p' = -∂H/∂q - C q' + B u, for `H(q, p)`. The state is (q, p).

        The other arguments are as in `from_second_order`.
        """
        free = PoissonSystem(**hamiltonian_terms(H, C, B, force))
        return free._with(constraints=Constraints.read(constraints))

    @staticmethod
    def from_lagrangian(
        L: Energy,
        C: TermLike | None = None,
        B: TermLike | None = None,
        *,
        force: Force | None = None,
        constraints: Callable[[PyTree], PyTree] | None = None,
    ) -> "SecondOrderSystem":
        """The system of `L(q, v)`, whose ∂²L/∂v² must be positive definite.

        The state is (q, p) with p = ∂L/∂v, so build it with `state(q, v)`. The energy is p·v - L.
        The other arguments are as in `from_second_order`.
        """
        if not is_state_function(L):
            raise TypeError(f"`L` must be a function (q, v) -> number; got {type(L).__name__}.")
        H = timed_like(Legendre(as_pytree(L)), L)
        return LagrangianSystem(
            PoissonSystem.from_hamiltonian(H, C, B, force=force, constraints=constraints)
        )

    def _with(self, **fields: object) -> Self:
        """A copy with other fields, which are taken as they are."""
        new = object.__new__(type(self))
        vars(new).update(vars(self) | fields)
        return new


class SecondOrderSystem(PoissonSystem):
    """A mechanical system from `PoissonSystem.from_second_order`, with state (q, M q')."""

    has_massless: bool = eqx.field(static=True, default=False)

    @usual_modes()
    def __init__(
        self,
        M: TermLike,
        K: OperatorLike | None = None,
        C: TermLike | None = None,
        B: TermLike | None = None,
        *,
        V: Energy | None = None,
        force: Force | None = None,
        constraints: Callable[[PyTree], PyTree] | None = None,
        requirements: tuple[Requirement, ...] = (),
    ):
        is_free = constraints is None
        terms, checks, self.has_massless = second_order_terms(M, V, force, is_free, K=K, C=C, B=B)
        super().__init__(**terms, requirements=requirements + checks)
        self.constraints = Constraints.read(constraints)

    @property
    def M(self) -> Term:
        """The mass matrix, or its function. Of a constant one, the system stores the inverse."""
        if (mass := getattr(untimed(self.H), "mass", None)) is not None:
            return mass
        if isinstance(inverse := constant_operators(self)["M"], Inverse):
            return inverse.matrix
        if isinstance(inverse, Masses):
            return jax.tree.map(reciprocal, inverse.inverses)
        if isinstance(inverse, Fourier):
            return Fourier(reciprocal(inverse.symbol))
        assert not isinstance(inverse, Operator)
        matrix, xp = on_host(inverse)
        return reciprocal(inverse) if matrix.ndim == 1 else on_device(xp.linalg.inv(matrix))

    @usual_modes()
    def state(
        self,
        positions: PyTree,
        velocities: PyTree = 0.0,
        t: ArrayLike | None = None,
        *,
        like: PyTree = None,
    ) -> PyTree:
        """The state with these positions and velocities. A scalar stands for all of them.

        Vectors along the last axis give vectors. Any other shapes give a pair (q, p), as do all
        if the positions of one state are given as `like`.
        """
        masses, allows = open_masses(terms_of(self)), functools.partial(fits, self)
        y, shapes = joined(positions, velocities, like, self.J.half, masses, allows)
        return shapes.unpack(_vectorised(self._with_momenta(shapes), "(n)", y, t))

    @usual_modes()
    def positions(self, y: PyTree, *, like: PyTree = None) -> PyTree:
        """q, from states as `energy` takes them."""
        _, y, shapes = with_states(self, y, like, axes_matter=False)
        return shapes.half("y").unpack(jnp.split(real_array(y, "y"), 2, axis=-1)[0])

    @usual_modes()
    def velocities(self, y: PyTree, t: ArrayLike | None = None, *, like: PyTree = None) -> PyTree:
        """q', from states as `energy` takes them. A `Timed` M needs `t`."""
        masses = open_masses(terms_of(self))
        system, y, shapes = with_states(self, y, like, not (masses and masses.are_numbers))
        if t is None and not isinstance(getattr(untimed(self.H), "mass", None), Timed):
            t = 0.0
        half = shapes.half("y")
        return half.unpack(_vectorised(system._velocity, "(k)", real_array(y, "y"), t))

    def _with_momenta(self, shapes: Shapes) -> Callable[[Vector, Time], Vector]:
        """The function from (q, v) to (q, p), as vectors of these shapes."""
        return functools.partial(_with_momenta, on_vectors(self, shapes, "positions")._inertia())

    def _inertia(self) -> Term:
        """What turns velocities into the second half of a state."""
        return self.M

    def _velocity(self, y: Vector, t: Time) -> Vector:
        mechanics = self.mechanics()
        assert mechanics is not None
        return mechanics.velocity(*halves(y), t)


class LagrangianSystem(SecondOrderSystem):
    """One from `PoissonSystem.from_lagrangian`, with state (q, ∂L/∂v)."""

    def __init__(self, of: PoissonSystem):
        vars(self).update(vars(of), has_massless=False)

    @property
    def M(self) -> Term:
        raise AttributeError("A system from a Lagrangian has no `M`. Its masses are ∂²L/∂v².")

    def _with_momenta(self, shapes: Shapes) -> Callable[[Vector, Time], Vector]:
        legendre, half = getattr(untimed(self.H), "function", None), shapes.half("positions")
        momenta = timed_like(untimed(legendre).momenta, legendre)  # type: ignore[attr-defined]

        def convert(both: Vector, t: Time) -> Vector:
            q, v = halves(both)
            return jnp.append(q, value_at(momenta, "L", t, half.unpack(q), half.unpack(v)))

        return convert


def _with_momenta(M: Term, both: Vector, t: Time) -> Vector:
    q, v = halves(both)
    return jnp.concatenate([q, apply(square_at(M, "M", t, q) if callable(M) else M, v)])


def _vectorised(
    function: Callable[[Vector, Time], Array], result: str, y: Array, t: ArrayLike | None
) -> Array:
    if t is None:
        return jnp.vectorize(lambda y: function(y, None), signature=f"(n)->{result}")(y)
    return jnp.vectorize(function, signature=f"(n),()->{result}")(y, real_array(t, "t"))
