"""Ready-made systems. Each is differentiable in its physical parameters."""

from .arms import double_pendulum
from .chain import mass_spring_chain
from .dispersive import korteweg_de_vries, nonlinear_schroedinger
from .fput import fput_chain
from .gravitation import n_body
from .ladder import rlc_ladder
from .oscillator import duffing
from .quantum import schroedinger
from .rigid import rigid_body
from .spins import heisenberg_chain
from .swing import pendulum, pendulum_angle, pendulum_state, pendulum_velocity
from .wave import wave_2d

__all__ = [
    "double_pendulum",
    "duffing",
    "fput_chain",
    "heisenberg_chain",
    "korteweg_de_vries",
    "mass_spring_chain",
    "n_body",
    "nonlinear_schroedinger",
    "pendulum",
    "pendulum_angle",
    "pendulum_state",
    "pendulum_velocity",
    "rigid_body",
    "rlc_ladder",
    "schroedinger",
    "wave_2d",
]
