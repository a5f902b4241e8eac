"""Ready-made systems. Each is differentiable in its physical parameters."""

from .chain import mass_spring_chain
from .rigid import rigid_body
from .swing import pendulum, pendulum_angle, pendulum_state, pendulum_velocity

__all__ = [
    "mass_spring_chain",
    "pendulum",
    "pendulum_angle",
    "pendulum_state",
    "pendulum_velocity",
    "rigid_body",
]
