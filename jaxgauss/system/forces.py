"""A system's `force`, which the solvers see as one more column of G, with an input of 1."""

import contextlib
from collections.abc import Callable, Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..operators.base import MatrixFree, Vector, as_pytree
from ..tracing.dependence import dependence
from ..tracing.program import trace
from .energies import OfHalves, halves
from .shapes import Shapes
from .terms import Term, Time, Timed, apply_at, untimed

Force = Callable[..., PyTree]


def read_force(force: Force | None, arguments: str) -> Force | None:
    if force is not None and not callable(force):
        raise TypeError(
            f"`force` must be a function of ({arguments}); got {type(force).__name__}. For a "
            f"constant one, write `lambda {arguments}: ...`."
        )
    return force if force is None else as_pytree(untimed(force))  # type: ignore[arg-type]


class Push(eqx.Module):
    """A `force(t, q, v)` as a function of (t, y), with v = ∂H/∂p."""

    on_momenta: ClassVar[bool] = True
    function: Force
    energy: OfHalves

    def __call__(self, t: Array, y: Vector) -> Vector:
        q, p = halves(y)
        value = self.function(t, q, self.energy.gradients(t, q, p)[1])
        value = Shapes.flat(len(q)).pack(value, "force(t, q, v)")
        return jnp.concatenate([jnp.zeros_like(value), value])


@contextlib.contextmanager
def blaming(name: str, advice: str) -> Iterator[None]:
    try:
        yield
    except TypeError as error:
        cause = str(error).strip().splitlines()[0] if str(error).strip() else "it raised"
        raise TypeError(
            f"{name} cannot be traced ({cause}). Write it with `jax.numpy`, using `jnp.where` in "
            f"place of `if`. {advice}"
        ) from error


def reads_time(force: Force, y: Array | jax.ShapeDtypeStruct) -> bool:
    t = jax.ShapeDtypeStruct((), jnp.finfo(y.dtype).dtype)
    arguments = "t, q, v" if isinstance(force, Push) else "t, y"
    with blaming("`force`", f"Its arguments are ({arguments})."):
        program, constants, _ = trace(lambda t, y: force_at(force, t, y), t, y)
    return any(dependence(program, constants, 0))


def force_at(force: Force, t: Time, y: Vector) -> Vector:
    if t is None:
        if reads_time(force, y):
            raise ValueError("`force` depends on the time, so give that as well: `t=...`.")
        t = jnp.zeros((), jnp.finfo(y.dtype).dtype)
    return Shapes.flat(len(y)).pack(force(t, y), "force(t, y)")


class WithForce(eqx.Module):
    """[G, force], as a function of (t, y), or of y alone if neither depends on the time."""

    G: Term | None
    force: Force
    on_momenta: bool = eqx.field(static=True)

    def __call__(self, *place: Array) -> MatrixFree:
        y = place[-1]
        t = place[0] if len(place) > 1 else jnp.zeros((), jnp.finfo(y.dtype).dtype)

        def product(u: Vector) -> Vector:
            pushed = u[-1] * force_at(self.force, t, y)
            return pushed if self.G is None else pushed + apply_at(self.G, "G", y, u[:-1], t)

        return MatrixFree(product)

    def as_term(self, y: jax.ShapeDtypeStruct) -> Term:
        return Timed(self) if reads_time(self.force, y) or isinstance(self.G, Timed) else self
