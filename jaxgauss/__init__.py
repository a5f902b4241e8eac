"""Differentiable, energy-preserving integrators for y' = (J - R) ∇H + G u."""

from . import compatibility, gauss, models
from .api.batch import solve_batch
from .api.single_step import Iterates, StepInfo, iterates, step
from .api.solution import Solution
from .api.solve import solve
from .events.event import Event
from .fitting.fit import fit
from .fitting.result import Fit
from .operators.base import MatrixFree
from .operators.combination import LinearCombination
from .operators.fourier import Fourier
from .signals import sampled
from .solvers.cayley import FixedPoint
from .solvers.direct import Direct
from .solvers.newton import Newton
from .solvers.picard import Picard
from .solvers.qlanczos import QLanczos
from .solvers.rational_krylov import RationalKrylov
from .solvers.secant import BFGS, Broyden
from .status import SolveError, Status
from .system import PoissonSystem, SecondOrderSystem, Timed

compatibility.restore_old_paths()

__version__ = "0.1.0"

__all__ = [
    "BFGS",
    "Broyden",
    "Direct",
    "Event",
    "Fit",
    "FixedPoint",
    "Fourier",
    "Iterates",
    "LinearCombination",
    "MatrixFree",
    "Newton",
    "Picard",
    "PoissonSystem",
    "QLanczos",
    "RationalKrylov",
    "SecondOrderSystem",
    "Solution",
    "SolveError",
    "Status",
    "StepInfo",
    "Timed",
    "fit",
    "gauss",
    "iterates",
    "models",
    "sampled",
    "solve",
    "solve_batch",
    "step",
]
