"""What can be known of a problem's values before it is traced, for the routes to choose by."""

import dataclasses
from typing import Any

from ..system import PoissonSystem


@dataclasses.dataclass(frozen=True)
class Facts:
    """Part of the key of a compiled program, so it must hold only coarse properties."""

    @classmethod
    def of(cls, system: PoissonSystem, y0: Any, options: Any) -> "Facts":
        """Any array here may be traced, and `options.ts` may be None."""
        return cls()
