"""The measurements, checked and arranged as [experiments, times, channels]."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..arrays import real_array

Samples = Float[np.ndarray, "experiments times channels"]


def host_array(value: Any, name: str) -> Float[np.ndarray, "..."]:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    value = real_array(value, name)
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            "`fit` compiles itself and cannot run under `jit`, `vmap` or `grad`. Call it from "
            "plain Python."
        )
    return np.asarray(value, float)


@dataclasses.dataclass(frozen=True)
class Data:
    """`batch` is () for a single experiment, and `shape` is that of `observed` as given."""

    ts: Float[np.ndarray, "experiments times"]
    observed: Samples
    sigma: Samples
    y0: Float[np.ndarray, "experiments n"]
    batch: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def length(self) -> int:
        return self.ts.shape[1]

    @functools.cached_property
    def present(self) -> Bool[np.ndarray, "experiments times channels"]:
        return ~np.isnan(self.observed)

    @functools.cached_property
    def weights(self) -> Samples:
        """1/sigma, scaled so that the weighted data vary by 1 about their means."""
        values, counts = np.nan_to_num(self.observed), self.present.sum(1, keepdims=True)
        means = values.sum(1, keepdims=True) / np.maximum(counts, 1)
        spread, size = (
            np.sqrt(np.mean((x / self.sigma)[self.present] ** 2)) for x in (values - means, values)
        )
        scale = spread if spread > 1e-6 * size else size or 1
        return np.where(self.present, 1 / (self.sigma * scale), 0)

    def rms(self, predicted: Samples, horizon: int) -> float:
        """In the units of the data, over the first `horizon` times."""
        errors = (predicted - self.observed)[:, :horizon][self.present[:, :horizon]]
        return float(np.sqrt(np.mean(errors**2)))


def _batch(ts: np.ndarray, y0: np.ndarray, inputs: Any) -> tuple[int, ...]:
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


def _read_sigma(sigma: Any, observed: np.ndarray) -> np.ndarray:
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


def read_data(ts: Any, observed: Any, y0: Any, sigma: Any, inputs: Any) -> Data:
    ts, observed = host_array(ts, "ts"), host_array(observed, "observed")
    y0 = host_array(y0, "y0")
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
    if not np.all(np.isfinite(ts)):
        raise ValueError("`ts` contains NaN or infinity. Leave those rows out of the data.")
    gaps = np.diff(ts)
    if not np.all(np.all(gaps >= 0, axis=-1) | np.all(gaps <= 0, axis=-1)):
        raise ValueError("`ts` must be monotone. Sort it, and the rows of `observed` with it.")
    count = batch[0] if batch else 1
    return Data(
        np.broadcast_to(ts, (count, leading[-1])),
        observed.reshape(count, leading[-1], -1),
        _read_sigma(sigma, observed).reshape(count, leading[-1], -1),
        np.broadcast_to(y0, (count, y0.shape[-1])),
        batch,
        observed.shape,
    )
