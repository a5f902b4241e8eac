"""What must hold of the values, and its checks inside the program for those that are traced."""

from collections.abc import Collection, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..arrays import on_host
from ..dynamics import energy_weights
from ..operators.base import AnyOperator, Operator, Vector, apply
from ..operators.blocks import Canonical
from ..operators.fourier import Fourier, FourierOnParts
from ..operators.inverse import Inverse
from ..operators.properties import forgiven_defect, is_semidefinite, symmetry
from ..status import Requirement
from ..system.equations import energy_at
from ..system.mechanics import acts_on_momenta
from ..system.parts import constant_operators
from ..system.poisson import PoissonSystem
from ..system.terms import operator_at
from ..tracing.capture import Pure
from .arguments import Options

# `rtol` cannot be met below this many roundings.
_LEAST_RTOL = 8

SINGULAR_START = (
    "The energy `H` is NaN or infinite at `y0`. Look for a singularity there, such as two bodies "
    "in one place; for overflow, which float64 or other units cure; or for a mass matrix M(q) that "
    "is not symmetric and positive definite, or a singular Lagrangian, whose ∂²L/∂v² is not."
)


def not_finite(name: str) -> str:
    return f"`{name}` contains NaN or infinity, but must be finite."


def asymmetric(name: str, size: str) -> str:
    if name == "J":
        return (
            "`J` must be skew-symmetric, J = -Jᵀ (skew-Hermitian if it is complex), but differs "
            f"from that {size}. Damping belongs in `R`."
        )
    return (
        f"`{name}` must be symmetric (Hermitian if it is complex), but differs from its transpose "
        f"{size}, which is more than round-off. Check its assembly: a boundary condition must "
        "change a row and its column alike, and gyroscopic terms belong in `J`."
    )


def negative(name: str) -> str:
    effect = "it would add energy" if name in "RC" else "some state has negative energy"
    return (
        f"`{name}` must be positive semidefinite, but is indefinite or negative: {effect}. "
        "Check the signs of its entries."
    )


def must_be_definite(name: str, system: PoissonSystem) -> bool:
    """Beside a general energy, Q and K may have any sign."""
    return name in "MRC" or (name in "QK" and system.H is None)


def arguments_of(y0: Array, options: Options) -> dict[str, Array]:
    """The values besides the system's, by name."""
    found = {name: getattr(options, name) for name in ("ts", "dt", "max_dt", "max_steps", "rtol")}
    for name, x in ("solver", options.solver), ("inner", getattr(options.solver, "inner", None)):
        found[name] = getattr(x, "rtol", None)
    return {name: x for name, x in found.items() if x is not None} | {"y0": y0}


def conditions(
    name: str, value: Array, options: Options, dtype: np.dtype
) -> Iterator[tuple[Bool[Array, "..."], str]]:
    """What must hold of one of `arguments_of`, known or traced, and the message if it does not."""
    (x, xp), eps = on_host(value), float(np.finfo(dtype).eps)

    def reachable(label: str, least: float) -> tuple[Array, str]:
        wider = ', or use float64: jax.config.update("jax_enable_x64", True)'
        return (x <= 0) | (x >= least), (
            f"{label} is below what {np.dtype(dtype).name} can reach ({least:.1e}). "
            f"Loosen it{wider if dtype == np.float32 else ''}."
        )

    if name == "ts":
        yield xp.isfinite(x), not_finite("dt" if options.single_step else "ts")
        unsorted = "`ts` must be monotone: sorted, either increasing or decreasing. Sort it first."
        yield xp.all(x[1:] >= x[:-1]) | xp.all(x[1:] <= x[:-1]), unsorted
    elif name == "dt":
        yield x > 0, "`dt` must be positive. To go backward in time, give a decreasing `ts`."
    elif name == "max_dt":
        yield x > 0, "`max_dt` must be positive."
    elif name == "max_steps":
        yield (x >= 1) & (xp.floor(x) == x), "`max_steps` must be a whole number, and at least 1."
    elif name == "rtol":
        yield (x > 0) & (x < 1), "`rtol` must lie between 0 and 1."
        yield reachable("`rtol`", _LEAST_RTOL * eps)
    elif name == "y0":
        yield xp.isfinite(x), not_finite("y0")
    elif dtype == np.float32:
        yield reachable("The solver's `rtol`", eps / 2)


def argument_requirements(y0: Vector, options: Options) -> list[Requirement]:
    return [
        Requirement(*condition)
        for name, value in arguments_of(y0, options).items()
        if name not in options.checked
        for condition in conditions(name, lax.stop_gradient(value), options, y0.dtype)
    ]


def _of_operator(
    name: str, operator: AnyOperator, scaling: Vector, definite: bool
) -> list[Requirement]:
    if isinstance(operator, Canonical) or getattr(operator, "semidefinite_by_construction", False):
        return []
    if isinstance(operator, Fourier):
        faults = operator.faults(name, definite, not isinstance(operator, FourierOnParts))
        return [Requirement(*fault) for fault in faults]
    if name in "GB":
        return [Requirement(jnp.isfinite(x), not_finite(name)) for x in jax.tree.leaves(operator)]
    if isinstance(operator, Inverse):
        operator, scaling = operator.matrix, 1 / scaling
    if name != "J" and not isinstance(operator, Operator) and operator.ndim == 1:
        found = [Requirement(jnp.isfinite(operator), not_finite(name))]
        return [*found, Requirement(operator >= 0, negative(name))] if definite else found
    finite, holds = symmetry(lambda v: apply(operator, v), scaling, -1 if name == "J" else 1)
    size = f"by over {100 * forgiven_defect(scaling):.1g}% of its entries"
    found = [Requirement(finite, not_finite(name)), Requirement(holds, asymmetric(name, size))]
    if definite:
        holds = is_semidefinite(operator, len(scaling), scaling.dtype)
        found.append(Requirement(holds, negative(name)))
    return found


def _of_functions(
    system: PoissonSystem,
    y: Vector,
    t: Array,
    weights: Vector,
    checked: Collection[str],
    at_start: bool,
) -> Iterator[Requirement]:
    """An R may turn active on the way, so only `at_start` must it be semidefinite."""
    for name, term in ("J", system.J), ("C" if acts_on_momenta(system.R) else "R", system.R):
        if not callable(term) or isinstance(term, Pure) or name in checked:
            continue
        operator = operator_at(term, name, t, y)
        finite, *others = _of_operator(name, operator, weights, at_start and name != "J")
        note = f" `{name}` is a function, so this must hold at every state."
        cure = (
            " Look for 0/0 at rest, as in dry friction F / |v|, and smooth it: F / sqrt(v² + ε²), "
            "with ε a millionth of the usual speed."
        )
        yield Requirement(finite.holds, finite.message + note + ("" if name == "J" else cure))
        note += " It must return the matrix, not its product with " + (
            "v." if name == "C" else "y."
        )
        yield from (Requirement(x.holds, x.message + note) for x in others)


def _weights(system: PoissonSystem, y0: Vector, checked: Collection[str]) -> Vector:
    """What makes entries comparable. For a general H they are dear, and mostly not needed."""
    is_settled = isinstance(system.J, Canonical) or "J" in checked
    is_settled &= "R" in checked or acts_on_momenta(system.R)
    return jnp.ones_like(y0) if system.H is not None and is_settled else energy_weights(system, y0)


def model_requirements(
    system: PoissonSystem, y0: Vector, checked: Collection[str] = ()
) -> list[Requirement]:
    system, y0 = lax.stop_gradient((system, y0))
    weights, start, half = _weights(system, y0, checked), jnp.zeros((), y0.dtype), len(y0) // 2
    found = []
    for name, operator in constant_operators(system).items():
        if name not in checked:
            own = weights[:half] if name == "K" else weights[half:] if name in "MC" else weights
            scaling = 1 / own if name in "QKM" else own
            found += _of_operator(name, operator, scaling, must_be_definite(name, system))
    if system.H is not None and "H" not in checked:
        found.append(Requirement(jnp.isfinite(energy_at(system, y0, start)), SINGULAR_START))
    return [*found, *_of_functions(system, y0, start, weights, checked, at_start=True)]


def final_requirements(
    system: PoissonSystem, y0: Vector, y: Vector, t: Array, checked: Collection[str] = ()
) -> list[Requirement]:
    """The symmetry of J(y) and R(y) again, because the first state may be a special one."""
    system, y0, y, t = lax.stop_gradient((system, y0, y, t))
    found = _of_functions(system, y, t, _weights(system, y0, checked), checked, at_start=False)
    return [Requirement(x.holds | ~jnp.isfinite(y[0]), x.message) for x in found]
