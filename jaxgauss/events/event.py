"""`Event`: what the user asks to be found."""

from collections.abc import Callable, Sequence

import equinox as eqx

from ..operators.base import as_pytree


class Event(eqx.Module):
    """A time at which `condition(t, y)` changes sign."""

    condition: Callable
    reset: Callable | None
    direction: int = eqx.field(static=True)
    terminal: bool = eqx.field(static=True)
    max_count: int = eqx.field(static=True)

    def __init__(
        self,
        condition: Callable,
        *,
        direction: int = 0,
        reset: Callable | None = None,
        terminal: bool = False,
        max_count: int = 1000,
    ):
        self.condition, self.reset = as_pytree(condition), reset and as_pytree(reset)
        self.direction, self.terminal, self.max_count = direction, terminal, max_count

    def _with(self, condition: Callable, reset: Callable | None) -> "Event":
        """A copy with other functions, which are taken as they are."""
        new = object.__new__(Event)
        vars(new).update(vars(self), condition=condition, reset=reset)
        return new


def read_events(events: Event | Sequence[Event]) -> tuple[Event, ...]:
    return (events,) if isinstance(events, Event) else tuple(events)
