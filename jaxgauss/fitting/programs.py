"""The two compiled programs. A fit runs one of them, and each also gives the predictions."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..api.arguments import Options, check_output_size
from ..api.closures import check_state_size, closed
from ..api.compiled import compiled
from ..api.outcome import Verdict
from ..api.pipeline import solve_one
from ..arrays import nonzero, probe, real_array
from ..system import PoissonSystem
from .inputs import inputs_of
from .loss import Loss
from .parameters import Layout

# The search wastes at most one piece on each horizon, and pays for starting each of the others.
_SHORTEST_PIECE, _MOST_PIECES = 32, 32
# Traced inside the programs, and NumPy's outside them.
Either = Any


class Model(eqx.Module):
    """What stays the same throughout a fit. `start` is `y0`, if that is a function."""

    build: Callable[[Any], PoissonSystem]
    observe: Callable[[Any, Array], Any] | None
    start: Callable[[Any], Any] | None
    options: Options
    layout: Layout = eqx.field(static=True)
    measurement: tuple[int, ...] = eqx.field(static=True)
    estimate_y0: bool = eqx.field(static=True)


class Candidate(NamedTuple):
    """A solve is skipped if the system's fastest rate is above `rate_limit`.

    Segments that are `tied` start from the function `y0`, and the others from the array.
    """

    values: Float[Either, " parameters"]
    y0: Float[Either, "segments n"]
    ts: Float[Either, "segments times"]
    experiment: Int[Either, " segments"]
    tied: Bool[Either, " segments"]
    rate_limit: Float[Either, ""]
    rtol: Float[Either, ""] | None


class Outcome(NamedTuple):
    """`end` is each segment's last state, and `reach` the largest size of each of its entries."""

    predicted: Float[Either, "segments times channels"]
    y0: Float[Either, "segments n"]
    rate: Float[Either, " segments"]
    verdict: Verdict
    end: Any = None
    reach: Any = None


def _fastest_rate(system: PoissonSystem, y: Array) -> Array:
    """A rough spectral radius of the vector field's Jacobian, by power iteration."""

    def iterate(v: Array, _: None) -> tuple[Array, Array]:
        image = lax.stop_gradient(jax.jvp(system.vector_field, (y,), (v,))[1].astype(y.dtype))
        growth = jnp.max(jnp.abs(image))
        return image / nonzero(growth), growth

    # An even count cancels the units of positions against those of momenta.
    growths = lax.scan(iterate, probe(len(y), 3, y.dtype), length=12)[1][4:]
    return jnp.nan_to_num(jnp.exp(jnp.mean(jnp.log(growths))))


def _build(model: Model, params: Any, size: int) -> PoissonSystem:
    system = model.build(params)
    if not isinstance(system, PoissonSystem):
        raise TypeError(f"`model` must return a `PoissonSystem`; got {type(system).__name__}.")
    check_state_size(system, size)
    return system


def _measure(model: Model, params: Any, y: Array) -> Array:
    value = y if model.observe is None else real_array(model.observe(params, y), "observe(...)")
    if [k for k in value.shape if k != 1] != [k for k in model.measurement if k != 1]:
        source = "the state has" if model.observe is None else "`observe` returns"
        raise ValueError(
            f"Each row of `observed` has shape {model.measurement}, but {source} shape "
            f"{value.shape}. `observe(params, y)` must give what was measured at one time."
        )
    return value.ravel()


def _own_unknowns(model: Model, candidate: Candidate, index: Array) -> Float[Array, " own"]:
    """What one segment depends on: the parameters, then its y0 if that is estimated."""
    return (
        jnp.append(candidate.values, candidate.y0[index]) if model.estimate_y0 else candidate.values
    )


def _run(model: Model, candidate: Candidate, index: Array, own: Array, solve: Callable) -> Outcome:
    params, ts = model.layout.tree(own), candidate.ts[index]
    y0 = own[len(candidate.values) :] if model.estimate_y0 else candidate.y0[index]
    if model.start is not None:
        starts = real_array(model.start(params), "y0").astype(y0.dtype)
        start = starts if starts.ndim == 1 else starts[candidate.experiment[index]]
        y0 = jnp.where(candidate.tied[index], start, y0)
    system = _build(model, params, len(y0))
    _measure(model, params, y0)  # Refuses a wrong shape before the solve is traced.
    rate = _fastest_rate(system, y0)
    options = dataclasses.replace(
        model.options,
        ts=jnp.where(rate > candidate.rate_limit, ts[0], ts),
        rtol=candidate.rtol,
        inputs=inputs_of(model.options.inputs, candidate.experiment[index]),
    )
    ys, verdict = solve(system, y0, options)
    predicted = jax.vmap(lambda y: _measure(model, params, y))(ys)
    return Outcome(predicted, y0, rate, verdict, ys[-1], jnp.max(jnp.abs(ys), axis=0))


def _solve_whole(system: PoissonSystem, y0: Array, options: Options) -> tuple[Array, Verdict]:
    solution, verdict = solve_one(*closed(system, y0, options))
    return solution.ys.astype(y0.dtype), Verdict(verdict.code, verdict.messages)


def _solve_in_pieces(system: PoissonSystem, y0: Array, options: Options) -> tuple[Array, Verdict]:
    """Skips the pieces past the horizon, where steps of no length would be most of the cost."""
    ts = options.ts
    gaps = min(len(ts), max(_SHORTEST_PIECE, -(-len(ts) // _MOST_PIECES)))
    rows = np.arange(0, max(len(ts) - 1, 1), gaps)[:, None] + np.arange(gaps + 1)
    messages: list[str] = []

    def solve(y: Array, times: Array) -> tuple[Array, Array]:
        ys, verdict = _solve_whole(system, y, dataclasses.replace(options, ts=times))
        messages[:] = verdict.messages
        return ys[1:], verdict.code.astype(jnp.int32)

    def skip(y: Array, times: Array) -> tuple[Array, Array]:
        return jnp.broadcast_to(y, (gaps, len(y))), jnp.int32(0)

    def piece(y: Array, own_rows: Array) -> tuple[Array, tuple[Array, Array]]:
        times = ts[jnp.minimum(own_rows, len(ts) - 1)]
        # The first piece always runs, to check the model.
        ys, code = lax.cond((own_rows[0] == 0) | (times[0] != times[-1]), solve, skip, y, times)
        return ys[-1], (ys, code)

    ys, codes = lax.scan(piece, y0, jnp.asarray(rows))[1]
    ys = jnp.concatenate([y0[None], ys.reshape(-1, len(y0))[: len(ts) - 1]])
    return ys, Verdict(codes[jnp.argmax(codes > 0)], tuple(messages))


def _each_segment(function: Callable[[Array], Any], candidate: Candidate) -> Any:
    check_output_size((*candidate.ts.shape, candidate.y0.shape[1]), candidate.y0.dtype)
    return lax.map(function, jnp.arange(len(candidate.y0)))


@compiled
def with_tangents(
    model: Model, candidate: Candidate, directions: Float[Array, "k own"]
) -> tuple[Outcome, Float[Array, "segments k times channels"]]:
    """The derivatives of each segment's predictions along `directions`."""

    def segment(index: Array) -> tuple[Outcome, Array]:
        def predict(own: Array) -> tuple[Array, Outcome]:
            outcome = _run(model, candidate, index, own, _solve_in_pieces)
            return outcome.predicted, outcome

        own = _own_unknowns(model, candidate, index)
        tangents, outcome = jax.vmap(
            lambda direction: jax.jvp(predict, (own,), (direction,), has_aux=True)[1:]
        )(directions)
        return jax.tree.map(lambda x: x[0], outcome), tangents

    return _each_segment(segment, candidate)


@compiled
def with_gradient(
    model: Model,
    candidate: Candidate,
    target: Float[Array, "segments times channels"],
    weights: Float[Array, "segments times channels"],
    loss: Loss,
) -> tuple[Outcome, Float[Array, "segments own"]]:
    """Each segment's gradient of half the loss of the errors weights · (predicted - target)."""

    def segment(index: Array) -> tuple[Outcome, Array]:
        def weighted_errors(own: Array) -> tuple[Array, Outcome]:
            outcome = _run(model, candidate, index, own, _solve_whole)
            errors = jnp.where(weights[index] > 0, outcome.predicted - target[index], 0)
            return weights[index] * errors, outcome

        own = _own_unknowns(model, candidate, index)
        errors, pull_back, outcome = jax.vjp(weighted_errors, own, has_aux=True)
        return outcome, pull_back(loss.influence(errors))[0]

    return _each_segment(segment, candidate)
