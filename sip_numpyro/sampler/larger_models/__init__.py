"""Sampling a NumPyro model that has mixtures or repulsive sites among its others."""
