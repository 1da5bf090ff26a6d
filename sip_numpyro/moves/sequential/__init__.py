"""The split-merge that allocates rows in sequence, by their predictive densities."""
