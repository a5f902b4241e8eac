"""What `solve` and `solve_batch` return."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, PyTree

from ..display import html_table, text_table
from ..integrate.problem import Stats
from ..routes.table import name_of
from ..status import Status
from ..tracing.internals import is_traced
from .dense import Dense, Layout


class Occurrences(eqx.Module):
    """Those of one `Event`, in the order in which the solve met them.

    Attributes:
        ts: Their times, padded with NaN to the event's `max_count`.
        ys: The whole state at each, before any reset; padded likewise.
        count: How many there were.
    """

    ts: Float[Array, "*batch max_count"]
    ys: PyTree[Inexact[Array, "..."]]
    count: Int[Array, "*batch"]


class Solution(eqx.Module):
    """A trajectory. From `solve_batch`, every field has a leading batch axis.

    `energy - energy[0]` equals `supplied - dissipated` to round-off. States that a failed
    solve never reached are NaN, as are all rows after a terminal event.

    Attributes:
        ts: The saved times, as given.
        ys: The state at each; or with `sensors`, their readings.
        energy: H at each.
        supplied: The energy that the inputs, a `Timed` H and resets have supplied since `ts[0]`.
        dissipated: The energy that damping and resets have removed since `ts[0]`.
        ok: Whether the solve succeeded.
        status: Why not: an integer that compares equal to a `Status`.
        stats: The counts `steps`, `iterations` and `matvecs`.
        events: For each `Event` that was given, its times `ts`, its states `ys` and their `count`.
        multipliers: With constraints, λ at each saved time. Their force is -Aᵀλ: A is ∂g/∂q.
    """

    ts: Float[Array, "*batch times"]
    ys: Inexact[Array, "*batch times n"]
    energy: Float[Array, "*batch times"]
    supplied: Float[Array, "*batch times"]
    dissipated: Float[Array, "*batch times"]
    ok: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]
    stats: Stats
    _route: Int[Array, "*batch"] | None = None
    events: tuple[Occurrences, ...] = ()
    _dense: Dense | None = None
    multipliers: Float[Array, "*batch times m"] | None = None

    def evaluate(self, t: ArrayLike) -> PyTree[Inexact[Array, "..."]]:
        """The whole state at any times within the run. It needs `dense=True`.

        The axes of `t` come first, after that of a batch. At the time of a reset, the state is
        the one before it.

        Raises:
            ValueError: If a time lies outside the run. With `throw=False` its state is NaN.
        """
        if self._dense is None:
            raise ValueError("`evaluate` needs the steps of the solve. Solve with `dense=True`.")
        return self._dense.at(t)

    def _shaped(self, layout: Layout, with_ys: bool = True) -> "Solution":
        """With states in the user's own shapes. `ys` may be left alone, as it holds readings."""
        return dataclasses.replace(
            self,
            ys=layout.unpack(self.ys) if with_ys else self.ys,
            events=tuple(dataclasses.replace(x, ys=layout.unpack(x.ys)) for x in self.events),
            _dense=self._dense and dataclasses.replace(self._dense, layout=layout),
        )

    @property
    def message(self) -> str:
        """The cause of the first failure, and its cure."""
        codes = np.ravel(self.status)
        return Status(int(codes[np.argmax(codes > 0)])).message

    @property
    def method(self) -> str:
        """The name of the route that gave the result. If members differ, all, joined by commas."""
        codes = np.unique(0 if self._route is None else self._route)
        return ", ".join(sorted(map(name_of, codes)))

    def _rows(self) -> list[tuple[str, str]]:
        shapes = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", self.ys)
        rows = [("ys", " ".join(str(shapes).replace("'", "").split()))]
        leaves = jax.tree.leaves(self)
        if any(is_traced(x) or not getattr(x, "is_fully_addressable", True) for x in leaves):
            return rows
        ts, energy, codes = np.ravel(self.ts), np.asarray(self.energy), np.ravel(self.status)
        names = ", ".join(Status(code).name for code in np.unique(codes[codes > 0])) or "ok"
        if self.ok.ndim:
            names += f" ({np.sum(codes == 0)} of {codes.size} members succeeded)"
        defect = np.abs(energy - energy[..., :1] - self.supplied + self.dissipated)
        with np.errstate(invalid="ignore"):
            relative = np.asarray(defect) / np.fmax.reduce(np.abs(energy), -1, keepdims=True)
        most = {k: np.max(v) for k, v in self.stats._asdict().items()}
        counts = ", ".join(f"{v} {k[:-1] if v == 1 else k}" for k, v in most.items())
        found = ", ".join(str(np.max(x.count)) for x in self.events)
        at_most = "at most " if self.ok.ndim else ""
        return [
            ("status", names),
            ("method", self.method),
            *rows,
            ("ts", f"{ts[0]:g} to {ts[-1]:g}"),
            *[("events", at_most + found)] * bool(self.events),
            ("energy error", f"{np.max(np.nan_to_num(relative)):.1e}"),
            ("work", at_most + counts),
        ]

    def __repr__(self) -> str:
        arrays = jax.tree.leaves(self.ys)
        if not (arrays and all(hasattr(x, "shape") for x in arrays)):
            return eqx.tree_pformat(self)
        return text_table("Solution", self._rows())

    def _repr_html_(self) -> str:
        return html_table("Solution", self._rows())


# So that an exported function can return a whole solution.
jax.export.register_namedtuple_serialization(Stats, serialized_name="jaxgauss.Stats")
for _kind, _fields in (Solution, 9), (Occurrences, 3):
    _auxiliary = jax.tree.structure(_kind(*range(_fields))).node_data()[1]  # type: ignore
    jax.export.register_pytree_node_serialization(
        _kind,
        serialized_name=f"jaxgauss.{_kind.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _, same=_auxiliary: same,  # type: ignore[misc]
    )
