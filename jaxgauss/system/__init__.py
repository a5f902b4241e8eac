"""The model that is integrated: y' = (J - R) ∇H + G u."""

from .mechanical import SecondOrderSystem
from .poisson import PoissonSystem
from .terms import Timed, apply_at

__all__ = ["PoissonSystem", "SecondOrderSystem", "Timed", "apply_at"]
