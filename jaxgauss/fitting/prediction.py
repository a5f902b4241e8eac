"""The fitted model, kept for other times, inputs and initial states."""

import dataclasses
import functools
import pickle
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree
from numpy.typing import ArrayLike

from ..api.arguments import Inputs
from ..api.solve import solve
from ..system.shapes import Shapes
from .data import host_array, solver_times
from .model import SOLVE_OPTIONS, Model

_NO_MODEL = (
    "This fit was loaded from a pickle that does not hold its functions, so it cannot predict. "
    "Define `model` and `observe` at the top of a module, or solve `model(fit.params)` yourself."
)


@dataclasses.dataclass(frozen=True)
class Predictor:
    """`ts` and `y0` have a row for each experiment, if those were given apart."""

    model: Model
    ts: Float[np.ndarray, "*experiments times"]
    y0: Inexact[np.ndarray, "*experiments n"]
    reads_time: bool

    def __call__(
        self, params: PyTree, ts: ArrayLike | None, y0: PyTree, inputs: Inputs | list[Inputs] | None
    ) -> PyTree:
        model, own = self.model, self.model.options
        shapes = own.shapes or Shapes.flat(self.y0.shape[-1])
        times = self.ts if ts is None else host_array(ts, "ts")
        if times.ndim not in (1, 2) or not times.size:
            raise ValueError(
                f"`ts` must be a row of times, or one for each run; got {times.shape}."
            )
        states = self.y0 if y0 is None else shapes.pack_any(y0, "y0")
        drives: Any = own.inputs if inputs is None else inputs
        is_list = isinstance(drives, list | tuple)
        counts = {
            "ts": times.shape[:-1],
            "y0": states.shape[:-1],
            "inputs": (len(drives),) if is_list else (),
        }
        if len(batches := set(counts.values()) - {()}) > 1 or states.ndim > 2:
            raise ValueError(
                "`ts`, `y0` and `inputs` must be for one run, or for the same number of runs; got "
                f"the leading shapes {counts}. Those that are left out are the fit's."
            )
        batch = batches.pop() if batches else ()
        system, dtype = model.build(params), jnp.result_type(float)
        settings: dict = {x: getattr(own, x) for x in SOLVE_OPTIONS} | {"rtol": model.rtol(dtype)}
        settings |= {"events": model.events_at(params)}
        settings["sensors"] = functools.partial(model.measured, params)

        def run(index: tuple[int, ...]) -> PyTree:
            def row(x: Array | np.ndarray) -> Array | np.ndarray:
                return x[index] if x.ndim > 1 else x

            # The fitted state is that at the start of the record, whichever times are wanted.
            skipped = int(y0 is None and ts is not None)
            clock = np.append(row(self.ts)[0], row(times)) if skipped else row(times)
            clock = solver_times(
                np.atleast_2d(clock), dtype, self.reads_time or inputs is not None
            )[0]
            drive = {"inputs": drives[index[0]] if is_list else drives}
            ys = solve(system, shapes.unpack(row(states)), clock, **settings | drive).ys
            return ys[skipped:]

        return model.as_observed(jnp.stack(list(map(run, np.ndindex(batch)))), batch)


class Kept:
    """A `Predictor` that does not stop a fit from being pickled, or from being loaded where its
    functions are missing. It is then lost."""

    def __init__(self, predictor: Predictor | bytes | None):
        self._held = predictor

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple:
        if not isinstance(self._held, Predictor):
            return Kept, (self._held,)
        try:
            return Kept, (pickle.dumps(self._held),)
        except (pickle.PicklingError, AttributeError, TypeError):
            return Kept, (None,)

    def get(self) -> Predictor:
        if isinstance(self._held, bytes):
            try:
                self._held = pickle.loads(self._held)
            except (AttributeError, ImportError) as error:
                raise ValueError(_NO_MODEL) from error
        if not isinstance(self._held, Predictor):
            raise ValueError(_NO_MODEL)
        return self._held
