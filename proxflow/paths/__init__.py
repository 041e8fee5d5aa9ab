"""Moving the ensemble: the time grid, how it is chosen, and the paths that follow it."""
