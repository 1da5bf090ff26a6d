"""The mixture model: its settings, its component families and its densities on padded arrays."""
