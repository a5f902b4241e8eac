"""Linear operators: every form that users give, behind a few functions."""
