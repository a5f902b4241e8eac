"""Factorisations of a step's linearised equations, one shifted matrix for each pole."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Float

from ..dynamics import Dynamics
from ..gauss.tableau import Tableau
from ..operators import banded
from ..operators.base import AnyOperator, SciPyMatrix, apply, materialise, pattern_of
from ..operators.blocks import BlockDiagonal
from ..operators.inverse import Inverse
from ..stacked import Stacked
from ..system import PoissonSystem
from ..system.parts import linear_part
from ..tracing.control import anywhere, select
from ..tracing.dependence import cost
from ..tracing.program import trace
from . import wide
from .anchor import SLACK, Anchor, Prices
from .base import Step, mix
from .inverses import invert, times

MAX_DENSE = 2048
MAX_BANDWIDTH = 128
_MAX_BAND_ENTRIES = 3 * 10**7
_ALWAYS_DENSE = 128
# Room for the factors is set aside even if no step needs them. So the default solver has a lower
# limit than `Direct`, and a lower one still where no linear part hints at stiffness.
MAX_DEFAULT, MAX_UNHINTED = 1024, 256
_ON_HOST, _BANDED = Prices(2, 16), Prices(6, 6)


def _pencil(system: PoissonSystem, ones: Array) -> tuple[AnyOperator, AnyOperator]:
    """T and Q T, both sparse even where Q holds the inverse of a sparse mass matrix."""
    Q = system.Q
    if isinstance(Q, BlockDiagonal) and isinstance(Q.lower, Inverse):
        half = ones[: Q.half]
        return BlockDiagonal(Q.half, half, Q.lower.matrix), BlockDiagonal(Q.half, Q.upper, half)
    return ones, Q


def _ordering(system: PoissonSystem, size: int) -> banded.Ordering | None:
    terms = [*_pencil(system, jnp.ones(size)), system.J, system.R]
    patterns: list[SciPyMatrix] = [pattern_of(term) for term in terms if term is not None]
    if any(pattern is None for pattern in patterns):
        return None
    mass, stiffness, *couplings = patterns
    identity = scipy.sparse.identity(size, format="csr")
    ordering = banded.Ordering.of(identity + mass + sum(x @ stiffness for x in couplings))
    widest = min(MAX_BANDWIDTH, _MAX_BAND_ENTRIES // size, size // 8)
    return ordering if ordering.width <= widest else None


def is_wide(system: PoissonSystem, size: int) -> bool:
    """Whether the system is nonlinear, with a linear part that is best factorised on the host."""
    linear = None if system.is_linear or size <= MAX_UNHINTED else linear_part(system)
    return linear is not None and wide.can_factorise(linear) and _ordering(linear, size) is None


class Factorisation(NamedTuple):
    """`t` is the time at which a Jacobian was frozen."""

    h: Float[Array, ""]
    factors: Array | banded.Factors
    t: Float[Array, ""] | None = None


@dataclasses.dataclass(frozen=True)
class Resolvent:
    """Solves (I - h diag(b) μ ⊗ A) L = r: banded if `ordering` is set, else dense.

    What is too large for either is factorised on the host, which keeps the factors itself. For a
    nonlinear system, a dense A is the Jacobian at one state, and any other is the linear part.
    """

    dynamics: Dynamics
    tableau: Tableau
    ordering: banded.Ordering | None
    is_on_host: bool
    is_exact: bool = True

    @staticmethod
    def exists(system: PoissonSystem, size: int, max_dense: int = MAX_DENSE) -> bool:
        """Whether there is a factorisation that needs no host."""
        if (linear := linear_part(system)) is None:
            return size <= MAX_UNHINTED
        return size <= max_dense or _ordering(linear, size) is not None

    @classmethod
    def of(cls, dynamics: Dynamics, tableau: Tableau) -> "Resolvent":
        system, size = dynamics.system, len(dynamics.weights)
        linear = linear_part(system)
        ordering = None if size <= _ALWAYS_DENSE or linear is None else _ordering(linear, size)
        if system.is_linear:
            return cls(dynamics, tableau, ordering, ordering is None and size > MAX_DENSE)
        is_on_host = is_wide(system, size)
        if linear is not None and (is_on_host or ordering is not None):
            system = linear
        # The weights of a general H change from step to step, and factors must not.
        unweighted = Dynamics(system, dynamics.inputs, jnp.ones_like(dynamics.weights))
        return cls(unweighted, tableau, ordering, is_on_host, is_exact=False)

    @property
    def is_frozen(self) -> bool:
        return not self.dynamics.system.is_linear

    def prices(self) -> Prices:
        if self.is_on_host or self.ordering is not None:
            return _ON_HOST if self.is_on_host else _BANDED
        # In additions. A library inverts about four times as fast as other code runs.
        y, s = self.dynamics.weights, self.tableau.stages
        model, n = cost(*trace(self.dynamics.slope, y, y[0])[:2]), len(y)
        sweep, solve, factors = s * (model + 6 * s * n), 4 * s * n**2, n * model / 2 + s * n**3
        return Prices(1 + solve / sweep, factors / (sweep + solve))

    def _eigensystem(self) -> list[np.ndarray]:
        dtype = jnp.result_type(self.dynamics.weights.dtype, 1j)
        return [x.astype(dtype) for x in self.tableau.eigensystem()]

    def _matrix(self, anchor: Anchor | None) -> Float[Array, "n n"]:
        dynamics, weights = self.dynamics, self.dynamics.weights
        if anchor is None:
            # In weighted coordinates, pivoting does not depend on the units.
            return materialise(
                lambda v: weights * dynamics.coupling(v, dynamics.effort(v / weights)),
                len(weights),
                weights.dtype,
            )
        found = jax.jacfwd(self.dynamics.slope)(anchor.y, anchor.t + anchor.h / 2)
        # A kink may have no second derivative just here.
        return jnp.where(jnp.isfinite(found), found, 0)

    def _factorise(self, h: Array, anchor: Anchor | None = None) -> Array | banded.Factors:
        dynamics, weights = self.dynamics, self.dynamics.weights
        shifts = h * self._eigensystem()[0]
        if self.is_on_host:
            return shifts
        if self.ordering is None:
            matrix = self._matrix(anchor)
            return invert(jnp.eye(len(weights), dtype=h.dtype) - shifts[:, None, None] * matrix)
        mass, stiffness = _pencil(dynamics.system, jnp.ones_like(weights))
        lower, diagonal, upper = self.ordering.tridiagonal(lambda v: apply(mass, v), h.dtype)
        constant = lower, diagonal + self.ordering.padding(), upper
        linear = self.ordering.tridiagonal(
            lambda v: dynamics.coupling(v, apply(stiffness, v)), h.dtype
        )

        def one(shift: Array) -> banded.Factors:
            return banded.factorise(*(a - shift * b for a, b in zip(constant, linear, strict=True)))

        return jax.vmap(one, out_axes=banded.STACKING)(shifts)

    def empty(self) -> Factorisation:
        weights = self.dynamics.weights
        never = jnp.full((), jnp.inf, weights.dtype)
        if self.is_frozen:
            poles = self._eigensystem()[0]
            room = jnp.zeros((len(poles), len(weights), len(weights)), poles.dtype)
            return Factorisation(never, room, never)
        shapes = jax.eval_shape(self._factorise, never)
        return Factorisation(never, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))

    def refresh(self, old: Factorisation, step: Step) -> Factorisation:
        """The factorisation for a step, or the old one if that is within its slack.

        Those of adaptive steps have none, or an anchor, so that a run repeats to the bit.
        """
        anchor, slack = step.anchor, step.slack
        if anchor is None:
            anchor, slack = Anchor.at(step.y, step.t, step.h), slack if self.is_exact else SLACK
        anchor, info = lax.stop_gradient(anchor), jnp.finfo(step.h.dtype)
        # Two thirds of the digits: steps that differ by round-off agree, and one refinement does.
        h = lax.reduce_precision(anchor.h, info.nexp, 2 * info.nmant // 3)
        stale = jnp.abs(h - old.h) > slack * jnp.abs(h)
        stale = stale if old.t is None else stale | (anchor.t != old.t)
        stale &= (step.h != 0) & jnp.isfinite(h)
        h = jnp.where(stale, h, old.h)

        def renewed() -> Factorisation:
            factors = lax.stop_gradient(self._factorise(h, anchor if self.is_frozen else None))
            if old.t is None:
                return Factorisation(h, factors)
            return select(stale, Factorisation(h, factors, anchor.t), old)

        return lax.cond(anywhere(stale), renewed, lambda: old)

    def solve(self, factorisation: Factorisation, rhs: Stacked) -> Stacked:
        """A solution good to a few digits less than round-off; callers refine it.

        Rows that are only the last entries of a state, as momenta are, have zeros for the others.
        """
        _, into, back = self._eigensystem()
        weights, ordering, factors = self.dynamics.weights, self.ordering, factorisation.factors
        if self.is_on_host and not isinstance(factors, banded.Factors):
            return mix(back, wide.solve_shifted(self.dynamics.system, factors, mix(into, rhs))).real
        if others := len(weights) - rhs.shape[1]:
            whole = jnp.concatenate([jnp.zeros((len(rhs), others), rhs.dtype), rhs], axis=1)
            return self.solve(factorisation, whole)[:, others:]
        if not isinstance(factors, banded.Factors):
            return mix(back, times(factors, mix(into, rhs * weights))).real / weights
        assert ordering is not None
        blocked = jax.vmap(ordering.gather)(rhs)
        substitute = jax.vmap(banded.substitute, (banded.STACKING, 0))
        solved = substitute(factors, mix(into, blocked))
        blocked = mix(back, solved).real
        mass = _pencil(self.dynamics.system, jnp.ones_like(weights))[0]
        return jax.vmap(lambda x: apply(mass, ordering.scatter(x)))(blocked)
