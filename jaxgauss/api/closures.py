"""Turning what a user's functions close over into array leaves, in one precision."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import real_array
from ..operators.base import MatrixFree, Operator, Vector
from ..operators.convert import Foreign, is_state_function
from ..system import PoissonSystem, SecondOrderSystem, apply_at


class _StateProduct(eqx.Module):
    """A function of the state, with what it closed over turned into arrays of its own."""

    product: Callable[[Vector, Vector], Vector]

    def __call__(self, y: Vector) -> MatrixFree:
        return MatrixFree(lambda v: self.product(y, v))


class _Closed(eqx.Module):
    """A traced function whose only leaves are the arrays that it closed over."""

    arrays: list[Array]
    jaxpr: Any = eqx.field(static=True)

    def __call__(self, *arguments: Array) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, self.arrays, *arguments)[0]


def _closed(function: Callable[..., Array], dtype: Any, *shapes: tuple[int, ...]) -> _Closed:
    examples = [jnp.zeros(shape, dtype) for shape in shapes]
    traced = jax.make_jaxpr(lambda *x: function(*x).astype(dtype))(*examples)
    return _Closed(
        [x if isinstance(x, jax.Array) else jnp.asarray(x) for x in traced.consts], traced.jaxpr
    )


def _hides_values(term: Any) -> bool:
    leaves = jax.tree.leaves(term, is_leaf=lambda x: isinstance(x, MatrixFree | Foreign))
    return isinstance(term, Operator) and not all(map(eqx.is_array, leaves))


def _is_real(x: Any) -> bool:
    return eqx.is_array(x) and jnp.issubdtype(x.dtype, jnp.floating)


def cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if _is_real(x) else x, tree)


def working_dtype(system: PoissonSystem, y0: Array) -> Any:
    """The wider of the precisions of the state and of the system's constant operators."""
    terms = [x for x in (system.J, system.Q, system.R, system.G) if not is_state_function(x)]
    arrays = [x for x in jax.tree.leaves(terms) if _is_real(x)]
    return jnp.result_type(y0, *arrays)


def closed_inputs(inputs: Any, dtype: Any) -> Any:
    if inputs is None:
        return None

    def values(t: Array) -> Array:
        try:
            u = jnp.atleast_1d(real_array(inputs(t), "inputs(t)"))
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "`inputs` must be written with `jax.numpy`, using `jnp.where` in place of `if`. "
                "For measured samples, use `sampled(times, values)`."
            ) from error
        if u.ndim != 1:
            raise ValueError(f"`inputs` must return a number or a 1-D array; got shape {u.shape}.")
        return u

    return _closed(values, dtype, ())


def check_state_size(system: PoissonSystem, size: int) -> None:
    if system.size not in (None, size):
        message = f"`y0` has {size} entries, but the system's state has {system.size}."
        if isinstance(system, SecondOrderSystem):
            message += " Build it with `system.state(positions, velocities)`."
        raise ValueError(message)


@contextlib.contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Add to a type error from a user's function, which would otherwise not say whose it is."""
    try:
        yield
    except TypeError as error:
        error.add_note(
            f"This arose in `{name}(y)`. It must be a function of the state alone, written with "
            "`jax.numpy` and with `jnp.where` in place of `if`, that returns an operator."
        )
        raise


def closed_system(system: PoissonSystem, y0: Vector, inputs: Any) -> PoissonSystem:
    """The system in the precision of `y0`, with every value that it uses as an array leaf."""
    size, dtype = len(y0), y0.dtype
    check_state_size(system, size)
    if inputs is not None and system.G is None:
        raise ValueError(
            "`inputs` was given, but the system has no `G` to apply it through. Give the system "
            "a `G` (`B` for `from_second_order`, `forced` for a chain), or leave `inputs` out."
        )

    def close(term: Any, name: str, columns: int = size) -> Any:
        if is_state_function(term):
            shapes = (size,), (columns,)
            with _blaming(name):
                product = _closed(lambda y, v: apply_at(term, name, y, v), dtype, *shapes)
            return _StateProduct(product)
        if _hides_values(term):
            zero = jnp.zeros(size, dtype)
            return MatrixFree(_closed(lambda v: apply_at(term, name, zero, v), dtype, (columns,)))
        return cast(term, dtype)

    G = None
    if inputs is not None:
        G = close(system.G, "G", jax.eval_shape(lambda: inputs(y0[0])).size)
    return PoissonSystem(close(system.J, "J"), close(system.Q, "Q"), close(system.R, "R"), G)
