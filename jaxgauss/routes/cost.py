"""A rough count of the work that it takes to follow a structure's fastest mode."""

from typing import NamedTuple

import jax
import numpy as np

from ..arrays import is_known
from ..operators.entries import diagonal, places
from ..operators.sparse import Sparse
from ..solvers.rational_krylov import Matrices
from ..system import PoissonSystem
from .base import Request

# Products with K for each radian of the fastest mode: a lossless run needs about one.
_WITH_STEPS = 10
# Each of them then applies the inverse of a consistent mass matrix, by this many iterations.
_MASS_ITERATIONS = 40
# In operations on matrix entries: a third of a second, three seconds, and half a minute.
_QUICK, _DEAR, _BEARABLE = 3e8, 3e9, 3e10
# With fewer radians than this, a polynomial basis is not much longer than a rational one.
_STIFF = 300


class Cost(NamedTuple):
    """`radians` is how far the fastest mode turns in the run. The others count operations."""

    radians: float
    stepping: float
    factorising: float

    @classmethod
    def of(cls, matrices: Matrices, mass: np.ndarray, duration: float, driven: bool) -> "Cost":
        """`mass` is the diagonal of M."""
        M, K, C = matrices
        rows, columns = places(K)[:2]
        if not mass.all():
            return cls(np.inf, np.inf, 0)
        # The motion of one coordinate by itself gives a lower bound on the spectral radius.
        rates = np.sqrt(np.abs(diagonal(K) / mass)), 0 if C is None else diagonal(C) / mass
        radians = float(np.max(np.maximum(*rates)) * abs(duration))
        products = _WITH_STEPS if driven or C is not None else 1
        if isinstance(M, Sparse) and len(places(M).rows) > len(mass):
            products *= _MASS_ITERATIONS
        band = float(np.max(np.abs(rows - columns), initial=0))
        return cls(radians, radians * products * len(rows), len(mass) * min(band**2, len(mass)))

    @classmethod
    def known(cls, request: Request, system: PoissonSystem | None = None) -> "Cost | None":
        """That of a linear mechanical `system`, or of the request's, if all values are known."""
        matrices = Matrices.of(request.system if system is None else system)
        if matrices is None or request.duration is None or not matrices.are_stored:
            return None
        if not all(map(is_known, jax.tree.leaves(matrices))):
            return None
        mass = diagonal(matrices.M)
        if not isinstance(matrices.M, Sparse):
            mass = 1 / np.where(mass == 0, np.inf, mass)
        with np.errstate(all="ignore"):
            return cls.of(matrices, mass, request.duration, request.inputs is not None)

    @property
    def favours_a_basis(self) -> bool:
        return self.radians > _STIFF and self.stepping > max(_QUICK, self.factorising)

    @property
    def steps_are_dear(self) -> bool:
        return self.stepping > _DEAR

    @property
    def allows_steps(self) -> bool:
        return self.stepping < _BEARABLE
