"""A system whose functions see the user's shapes, as one whose functions see vectors.

Its parts keep their places, so constant operators stay constant and masses stay masses.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..arrays import number_array, on_device
from ..operators.base import AnyOperator, MatrixFree, Operator, shape_of
from ..operators.blocks import BlockDiagonal, Canonical, OnMomenta
from ..operators.convert import Foreign, as_operator
from ..tracing.capture import Pure
from .constraints import Constraints
from .energies import Friction, Hamiltonian, Loads, MechanicalEnergy, OfHalves
from .forces import Push
from .masses import Masses, is_operator
from .shapes import Shapes, as_tree
from .terms import Timed, timed_like, untimed

Terms = Mapping[str, Any]


def _found(terms: Terms, test: Callable[[object], bool]) -> list:
    return list(filter(test, jax.tree.leaves(dict(terms), is_leaf=test)))


@dataclasses.dataclass(frozen=True)
class _Space:
    """That of the whole state, or of its positions. `label` names it in messages.

    Diagonals `broadcast` unless the model is a built-in one, whose size is fixed.
    """

    shapes: Shapes
    label: str
    broadcasts: bool = False

    def function(self, function: Any, count: int, read: Callable = lambda x: x) -> Any:
        """Its last `count` arguments lie in this space, and `read` takes its result."""
        if function is None or isinstance(function, Pure) or self.shapes.is_flat:
            return function

        def on_vectors(*x: Array) -> object:
            return read(function(*x[:-count], *map(self.shapes.unpack, x[-count:])))

        return timed_like(on_vectors, function)

    def field(self, function: Any, count: int, name: str) -> Any:
        return self.function(function, count, lambda x: self.shapes.pack(x, name))

    def term(self, term: Any, name: str, count: int = 1) -> Any:
        if callable(term):
            return self.function(term, count, lambda x: self._returned(x, name))
        return None if term is None else self.constant(term, name)

    def constant(self, operator: AnyOperator, name: str) -> AnyOperator:
        """An operator that is only a product takes and gives the user's shapes."""
        shapes = self.shapes
        if isinstance(operator, Masses):
            return on_device(shapes.spread(operator.inverses, name))
        rows = (shape_of(operator) or [shapes.size])[0]
        if rows != shapes.size and not isinstance(operator, Operator) and self.broadcasts:
            if name in "MKC" and operator.ndim == 1:
                return on_device(shapes.spread(operator, name))
            if name == "B" and (operator.shape,) == shapes.shapes:
                return operator.ravel()
        if rows != shapes.size:
            raise ValueError(
                f"`{name}` has {rows} rows, but {self.label} has {shapes.size} entries, in "
                f"{shapes}. A matrix acts on all of them at once. For many states, use "
                "`solve_batch`."
            )

        def is_product(x: object) -> bool:
            return isinstance(x, MatrixFree | Foreign)

        def on_vectors(x: Any) -> object:
            if not is_product(x) or x.shape is not None:
                return x
            product = x.function if isinstance(x, MatrixFree) else x.wrapped.mv
            if isinstance(product, Pure):
                return x
            given = (lambda u: u) if name in "GB" else shapes.unpack
            return MatrixFree(lambda v: shapes.pack(product(given(v)), f"{name}.mv(v)"))

        return (
            operator if shapes.is_flat else jax.tree.map(on_vectors, operator, is_leaf=is_product)
        )

    def _returned(self, value: PyTree, name: str) -> AnyOperator:
        """A matrix for the whole vector; or in the user's shapes, a diagonal or columns."""
        shapes, label = self.shapes, f"{name}(...)"
        if is_operator(value):
            return self.constant(as_operator(value, label), name)
        is_whole = shapes.is_array and isinstance(value, list | tuple)
        tree = number_array(value, label) if is_whole else as_tree(value, label)
        if Shapes.of(tree) == shapes:
            return shapes.pack(tree, label)
        if name not in "GB":
            is_matrix = getattr(tree, "shape", None) == (shapes.size, shapes.size)
            return tree if is_matrix else shapes.spread(tree, label)
        if getattr(tree, "ndim", 0) in (1, 2) and len(tree) == shapes.size:
            return tree
        columns = jax.tree.map(lambda x: jnp.moveaxis(jnp.atleast_1d(x), -1, 0), tree)
        count = len(jax.tree.leaves(columns)[0])
        try:
            return shapes.pack(columns, label, (count,)).T
        except ValueError as error:
            raise ValueError(
                f"`{label}` must be like {self.label}, which has {shapes}, with or without a last "
                f"axis for the inputs; or a matrix with {shapes.size} rows. Got {Shapes.of(tree)}."
            ) from error

    def check_grids(self, terms: Terms) -> None:
        """A transposed grid has the right size, and would give a wrong answer."""
        (shape, *others) = self.shapes.shapes
        for part in _found(terms, lambda x: isinstance(x, Operator | Pure) and hasattr(x, "grid")):
            grid = part.grid
            fits = len(shape) == len(grid) and all(
                n in (m, None) for m, n in zip(shape, grid, strict=True)
            )
            if not others and len(shape) > 1 and not fits:
                wanted = str(grid).replace("None", "dimensions")
                raise ValueError(
                    f"For this system {self.label} must have shape {wanted}, or be flattened; got "
                    f"shape {shape}. For many states at once, use `solve_batch`."
                )


def _energy(energy: OfHalves, space: _Space) -> OfHalves:
    if isinstance(energy, Hamiltonian):
        return Hamiltonian(space.function(energy.function, 2))
    assert isinstance(energy, MechanicalEnergy)
    masses = space.term(energy.mass, "M"), space.term(energy.inverse, "M")
    return MechanicalEnergy(*masses, space.term(energy.K, "K"), space.function(energy.V, 1))


def _mechanical(term: Any, name: str, space: _Space) -> Any:
    """A term that `mechanical.py` has built, for these positions. None for any other term."""
    half, part = space.shapes.size, untimed(term)
    if isinstance(part, Canonical):
        return Canonical(half)
    if isinstance(part, BlockDiagonal):
        lower = space.constant(part.lower, "M" if name == "Q" else "C")
        return BlockDiagonal(half, space.term(part.upper, "K"), lower)
    if isinstance(part, OnMomenta):
        return OnMomenta(half, space.constant(part.forces, "B"))
    if isinstance(part, Push):
        function = space.field(part.function, 2, "force(t, q, v)")
        return Push(function, _energy(part.energy, space))
    if isinstance(part, OfHalves):
        new: Callable = _energy(part, space)
    elif isinstance(part, Friction):
        new = Friction(space.term(part.C, "C", 2), _energy(part.energy, space))
    elif isinstance(part, Loads):
        new = Loads(space.term(part.B, "B"))
    else:
        return None
    return Timed(new) if isinstance(term, Timed) else new


def open_masses(terms: Terms) -> Masses | None:
    """The masses, if only a state can say how many there are."""
    places = getattr(terms["Q"], "lower", None), getattr(untimed(terms["H"]), "inverse", None)
    return next((x for x in places if isinstance(x, Masses)), None)


def flat_terms(terms: Terms, shapes: Shapes, name: str) -> dict[str, Any]:
    """J, Q, R, G, H, `force` and `constraints`, for the vector of a state that is called `name`."""
    whole = positions = _Space(shapes, f"`{name}`")
    if isinstance(terms["J"], Canonical):
        is_fixed = bool(_found(terms, lambda x: isinstance(x, Pure))) or shapes.is_flat
        positions = _Space(shapes.half(name), f"q in `{name}`", not is_fixed)
    positions.check_grids(terms)

    def flat(term: Any, key: str) -> Any:
        if positions is not whole and (built := _mechanical(term, key, positions)) is not None:
            return built
        if key == "constraints":
            return term and Constraints(positions.function(term.function, 1))
        if key == "force":
            return whole.field(term, 1, "force(t, y)")
        return whole.function(term, 1) if key == "H" else whole.term(term, key)

    return {key: flat(term, key) for key, term in terms.items()}
