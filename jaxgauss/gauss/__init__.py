"""The mathematics of Gauss collocation: Padé approximants, tableaux, the Cayley map."""

from .pade import cayley, pade, pade_coefficients, pade_poles, pade_weights
from .tableau import Tableau, tableau

__all__ = [
    "Tableau",
    "cayley",
    "pade",
    "pade_coefficients",
    "pade_poles",
    "pade_weights",
    "tableau",
]
