"""What a function's trace shows before any value is known: what depends on what, and the cost."""

import enum
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from .lanewise import REARRANGING
from .program import Operation, Program


class Dependence(enum.IntEnum):
    """How a result varies with an argument. `GENTLE` is by low powers, sines and phases, which
    cannot make a jump or a narrow pulse."""

    NONE = 0
    AFFINE = 1
    GENTLE = 2
    ANY = 3


_LINEAR = REARRANGING | frozenset(
    "add add_any sub neg reduce_sum cumsum complex real imag conj optimization_barrier".split()
)
_HIGHEST_GENTLE_POWER = 4
# An elementary function takes about as long as this many additions.
_ELEMENTARY, _ELEMENTARY_COST = "exp log sin cos tan tanh pow atan2 erf logistic".split(), 20


def _of_result(operation: Operation, operands: list[Dependence]) -> Dependence:
    name, most = operation.name, max(operands, default=Dependence.NONE)
    nonlinear = max(most, Dependence.GENTLE)
    if most == Dependence.NONE or name in _LINEAR:
        return most
    if name == "convert_element_type" and jnp.issubdtype(operation.results[0].dtype, jnp.inexact):
        return most
    if name in ("div", "gather", "dynamic_slice") and max(operands[1:]) == Dependence.NONE:
        return most
    if name == "scatter-add" and operands[1] == Dependence.NONE:
        return most
    if name in ("mul", "dot_general"):
        return most if min(operands) == Dependence.NONE else nonlinear
    if name == "integer_pow" and 0 <= operation.params["y"] <= _HIGHEST_GENTLE_POWER:
        return most if operation.params["y"] <= 1 else nonlinear
    # A real exponential can rise or fall within any time, as in t exp(-t / τ).
    is_phase = most == Dependence.AFFINE and operation.results[0].dtype.kind == "c"
    if name in ("sin", "cos", "square") or (name == "exp" and is_phase):
        return nonlinear
    return Dependence.ANY


def dependence(program: Program, constants: Sequence[Array], argument: int) -> list[Dependence]:
    """That of each output on one argument. Where the trace cannot tell, it is `ANY`."""

    def level(x: object) -> Dependence:
        return x if isinstance(x, Dependence) else Dependence.NONE

    def apply(operation: Operation, operands: list[object], _: object) -> list[Dependence]:
        levels = list(map(level, operands))
        return [_of_result(operation, levels) for _ in operation.results]

    arguments = [Dependence(int(i == argument)) for i in range(len(program.arguments))]
    return list(map(level, program.run(constants, arguments, apply)))


def cost(program: Program, constants: Sequence[Array]) -> int:
    """Roughly, the additions that one evaluation is worth."""
    total = 0

    def apply(operation: Operation, operands: list, _: object) -> list:
        nonlocal total
        # A `while_loop` counts as one pass, and a `cond` as its dearest branch.
        inside = sum(cost(x.program, x.constants) for x in operation.bodies())
        total += inside * operation.params.get("length", 1)
        total += max((cost(x, constants) for x in operation.branches), default=0)
        size = sum(x.size for x in operation.results)
        if operation.name == "dot_general":
            contracted = operation.params["dimension_numbers"][0][0]
            size *= math.prod(operands[0].shape[axis] for axis in contracted)
        if operation.name not in REARRANGING:
            total += size * (_ELEMENTARY_COST if operation.name in _ELEMENTARY else 1)
        return operation.results

    program.run(constants, program.arguments, apply)
    return total
