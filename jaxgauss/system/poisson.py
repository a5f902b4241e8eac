"""`PoissonSystem`: the one model that everything here integrates."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..arrays import number_array, on_device, on_host, real_array
from ..operators.base import AnyOperator, Operator, Vector, apply, as_pytree, dot
from ..operators.blocks import BlockDiagonal, Canonical, OnMomenta
from ..operators.complex import Complex
from ..operators.convert import as_operator, is_state_function
from ..operators.fourier import Fourier
from ..operators.inverse import Inverse, reciprocal
from ..status import Requirement
from ..tracing.modes import usual_modes
from .energies import Hamiltonian, MechanicalEnergy, OfHalves, halves, square_at
from .mechanical import hamiltonian_terms, second_order_terms
from .mechanics import Mechanics, acts_on_momenta
from .terms import (
    Controlled,
    Energy,
    OperatorLike,
    Term,
    TermLike,
    Time,
    Timed,
    apply_at,
    as_scalar,
    as_term,
    common_size,
    operator_at,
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

    Args:
        J: The skew-symmetric structure: an operator, or a function of the state.
        Q: The symmetric energy matrix: a constant operator. Without `H` it must be positive
            (semi)definite.
        R: The symmetric, positive semidefinite damping, or a function of the state.
        G: The n × m input matrix, or a function of the state.
        H: A function y -> energy written in JAX. Beside `Q` it is the rest of the energy, and the
            default solver can then step over the stiffness of `Q`.
        requirements: For the built-in models, which pass on the checks of their parameters.
    """

    J: Any
    Q: Any
    R: Any
    G: Any
    requirements: tuple[Requirement, ...]
    H: Any = None

    def __init__(
        self,
        J: TermLike,
        Q: OperatorLike | None = None,
        R: TermLike | None = None,
        G: TermLike | None = None,
        *,
        H: Energy | None = None,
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
        self.requirements = requirements
        _ = self.size  # Raises if the shapes disagree.

    def __setstate__(self, state: dict[str, object]) -> None:
        """A system that was pickled without a field gets its default."""
        vars(self).update(
            {name: getattr(type(self), name, None) for name in self.__dataclass_fields__} | state
        )

    @property
    def size(self) -> int | None:
        """The length of a state, or None if no operator has a known shape."""
        return common_size({"J": self.J, "Q": self.Q, "R": self.R, "G": self.G}, "G")

    @property
    def is_linear(self) -> bool:
        """Whether the energy is quadratic, and no operator depends on the state or the time."""
        return self.H is None and not any(map(is_state_function, (self.J, self.R, self.G)))

    def mechanics(self) -> Mechanics | None:
        """The system as masses and forces, or None if its state is not positions and momenta."""
        energy, R, G = untimed(self.H) if self.Q is None else None, self.R, self.G
        if isinstance(self.Q, BlockDiagonal) and self.H is None:
            energy = MechanicalEnergy(None, self.Q.lower, self.Q.upper, None)
        is_mechanical = isinstance(self.J, Canonical) and acts_on_momenta(R) and acts_on_momenta(G)
        return Mechanics(energy, R, G) if is_mechanical and isinstance(energy, OfHalves) else None

    @usual_modes()
    def energy(
        self, y: Inexact[ArrayLike, "*batch n"], t: ArrayLike | None = None
    ) -> Float[Array, "*batch"]:
        """H, for one state or for states along the last axis. A `Timed` H needs their times."""
        return _vectorised(lambda y, t: energy_at(self, y, t), "()", y, t)

    @usual_modes()
    def output(
        self, y: Inexact[ArrayLike, "*batch n"], t: ArrayLike | None = None
    ) -> Inexact[Array, "*batch m"]:
        """Gᵀ∇H, whose product with the input u is the power supplied. For forces, velocities."""
        if self.G is None:
            raise ValueError("The system has no `G` (or `B`), so it has no output.")
        return _vectorised(lambda y, t: _output(self, y, t), "(m)", y, t)

    @usual_modes()
    def vector_field(
        self, y: Inexact[ArrayLike, " n"], u: ArrayLike | None = None, t: ArrayLike | None = None
    ) -> Vector:
        """y' at the state `y` with the input `u`, which defaults to zero."""
        y, t = number_array(y, "y"), None if t is None else real_array(t, "t")
        u = None if u is None else jnp.atleast_1d(number_array(u, "u"))
        return slope_at(self, y, effort_at(self, y, t), u, t)

    @staticmethod
    def from_second_order(
        M: TermLike,
        K: OperatorLike | None = None,
        C: TermLike | None = None,
        B: OperatorLike | None = None,
        *,
        V: Energy | None = None,
    ) -> "SecondOrderSystem":
        """A mechanical system with the energy ½ vᵀMv + ½ qᵀKq + V(q), and the state (q, p = M v).

        With constant matrices and no `V` it is M q'' + C q' + K q = B u.

        Args:
            M: The mass matrix: an operator, or a function of q. A sparse M stays sparse.
            K: The stiffness matrix: a constant operator.
            C: The damping matrix: an operator, or a function of (q, v).
            B: The loads. A 1-D `B` is the pattern of a single input, or a diagonal if there is
                one input for each q.
            V: A function q -> potential energy.
        """
        return SecondOrderSystem(M, K, C, B, V=V)

    @staticmethod
    def from_hamiltonian(
        H: Energy, C: TermLike | None = None, B: OperatorLike | None = None
    ) -> "PoissonSystem":
        """q' = ∂H/∂p and p' = -∂H/∂q - C q' + B u, for `H(q, p)`. The state is q, then p.

        `C` and `B` are as in `from_second_order`.
        """
        return PoissonSystem(**hamiltonian_terms(H, C, B))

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
        B: OperatorLike | None = None,
        *,
        V: Energy | None = None,
        requirements: tuple[Requirement, ...] = (),
    ):
        terms, on_masses, self.has_massless = second_order_terms(V, M=M, K=K, C=C, B=B)
        super().__init__(**terms, requirements=requirements + on_masses)

    @property
    def M(self) -> Term:
        """The mass matrix, or its function. Of a constant one, the system stores the inverse."""
        if (mass := getattr(untimed(self.H), "mass", None)) is not None:
            return mass
        if isinstance(inverse := constant_operators(self)["M"], Inverse):
            return inverse.matrix
        if isinstance(inverse, Fourier):
            return Fourier(reciprocal(inverse.symbol))
        assert not isinstance(inverse, Operator)
        matrix, xp = on_host(inverse)
        return reciprocal(inverse) if matrix.ndim == 1 else on_device(xp.linalg.inv(matrix))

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

        def one(both: Vector, t: Time) -> Vector:
            q, v = halves(both)
            return jnp.concatenate([q, apply(square_at(M, "M", t, q) if callable(M) else M, v)])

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
        mechanics = self.mechanics()
        assert mechanics is not None
        if t is None and not isinstance(getattr(mechanics.energy, "mass", None), Timed):
            t = 0.0
        return _vectorised(
            lambda y, t: mechanics.velocity(*halves(y), t), "(k)", self._states(y), t
        )

    def _states(self, y: ArrayLike) -> Array:
        y = real_array(y, "y")
        if not y.ndim or y.shape[-1] != (self.size or y.shape[-1] // 2 * 2):
            count = self.size or "an even number of"
            raise ValueError(f"`y` must have {count} entries on its last axis; got {y.shape}.")
        return y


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
    if Q is None or callable(system.J):
        return None
    return system._with(Q=Q, R=None if callable(system.R) else system.R, G=None, H=None)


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
    if isinstance(energy := untimed(system.H), Hamiltonian) and system.Q is None:
        value, gradients = jax.value_and_grad(energy.at, (1, 2))(t, *halves(y))
        return value, jnp.concatenate(gradients)
    return energy_at(system, y, t), effort_at(system, y, t)


def slope_at(
    system: PoissonSystem, y: Vector, effort: Vector, u: Array | None, t: Time = None
) -> Vector:
    """(J - R) e + G u, with the operators taken at `y`."""
    if u is not None and isinstance(system.J, Controlled):
        slope, u = system.J.times(u, effort), None
    else:
        slope = apply_at(system.J, "J", y, effort, t)
    if system.R is not None:
        slope = slope - apply_at(system.R, "R", y, effort, t)
    if u is None:
        return slope
    if system.G is None:
        raise ValueError("An input `u` was given, but the system has no `G` to apply it.")
    return slope + apply_at(system.G, "G", y, u, t)


def _output(system: PoissonSystem, y: Vector, t: Time) -> Array:
    G, effort = operator_at(system.G, "G", t, y), effort_at(system, y, t)
    if isinstance(G, OnMomenta):
        G, effort = G.forces, effort[len(y) // 2 :]
    if G.shape is None:
        raise ValueError("`output` needs to know the number of inputs. Give `G` as a matrix.")
    # A 1-D G is taken as the column of a single input.
    u = jnp.zeros(G.shape[1] if len(G.shape) == 2 else 1, effort.dtype)
    force, pull_back = jax.vjp(lambda u: apply(G, u), u)
    if jnp.iscomplexobj(force) and not jnp.iscomplexobj(y):
        return _output(system, y + 0j, t)
    return pull_back(effort.conj().astype(force.dtype))[0].conj()


def _vectorised(
    function: Callable[[Vector, Time], Array], result: str, y: ArrayLike, t: ArrayLike | None
) -> Array:
    y = number_array(y, "y")
    if t is None:
        return jnp.vectorize(lambda y: function(y, None), signature=f"(n)->{result}")(y)
    return jnp.vectorize(function, signature=f"(n),()->{result}")(y, real_array(t, "t"))
