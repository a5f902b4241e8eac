"""Turning failed requirements and statuses into errors, in plain calls and traced ones."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..status import Requirement, SolveError, Status


def _first_unmet(requirements: Sequence[Requirement]) -> Int[Array, ""]:
    """Its index, or the number of requirements. One reduction compiles faster than many."""
    count = np.int32(len(requirements))
    indices = [jnp.where(x.holds, count, np.int32(i)).ravel() for i, x in enumerate(requirements)]
    return jnp.min(lax.optimization_barrier(jnp.concatenate(indices)))


def all_hold(requirements: Sequence[Requirement]) -> Bool[Array, ""]:
    return _first_unmet(requirements) == len(requirements)


class Verdict(eqx.Module):
    """`code` is a `Status`, or `len(Status)` plus the index of a requirement that failed.

    `try_again` says that a route which was not compiled may yet succeed.
    """

    code: Int[Array, "*batch"]
    messages: tuple[str, ...] = eqx.field(static=True)
    try_again: Bool[Array, "*batch"] | None = None
    member: Int[Array, ""] | None = None

    @classmethod
    def of(cls, requirements: Sequence[Requirement], status: Int[Array, ""]) -> "Verdict":
        unmet = _first_unmet(requirements)
        code = jnp.where(unmet == len(requirements), status, len(Status) + unmet)
        return cls(code, tuple(x.message for x in requirements))

    @property
    def status(self) -> Int[Array, "*batch"]:
        return jnp.where(self.code >= len(Status), Status.INVALID_INPUT.value, self.code)

    @property
    def is_traced(self) -> bool:
        return isinstance(self.code, jax.core.Tracer)

    def first_failure(self) -> "Verdict":
        """The verdict on a whole batch."""
        member = jnp.argmax(self.code > 0)
        try_again = jax.tree.map(jnp.any, self.try_again)
        return Verdict(self.code[member], self.messages, try_again, member)

    @property
    def _all_messages(self) -> list[str]:
        return [status.message for status in Status] + list(self.messages)

    def error(self, code: int, wording: str = "{}") -> Exception:
        """The exception for one of the codes, with its message placed in `wording`."""
        message = wording.format(self._all_messages[code])
        return ValueError(message) if code >= len(Status) else SolveError(message)

    def enforce(self, result: Any) -> Any:
        """`result`, unless the verdict is a failure."""
        if self.is_traced:
            # As a factor, the check stays in the program even if only a gradient is used.
            one = eqx.branched_error_if(
                jnp.float32(1), self.code > 0, self.code, self._all_messages
            )
            return jax.tree.map(lambda x: x * one.astype(x.dtype), result)
        code = int(np.asarray(self.code))
        if not code:
            return result
        if self.member is None:
            raise self.error(code)
        raise self.error(
            code,
            f"Member {int(self.member)} of the batch failed. {{}} With `throw=False`, the other "
            "members are returned and `ok` tells them apart.",
        )
