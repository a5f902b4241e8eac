"""Speed against Diffrax, SciPy and heyoka, at matched accuracy. Run with `make bench`."""

import jax

jax.config.update("jax_enable_x64", True)
