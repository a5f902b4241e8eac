"""A structure's sparse matrices on the host, with the one factorisation that a solve needs."""

import dataclasses
import functools
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float

from ...solvers.superlu import factor_bytes, factorise_symmetric
from ...status import Status

# Sets of vectors lie in rows, so that each is contiguous.
Rows: TypeAlias = Float[np.ndarray, "k N"]

# The pole lies this many radians per run from zero: near the slowest motion that a run can show.
_POLE_RADIANS = 8
# Scaled by its diagonal, a mass matrix takes a few dozen iterations at any mesh size.
_MASS_ITERATIONS, _MASS_RTOL = 2000, 1e-15


class Refusal(Exception):
    """Ends the work on the host with a status."""

    def __init__(self, status: Status):
        self.status = status


def times(matrix: Any, rows: Rows) -> Rows:
    return (matrix @ rows.T).T


def pole_for(M: Any, K: Any, duration: float, eps: float) -> float:
    """A power of 4, so that runs of about the same length share a factorisation."""
    typical = np.sqrt(K.diagonal().sum() / M.diagonal().sum()) if M.nnz else 0
    # A free body's shifted matrix is singular but for the pole, which must therefore stand well
    # clear of the rounding `eps` of the stiffest entries.
    wanted = max(_POLE_RADIANS / (duration or 1), eps ** (1 / 3) * typical)
    return float(4 ** np.round(np.log2(wanted) / 2))


@dataclasses.dataclass(frozen=True)
class Structure:
    """M q'' + C q' + K q = f, and the factors of `shifted` = K + pole · C + pole² · M."""

    M: Any
    K: Any
    C: Any
    pole: float
    shifted: Any
    factors: Any

    @classmethod
    def of(cls, M: Any, K: Any, C: Any, pole: float) -> "Structure":
        shifted = K + pole * C + pole**2 * M
        try:
            factors = factorise_symmetric(shifted)
        except RuntimeError as error:
            raise Refusal(Status.UNDETERMINED) from error
        # By Sylvester's law of inertia. A basis could miss a mode of negative stiffness.
        if not np.all(factors.U.diagonal() > 0):
            raise Refusal(Status.INDEFINITE if M.diagonal().all() else Status.UNDETERMINED)
        return cls(M, K, C, pole, shifted, factors)

    @property
    def nbytes(self) -> int:
        # SciPy keeps a second copy of the factors once their pivots have been read.
        return 2 * factor_bytes(self.factors, float)

    @functools.cached_property
    def massless(self) -> np.ndarray:
        return np.flatnonzero(self.M.diagonal() == 0)

    @functools.cached_property
    def _among_massless(self) -> tuple[Any, Any]:
        rows = self.shifted[self.massless]
        return rows, factorise_symmetric(rows[:, self.massless])

    def deflections(self, forces: Rows) -> Rows:
        return self.factors.solve(forces.T).T

    def massless_part(self, vectors: Rows) -> Rows:
        """How far the coordinates with no mass are from where the others would hold them."""
        part = np.zeros_like(vectors)
        if len(self.massless) and len(vectors):
            rows, factors = self._among_massless
            part[:, self.massless] = factors.solve(rows @ vectors.T).T
        return part

    def velocity(self, momentum: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
        """M⁻¹ p, with zero where there is no mass."""
        mass, size = self.M.diagonal(), np.max(np.abs(momentum)) or 1
        scaling = scipy.sparse.diags_array(1 / np.where(mass > 0, mass, np.inf))
        velocity, failed = scipy.sparse.linalg.cg(
            self.M,
            (mass > 0) * momentum / size,
            rtol=_MASS_RTOL,
            maxiter=_MASS_ITERATIONS,
            M=scaling,
        )
        if failed:
            raise Refusal(Status.UNDETERMINED)
        return size * velocity
