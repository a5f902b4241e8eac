"""Users' functions as pytrees: the numbers that they read become leaves, the rest a key."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from .program import Program, trace


class Pure(eqx.Module):
    """A function that this library wrote.

    It reads only its leaves, so no call has to capture it; and it is valid by construction.
    """


class Captured(eqx.Module):
    """A function as it was when it was traced. It takes arguments of the shapes that it saw.

    Capturing the same function again, or one with other numbers in it, gives a pytree of the
    same structure. So a compiled program is reused, and is never stale.
    """

    constants: list[Array]
    program: Program = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.structure.unflatten(
            self.program.run(self.constants, jax.tree.leaves(arguments))
        )


def capture(function: Callable[..., Any], *examples: Any) -> Captured:
    """`examples` are arrays or `jax.ShapeDtypeStruct`s, in any pytrees."""
    program, constants, result = trace(function, *examples)
    return Captured(constants, program, jax.tree.structure(result))


def shared_axes(tree: Any) -> tuple[Any, ...]:
    """The named axes over which the captured functions in `tree` couple the members of a batch."""
    found = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Captured))
    return tuple({axis for x in found if isinstance(x, Captured) for axis in x.program.axes})
