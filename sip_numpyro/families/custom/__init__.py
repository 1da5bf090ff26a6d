"""Component families written by the user in ordinary NumPyro."""
