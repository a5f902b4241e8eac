"""Inputs from samples."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .arrays import real_array
from .status import Requirement, require

_KINDS = "hold", "linear", "cubic"


class Signal(eqx.Module):
    """A piecewise polynomial function of time, from `sampled`.

    `coefficients[k, i]` multiplies the k-th power of the fraction of interval i that has
    passed. Steps end at the `breakpoints` of any input that has that attribute.
    """

    breakpoints: Float[Array, " samples"]
    coefficients: Float[Array, "powers samples *m"]
    requirements: tuple[Requirement, ...]

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        times, t = self.breakpoints, jnp.asarray(t)
        i = jnp.maximum(jnp.searchsorted(times, t, side="right") - 1, 0)
        width = jnp.append(jnp.diff(times), jnp.inf)[i]
        fraction = jnp.where((t < times[0]) | (t >= times[-1]), 0, t - times[i]) / width
        fraction = fraction.reshape(t.shape + (1,) * (self.coefficients.ndim - 2))
        value = self.coefficients[-1, i]
        for power in reversed(range(len(self.coefficients) - 1)):
            value = value * fraction + self.coefficients[power, i]
        return value


def _spline_slopes(widths: Array, chords: Array) -> Array:
    """The slopes at the knots of the cubic spline with not-a-knot ends."""
    h = widths[:, None]
    inner = 3 * (h[1:] * chords[:-1] + h[:-1] * chords[1:])

    def end(near: int, far: int) -> Array:
        total = h[near] + h[far]
        return (
            ((h[near] + 2 * total) * h[far] * chords[near] + h[near] ** 2 * chords[far]) / total
        )[None]

    zero, spans = jnp.zeros_like(widths[:1]), widths[:-1] + widths[1:]
    return lax.linalg.tridiagonal_solve(
        jnp.concatenate([zero, widths[1:], spans[-1:]]),
        jnp.concatenate([widths[1:2], 2 * spans, widths[-2:-1]]),
        jnp.concatenate([spans[:1], widths[:-1], zero]),
        jnp.concatenate([end(0, 1), inner, end(-1, -2)]),
    )


def sampled(times: Any, values: Any, kind: Literal["hold", "linear", "cubic"] = "linear") -> Signal:
    """An input u(t) from samples, for `solve(..., inputs=...)`.

    Steps end at the sample times, so kinks and jumps cost no accuracy. Outside the samples
    the nearest value holds. The signal is differentiable in `values`.

    Args:
        times: Strictly increasing sample times.
        values: One number, or one row of inputs, for each time.
        kind: "hold" keeps each value until the next sample, "linear" joins samples by
            lines, and "cubic" by a not-a-knot spline.
    """
    times, values = real_array(times, "times"), real_array(values, "values")
    if kind not in _KINDS:
        raise ValueError(f"`kind` must be one of {_KINDS}; got {kind!r}.")
    fewest = {"hold": 1, "linear": 2, "cubic": 4}[kind]
    if times.ndim != 1 or values.ndim > 2 or values.shape[:1] != times.shape or len(times) < fewest:
        raise ValueError(
            f"A {kind} signal needs 1-D `times` with at least {fewest} samples, and `values` with "
            f"one row for each; got shapes {times.shape} and {values.shape}."
        )
    dtype = jnp.result_type(times, values)
    widths, rows = jnp.diff(times).astype(dtype), values.reshape(len(times), -1).astype(dtype)
    requirements = (
        require(
            jnp.all(widths > 0) & jnp.isfinite(times),
            "`times` must be finite and strictly increasing.",
        ),
        require(jnp.isfinite(values), "`values` contains NaN or infinity. Leave such samples out."),
    )
    rises, higher = jnp.diff(rows, axis=0), []
    if kind == "linear":
        higher = [rises]
    elif kind == "cubic":
        slopes = _spline_slopes(widths, rises / widths[:, None])
        left, right = slopes[:-1] * widths[:, None], slopes[1:] * widths[:, None]
        higher = [left, 3 * rises - 2 * left - right, left + right - 2 * rises]
    coefficients = jnp.stack([rows, *(jnp.pad(x, [(0, 1), (0, 0)]) for x in higher)])
    return Signal(times, coefficients.reshape(-1, *values.shape), requirements)
