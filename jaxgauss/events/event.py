"""`Event`: what the user asks to be found."""

import numbers
from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..operators.base import as_pytree

_USUAL_COUNT = 1000


class Event(eqx.Module):
    """The times at which `condition(t, y)` changes sign, for `solve(..., events=...)`.

    A zero at `ts[0]` is no event. Events that coincide all happen, and their resets are applied
    in the order of the list.

    Args:
        condition: A smooth function (t, y) -> number, written in JAX.
        direction: -1 for only changes from positive to negative, in the order in which the solve
            meets them; 1 for only the opposite; 0 for both.
        reset: A function (t, y) -> the state from which the solve goes on. Energy that it removes
            counts as `dissipated`, and energy that it adds as `supplied`.
        terminal: Whether the event ends the solve; or the number of the occurrence that does.
        max_count: The room for occurrences. One more fails with `TOO_MANY_EVENTS`. The default is
            1000, or what a terminal event needs.
    """

    condition: Callable
    reset: Callable | None
    direction: int = eqx.field(static=True)
    terminal: int = eqx.field(static=True)
    max_count: int = eqx.field(static=True)

    def __init__(
        self,
        condition: Callable,
        *,
        direction: int = 0,
        reset: Callable | None = None,
        terminal: bool | int = False,
        max_count: int | None = None,
    ):
        if not callable(condition):
            raise TypeError(f"`condition` must be a function (t, y) -> number; got {condition!r}.")
        if not (reset is None or callable(reset)):
            raise TypeError(f"`reset` must be None or a function (t, y) -> state; got {reset!r}.")
        if not (isinstance(direction, numbers.Real) and direction in (-1, 0, 1)):
            raise ValueError(f"`direction` must be -1, 0 or 1, and not traced; got {direction!r}.")
        if not (isinstance(terminal, numbers.Integral) and terminal >= 0):
            raise ValueError(
                "`terminal` must be True, False, or the number of the occurrence that ends the "
                f"solve; got {terminal!r}."
            )
        max_count = (int(terminal) or _USUAL_COUNT) if max_count is None else max_count
        if not (isinstance(max_count, numbers.Integral) and max_count >= max(terminal, 1)):
            raise ValueError(
                f"`max_count` must be an integer of {max(int(terminal), 1)} or more, and not "
                f"traced, as it is the length of the results; got {max_count!r}."
            )
        self.condition = as_pytree(condition)
        self.reset = None if reset is None else as_pytree(reset)
        self.direction, self.terminal = int(direction), int(terminal)
        self.max_count = int(max_count)

    def _with(self, condition: Callable, reset: Callable | None) -> "Event":
        """A copy with other functions, which are taken as they are."""
        new = object.__new__(Event)
        vars(new).update(vars(self), condition=condition, reset=reset)
        return new


class _Signed(eqx.Module):
    """A condition that is refused if it could never be negative."""

    function: Callable

    def __call__(self, t: Array, y: PyTree) -> ArrayLike:
        value = self.function(t, y)
        if getattr(value, "dtype", type(value)) == np.dtype(bool):
            raise ValueError(
                "An event's `condition` must return a number that changes sign, not True or False. "
                "For `a < b`, write `a - b`, with `direction=-1`."
            )
        return value


def read_events(events: Event | Sequence[Event] | None) -> tuple[Event, ...]:
    found = () if events is None else tuple(events) if isinstance(events, Sequence) else (events,)
    for event in found:
        if not isinstance(event, Event):
            raise TypeError(
                f"`events` must be an `Event` or a list of them; got {type(event).__name__}. "
                "Wrap a function as `Event(lambda t, y: ...)`."
            )
    return tuple(x._with(_Signed(x.condition), x.reset) for x in found)
