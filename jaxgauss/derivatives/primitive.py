"""Derivatives of every order and mode, from one tangent map and one adjoint map.

A loop of traced length has no reverse mode, `custom_vjp` has no forward mode, and `scan` drops
a `custom_jvp` rule once it has used it. So F and its derivatives become one primitive, the
multilinear form

    (λ, v₁, ..., v_k) -> λ · DᵏF(a)[v₁, ..., v_k]

with one argument left open. If λ is open, it is the tangent map differentiated k - 1 times
in forward mode. The form is symmetric in the v, so if one of them is open it is the adjoint
map differentiated likewise. Transposing opens another argument; differentiating adds one.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..tracing.internals import without_varying_checks
from ..tracing.modes import usual_modes
from ..tracing.program import axis_of

Arrays = list[Array]
# Positions among the arrays of F's argument; None stands for all of F's results.
Slot = tuple[int, ...] | None


class Rules(NamedTuple):
    """`primal(a)` returns (result, extras without derivatives).

    In `tangent(a, da, varied, depth)` and `adjoint(a, wanted, cotangent, varied, depth)`, all
    of `da`, `wanted`, `varied` and the adjoint's result are like `a`, with None for what is left
    out. `depth` is the order of the whole derivative: above 1, the rule is itself differentiated
    in forward mode. `varied` holds all that is differentiated at any level.
    `guard(a, arrays, failed)` may raise if a derivative of finite inputs is not finite.
    """

    primal: Callable[[Any], tuple[Any, Any]]
    tangent: Callable[[Any, Any, Any, int], Any]
    adjoint: Callable[[Any, Any, Any, Any, int], Any]
    guard: Callable[[Any, Arrays, Array], Arrays]


@dataclasses.dataclass(frozen=True, eq=False)
class _Function:
    """F on flat lists of arrays."""

    rules: Rules
    value: Callable[..., tuple[Any, Any]]
    structure: Any
    static: Any
    argument_shapes: list[Any]
    output_shapes: tuple[Any, Any]
    effects: frozenset

    def argument(self, arrays: Sequence[Any]) -> Any:
        return eqx.combine(self.structure.unflatten(arrays), self.static)

    def part(self, slot: tuple[int, ...], arrays: Sequence[Any]) -> Any:
        chosen = dict(zip(slot, arrays, strict=True))
        return self.structure.unflatten([chosen.get(i) for i in range(len(self.argument_shapes))])

    def shapes(self, slot: Slot) -> list[Any]:
        if slot is None:
            return jax.tree.leaves(self.output_shapes[0])
        return [self.argument_shapes[i] for i in slot]


class _Level(NamedTuple):
    """An enclosing `vmap`: its size, which operands it maps, and its name if F uses that."""

    size: int
    mapped: tuple[bool, ...]
    name: Any


@dataclasses.dataclass(frozen=True)
class _Form:
    """Operands are F's arguments, then the arrays of each filled slot.

    With no slot filled it is F itself, and returns the extras too.

    `levels` lists enclosing `vmap`s, innermost first.
    """

    function: _Function
    filled: tuple[Slot, ...]
    open: Slot
    levels: tuple[_Level, ...] = ()

    def split(self, operands: Sequence[Any]) -> list[list[Any]]:
        """The arguments, then each slot."""
        sizes = [
            len(self.function.argument_shapes),
            *map(len, map(self.function.shapes, self.filled)),
        ]
        remaining = iter(operands)
        return [[next(remaining) for _ in range(size)] for size in sizes]

    def evaluate(self, *operands: Array) -> Arrays:
        function, (arguments, *values) = self.function, self.split(operands)
        if not self.filled:
            return jax.tree.leaves(function.value(*arguments))
        rules, slots = function.rules, list(zip(self.filled, values, strict=True))
        first = self.filled.index(None) if self.open is not None else 0
        slot, given = slots.pop(first)
        moving = tuple(sorted({i for x in (*self.filled, self.open) if x for i in x}))

        def base(arrays: Arrays) -> Arrays:
            a = function.argument(arrays)
            more = function.part(moving, [arrays[i] for i in moving]), len(self.filled)
            if slot is not None:
                return jax.tree.leaves(rules.tangent(a, function.part(slot, given), *more))
            assert self.open is not None
            wanted = function.part(self.open, [arrays[i] for i in self.open])
            cotangent = jax.tree.unflatten(jax.tree.structure(function.output_shapes[0]), given)
            return jax.tree.leaves(rules.adjoint(a, wanted, cotangent, *more))

        for direction in slots:
            base = functools.partial(_directional, base, *direction)
        outputs = base(arguments)
        failed = ~_finite(outputs) & _finite([x for value in values for x in value])
        return rules.guard(function.argument(arguments), outputs, failed)


def _finite(arrays: Arrays) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(x)) for x in arrays]))


def _directional(function: Callable, slot: Any, direction: Arrays, arrays: Arrays) -> Arrays:
    def moved(*chosen: Array) -> Arrays:
        replaced = dict(zip(slot, chosen, strict=True))
        return function([replaced.get(i, x) for i, x in enumerate(arrays)])

    return jax.jvp(moved, [arrays[i] for i in slot], direction)[1]


@usual_modes()
def _evaluate(*operands: Array, form: _Form) -> Arrays:
    mapped = form.evaluate
    for size, flags, name in form.levels:
        axes = tuple(0 if flag else None for flag in flags)
        mapped = jax.vmap(mapped, axes, axis_name=name, axis_size=size)
    return without_varying_checks(lambda: mapped(*operands))


@functools.partial(jax.jit, static_argnames="form")
def _compiled(*operands: Array, form: _Form) -> Arrays:
    return _evaluate(*operands, form=form)


def _abstract(*operands: Any, form: _Form) -> tuple[list[Any], frozenset]:
    function, batch = form.function, tuple(level.size for level in reversed(form.levels))
    shapes = function.shapes(form.open) if form.filled else jax.tree.leaves(function.output_shapes)
    bound = {level.name for level in form.levels} - {None}
    effects = frozenset(x for x in function.effects if not form.filled and axis_of(x) not in bound)
    return [jax.core.ShapedArray(batch + x.shape, x.dtype) for x in shapes], effects


def _bind(
    form: _Form, groups: list[list[Any]], flags: list[list[list[bool]]], **changes: Any
) -> Arrays:
    """Bind with new operands; `flags[level][group]` says which of them are mapped."""
    levels = tuple(
        level._replace(mapped=tuple(flag for group in new for flag in group))
        for level, new in zip(form.levels, flags, strict=True)
    )
    form = dataclasses.replace(form, levels=levels, **changes)
    return _form_p.bind(*(x for group in groups for x in group), form=form)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, form: _Form
) -> tuple[Arrays, Arrays]:
    groups, (moves, *changes) = form.split(primals), form.split(tangents)
    flags = [form.split(level.mapped) for level in form.levels]
    terms = []
    for i, change in enumerate(changes, start=1):
        if not all(isinstance(x, ad.Zero) for x in change):
            change = [ad.instantiate_zeros(x) for x in change]
            terms.append(_bind(form, [*groups[:i], change, *groups[i + 1 :]], flags))
    slot = tuple(i for i, x in enumerate(moves) if not isinstance(x, ad.Zero))
    slot = tuple(i for i in slot if jnp.issubdtype(primals[i].dtype, jnp.inexact))
    if slot:
        extended = [[*level, [level[0][i] for i in slot]] for level in flags]
        operands = [*groups, [moves[i] for i in slot]]
        terms.append(_bind(form, operands, extended, filled=(*form.filled, slot)))
    outputs = _form_p.bind(*primals, form=form)
    sums = [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]
    constant = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs[len(sums) :]]
    return outputs, sums + constant


def _transpose(cotangents: Sequence[Any], *operands: Any, form: _Form) -> list[Any]:
    groups = form.split(operands)
    (i,) = [i for i, group in enumerate(groups) if any(map(ad.is_undefined_primal, group))]
    flags = [form.split(level.mapped) for level in form.levels]
    given = [ad.instantiate_zeros(x) for x in cotangents]
    outputs = _bind(
        form,
        [*groups[:i], *groups[i + 1 :], given],
        [[*level[:i], *level[i + 1 :], [True] * len(given)] for level in flags],
        filled=(*form.filled[: i - 1], *form.filled[i:], form.open),
        open=form.filled[i - 1],
    )
    results: list[list[Any]] = [[None] * len(group) for group in groups]
    for k, output in enumerate(outputs):
        if ad.is_undefined_primal(groups[i][k]):
            shared = [axis for axis, level in enumerate(reversed(flags)) if not level[i][k]]
            results[i][k] = jnp.sum(output, shared)
    return [x for group in results for x in group]


def _batch(
    vmap: Any, operands: Sequence[Array], axes: Sequence[Any], *, form: _Form
) -> tuple[Arrays, list]:
    name = vmap.name if vmap.name in map(axis_of, form.function.effects) else None
    level = _Level(vmap.size, tuple(axis is not None for axis in axes), name)
    if name is None and not any(level.mapped):
        outputs = _form_p.bind(*operands, form=form)
        return outputs, [None] * len(outputs)
    pairs = zip(operands, axes, strict=True)
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    outputs = _form_p.bind(*moved, form=dataclasses.replace(form, levels=(*form.levels, level)))
    return outputs, [0] * len(outputs)


_form_p = Primitive("jaxgauss_solve")
_form_p.multiple_results = True
_form_p.def_impl(_compiled)
_form_p.def_effectful_abstract_eval(_abstract)
mlir.register_lowering(_form_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_form_p] = _jvp
ad.primitive_transposes[_form_p] = _transpose
batching.fancy_primitive_batchers[_form_p] = _batch


def differentiable(rules: Rules, argument: Any) -> tuple[Any, Any]:
    """`rules.primal(argument)`, open to every transformation of JAX."""
    dynamic, static = eqx.partition(argument, eqx.is_array)
    arrays, structure = jax.tree.flatten(dynamic)

    # The trace is cached, so binding, batching and lowering share one.
    @jax.jit
    def value(*arrays: Array) -> tuple[Any, Any]:
        return rules.primal(eqx.combine(jax.tree.unflatten(structure, arrays), static))

    traced, outputs = jax.make_jaxpr(value, return_shape=True)(*arrays)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays]
    function = _Function(
        rules, value, structure, static, shapes, outputs, frozenset(traced.effects)
    )
    leaves = _form_p.bind(*arrays, form=_Form(function, (), None))
    return jax.tree.unflatten(jax.tree.structure(outputs), leaves)
