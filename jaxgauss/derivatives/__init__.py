"""Tangents and adjoints from the equations of a step, written once for all solvers."""
