"""Ready-made systems. Each is differentiable in its physical parameters."""

from .chain import mass_spring_chain
from .ladder import rlc_ladder
from .rigid import rigid_body
from .spins import heisenberg_chain
from .swing import pendulum, pendulum_angle, pendulum_state, pendulum_velocity
from .wave import wave_2d

__all__ = [
    "heisenberg_chain",
    "mass_spring_chain",
    "pendulum",
    "pendulum_angle",
    "pendulum_state",
    "pendulum_velocity",
    "rigid_body",
    "rlc_ladder",
    "wave_2d",
]
