"""The sampler: one move a file, the sweep that chains them, and the NumPyro kernel around it."""
