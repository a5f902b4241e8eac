"""Settings for the whole suite."""

import gc
import importlib.metadata
import os
import pathlib
import time

import pytest

# Compiling is nearly all of the suite's time, so XLA optimises less unless XLA_FLAGS is set.
# An empty XLA_FLAGS tests the code that users get.
_FLAGS = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
# The references work on small matrices, where more threads only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# JAX's caches keep many objects alive, which frequent collections would scan in vain.
gc.set_threshold(200_000, 50, 100)

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)

# These modules hold checks that several test files share.
pytest.register_assert_rewrite("tests.hard_inputs", "tests.derivatives.hard_inputs")

_MAPPINGS, _last_count = pathlib.Path("/proc/self/maps"), time.monotonic()


def pytest_runtest_setup():
    """Every compiled kernel holds memory mappings, and Linux allows a process 65,530."""
    global _last_count
    if time.monotonic() - _last_count > 3 and _MAPPINGS.exists():
        _last_count = time.monotonic()
        if _MAPPINGS.read_bytes().count(b"\n") > 45_000:
            jax.clear_caches()
            gc.collect()
