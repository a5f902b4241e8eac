"""Solvers of the implicit equations of one Gauss step, all behind `base.Solver`."""
