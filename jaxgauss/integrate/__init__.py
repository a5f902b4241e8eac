"""From single steps to trajectories: the time grid, step control, reused bases."""
