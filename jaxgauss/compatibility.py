"""Old import paths. A pickle names each class by the module that held it when it was written.

To move or rename something that a release could pickle, add a row to `MOVED`.
"""

import functools
import importlib
import sys
import types

# From old to present, within this package: "module:name" for one name, or "module" for all of them.
MOVED = {
    "fitting.deferred": "fitting.result",
    "fitting.inputs": "fitting.model",
    "fitting.programs:Model": "fitting.model:Model",
    "solvers.bfgs": "solvers.secant",
    "solvers.broyden": "solvers.secant",
    "solvers.fixed_point": "solvers.cayley",
    "system.mechanical:SecondOrderSystem": "system.poisson:SecondOrderSystem",
    "system.poisson:is_timed": "system.parts:is_timed",
}


def _present(module: str, name: str) -> object:
    """What `name` in `module` has become. Python asks only for names that the module lacks."""
    path = MOVED.get(f"{module}:{name}") or MOVED.get(module)
    if path is None or name.startswith("__"):
        raise AttributeError(f"module '{__package__}.{module}' has no attribute {name!r}")
    home, _, renamed = path.partition(":")
    return getattr(importlib.import_module(f"{__package__}.{home}"), renamed or name)


def _module(path: str) -> types.ModuleType:
    """The module at `path`, or an empty one in its place if its file is gone."""
    try:
        return importlib.import_module(path)
    except ModuleNotFoundError as error:
        if not f"{path}.".startswith(f"{error.name}."):
            raise
    _module(path.rpartition(".")[0])
    return sys.modules.setdefault(path, types.ModuleType(path))


def restore_old_paths() -> None:
    for module in {old.partition(":")[0] for old in MOVED}:
        vars(_module(f"{__package__}.{module}"))["__getattr__"] = functools.partial(
            _present, module
        )
