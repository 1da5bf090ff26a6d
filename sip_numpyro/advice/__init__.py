"""Which model suits a table, and the call that fits it. Only ``suggest`` imports JAX."""
