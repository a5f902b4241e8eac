"""Helpers that shape how JAX traces and batches the numerical code."""
