"""The measurements, checked and arranged as [experiments, times, channels]."""

import dataclasses
import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PyTree
from numpy.typing import ArrayLike

from ..arrays import number_array
from ..system.shapes import Shapes, as_tree, packed
from ..system.states import Fits, Takes, read_members, stacked, warn_of_two_readings
from ..tracing.internals import is_traced

Records = Float[np.ndarray, "experiments times channels"]
Times = Float[np.ndarray, "records times"]

# Rounding shows in a fit once it exceeds both these shares: of a record, and of a mean gap.
_OF_SPAN, _OF_GAP = 1e-5, 1e-2
# Values beyond the central 80% of a channel, by more than its width, may be outliers.
_CENTRAL = 10, 90
# A record that varies by less than this share of its size is constant, but for round-off.
_FLAT = 1e-6


def host_array(
    value: ArrayLike, name: str, complex_too: bool = False
) -> Inexact[np.ndarray, "..."]:
    """A copy in double precision, whatever JAX's precision."""
    if any(map(is_traced, jax.tree.leaves(value))):
        raise TypeError(
            "`fit` compiles itself and cannot run under `jit`, `vmap` or `grad`. Call it from "
            "plain Python."
        )
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    kind = number_array(value, name, complex_too).dtype.kind
    return np.array(value, complex if kind == "c" else float)


@dataclasses.dataclass(frozen=True)
class Data:
    """`batch` is () for a single experiment, and `shape` is that of `observed` as given."""

    ts: Float[np.ndarray, "experiments times"]
    observed: Records
    sigma: Records
    y0: Inexact[np.ndarray, "experiments n"]
    batch: tuple[int, ...]
    shape: tuple[int, ...]

    @functools.cached_property
    def present(self) -> Bool[np.ndarray, "experiments times channels"]:
        return ~np.isnan(self.observed)


def variation(data: Data, robust: bool) -> float:
    """The RMS of the measurements about their means, in units of `sigma`."""
    values = np.nan_to_num(data.observed)
    if robust:
        known = np.where(data.present.any(1, keepdims=True), data.observed, 0)
        low, high = np.nanpercentile(known, _CENTRAL, axis=1, keepdims=True)
        values = np.where(data.present, np.clip(values, 2 * low - high, 2 * high - low), 0)
    means = values.sum(1, keepdims=True) / np.maximum(data.present.sum(1, keepdims=True), 1)
    spread, size = (
        np.sqrt(np.mean((x / data.sigma)[data.present] ** 2)) for x in (values - means, values)
    )
    return float(spread if spread > _FLAT * size else size or 1)


def _is_blurred(ts: Times, rounding: np.ndarray) -> bool:
    """Times may be far larger than the gaps between them."""
    span = np.max(np.ptp(ts, axis=-1))
    return bool(np.max(rounding) > span * max(_OF_SPAN, _OF_GAP / max(ts.shape[-1] - 1, 1)))


def _check_times(ts: Times, given: ArrayLike) -> None:
    """`ts` is `given` in float64."""
    if not np.all(np.isfinite(ts)):
        raise ValueError("`ts` contains NaN or infinity. Leave those rows out of the data.")
    gaps = np.diff(ts)
    if not np.all(np.all(gaps >= 0, axis=-1) | np.all(gaps <= 0, axis=-1)):
        raise ValueError("`ts` must be monotone. Sort it, and the rows of `observed` with it.")
    given = np.asarray(given)
    # Equal gaps show that nothing was rounded away.
    is_even = np.all(gaps == gaps[..., :1]) and np.all(gaps != 0)
    if given.dtype == np.float32 and not is_even and _is_blurred(ts, np.abs(np.spacing(given)) / 2):
        raise ValueError(
            "`ts` came as float32, which cannot tell apart times so far from zero. Pass it as a "
            "NumPy float64 array, or subtract `ts[0]` before it becomes float32."
        )


def reported_times(times: np.ndarray, ts: Times) -> Array:
    """`times`, from among `ts`, on the device unless its precision would blur them."""
    rounded = ts.astype(jax.dtypes.canonicalize_dtype(float))
    return cast(Array, times) if _is_blurred(ts, np.abs(rounded - ts)) else jax.device_put(times)


def solver_times(ts: Times, dtype: np.dtype, reads_time: bool) -> Times:
    """Each row counts from its own start, unless the model reads the time."""
    if not reads_time:
        return (ts - ts[:, :1]).astype(dtype)
    if _is_blurred(ts, np.abs(ts.astype(dtype) - ts)):
        raise ValueError(
            "`ts` is so far from zero that float32 cannot tell its times apart, and `inputs` or "
            "a `Timed` term reads them. Subtract `ts[0]` in both, or use float64: "
            'jax.config.update("jax_enable_x64", True).'
        )
    return ts.astype(dtype)


def _batch(ts: np.ndarray, y0: np.ndarray, inputs: object) -> tuple[int, ...]:
    if y0.ndim not in (1, 2) or not y0.size:
        raise ValueError(f"`y0` must have shape [n] or [experiments, n]; got {y0.shape}.")
    if ts.ndim not in (1, 2) or not ts.size:
        raise ValueError(f"`ts` must have shape [times] or [experiments, times]; got {ts.shape}.")
    counts = {name: len(x) for name, x in (("y0", y0), ("ts", ts)) if x.ndim == 2}
    if isinstance(inputs, list | tuple):
        counts["inputs"] = len(inputs)
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"`{name}` has {count}" for name, count in counts.items())
        raise ValueError(f"The numbers of experiments must agree, but {listed}.")
    return tuple(set(counts.values()))


def _read_sigma(sigma: ArrayLike | None, observed: np.ndarray) -> np.ndarray:
    sigma = np.ones(()) if sigma is None else host_array(sigma, "sigma")
    try:
        sigma = np.where(np.isnan(observed), 1, np.broadcast_to(sigma, observed.shape))
    except ValueError as error:
        raise ValueError(
            f"`sigma` must broadcast to the shape {observed.shape} of `observed`; got "
            f"{sigma.shape}. Give one value for each channel, or for each sample."
        ) from error
    if not np.all((sigma > 0) & np.isfinite(sigma)):
        raise ValueError("`sigma` must be positive and finite. To drop a sample, make it NaN.")
    return sigma


def _is_like_state(records: np.ndarray, y0: tuple, ts: ArrayLike, fits: Fits, takes: Takes) -> bool:
    """Whether a tuple of `records` holds the parts of the state, and not times or experiments."""
    read, length = functools.partial(host_array, complex_too=True), np.shape(ts)[-1:]
    shapes = Shapes.of(as_tree(y0, "y0", read))
    if shapes.is_array or len(records) != len(y0) or records.shape[:1] == length:
        return False
    if not fits(shapes):
        return False
    starts = stacked(y0, "y0", read)
    if starts is None or starts.ndim != 2 or records.shape[1:2] != length:
        return True
    if not takes(jax.ShapeDtypeStruct(starts.shape[1:], jnp.result_type(starts.item(0)))):
        return True
    warn_of_two_readings(
        f"The tuples `y0` and `observed` are read as {len(y0)} experiments. If they are the parts "
        "of one state, such as (q, p), give `observed` as a dict, with an `observe` that returns "
        "one. If not, pass them as lists, which have only this reading."
    )
    return False


def as_arrays(
    ts: ArrayLike,
    observed: PyTree,
    y0: PyTree,
    sigma: PyTree,
    inputs: object,
    fits: Fits,
    takes: Takes,
) -> tuple[ArrayLike, ArrayLike, ArrayLike | None, Shapes, Shapes | None]:
    """`observed`, `y0` and `sigma` as arrays; the shapes of a state; and those of one measurement,
    if it is a tree."""
    read, length = functools.partial(host_array, complex_too=True), np.shape(ts)[-1:]
    rows = stacked(observed, "observed", host_array)
    if rows is not None and isinstance(observed, tuple) and isinstance(y0, tuple):
        rows = None if _is_like_state(np.asarray(rows), y0, ts, fits, takes) else rows
    tree = as_tree(observed, "observed", host_array) if rows is None else rows
    first = jax.tree.leaves(tree)[0]
    # No state has an axis of length -1.
    count = len(first) if first.shape[1:2] == length else -1
    y0, shapes = read_members(y0, "y0", count, fits, read)
    if y0.ndim == 1 and shapes.is_array and len(shapes.shapes[0]) == 2 and not fits(shapes):
        y0, shapes = packed(shapes.unpack(y0), "y0", 1)  # `observed` is then the one to blame.
    if rows is not None:
        return rows, y0, sigma, shapes, None
    has_batch = y0.ndim > 1 or np.ndim(ts) > 1 or isinstance(inputs, list | tuple)
    rows, readings = packed(tree, "observed", 1 + has_batch)
    if sigma is not None and not jax.tree_util.all_leaves([sigma]):
        sigma = readings.spread(sigma, "sigma", host_array)
    return rows, y0, sigma, shapes, readings


def read_data(
    ts: ArrayLike, observed: ArrayLike, y0: ArrayLike, sigma: ArrayLike | None, inputs: object
) -> Data:
    given, ts, observed = ts, host_array(ts, "ts"), host_array(observed, "observed")
    y0 = host_array(y0, "y0", complex_too=True)
    batch = _batch(ts, y0, inputs)
    leading = (*batch, ts.shape[-1])
    if observed.shape[: len(leading)] != leading:
        raise ValueError(
            f"`observed` must have one row for each time in `ts`, so its shape must start with "
            f"{leading}; got {observed.shape}. Several experiments need a leading axis on both "
            "`y0` and `observed`."
        )
    if np.any(np.isinf(observed)):
        raise ValueError("`observed` contains infinity. Mark missing samples with NaN.")
    if np.all(np.isnan(observed)):
        raise ValueError("`observed` holds no measurement: it is empty or all NaN.")
    _check_times(ts, given)
    count = batch[0] if batch else 1
    return Data(
        np.broadcast_to(ts, (count, leading[-1])),
        observed.reshape(count, leading[-1], -1),
        _read_sigma(sigma, observed).reshape(count, leading[-1], -1),
        np.broadcast_to(y0, (count, y0.shape[-1])),
        batch,
        observed.shape,
    )
