"""The ways to solve a whole problem, and the table that chooses among them."""
