"""`python -m benchmarks [name ...]` runs the benchmarks, then draws their figures."""

import importlib
import json
import os
import pathlib
import sys

import jax

from . import figures

NAMES = (
    "everyday",
    "first_call",
    "chain",
    "gradients",
    "ensemble",
    "single",
    "machines",
    "long_runs",
    "fitting",
    "energies",
    "structures",
    "quantum",
    "waves",
    "events",
    "constraints",
)


def main():
    chosen = sys.argv[1:] or NAMES
    if unknown := set(chosen) - set(NAMES):
        sys.exit(f"Unknown benchmarks {sorted(unknown)}; choose from {NAMES}.")
    folder = pathlib.Path(__file__).parent / "results" / f"jax-{jax.__version__}"
    folder.mkdir(parents=True, exist_ok=True)
    print(f"JAX {jax.__version__} on {jax.devices()}, {os.cpu_count()} cores")
    for name in chosen:
        results = importlib.import_module(f".{name}", __package__).run()
        (folder / f"{name}.json").write_text(json.dumps(results, indent=1))
        jax.clear_caches()
    figures.draw(folder)


main()
