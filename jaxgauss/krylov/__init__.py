"""Krylov bases in the Q inner product, and functions of the projected matrix."""
