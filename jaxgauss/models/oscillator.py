"""The Duffing oscillator."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..system import SecondOrderSystem
from ..tracing.capture import Pure
from .parameters import not_negative
from .scalars import finite, single


class _Quartic(Pure):
    linear: Float[Array, ""]
    cubic: Float[Array, ""]

    def __call__(self, q: Float[Array, "1"]) -> Float[Array, ""]:
        square = q[0] ** 2
        return square * (self.linear / 2 + self.cubic / 4 * square)


def duffing(linear: Any, cubic: Any, damping: Any = None) -> SecondOrderSystem:
    """q'' + δ q' + α q + β q³ = u, with the state (q, q').

    Args:
        linear: α. If it is negative and β is positive, there are two wells.
        cubic: β: positive for a spring that hardens, and negative for one that softens.
        damping: The viscous friction δ.
    """
    linear, cubic = single(linear, "linear"), single(cubic, "cubic")
    requirements, C = [finite(linear, "linear"), finite(cubic, "cubic")], None
    if damping is not None:
        C = single(damping, "damping", (1,))
        requirements.append(not_negative(C, "damping"))
    one, V = np.ones(1, np.result_type(linear.dtype, cubic.dtype)), _Quartic(linear, cubic)
    return SecondOrderSystem(one, None, C, one, V=V, requirements=tuple(requirements))
