"""Ready-made systems. Each is differentiable in its physical parameters."""

from .chain import mass_spring_chain
from .rigid import rigid_body

__all__ = ["mass_spring_chain", "rigid_body"]
