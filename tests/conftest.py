"""Settings for the whole suite."""

import importlib.metadata
import os

# Compiling is nearly all of the suite's time, so XLA optimises less unless XLA_FLAGS is set.
# An empty XLA_FLAGS tests the code that users get.
_FLAGS = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
