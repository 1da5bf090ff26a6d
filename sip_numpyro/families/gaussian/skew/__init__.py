"""Normal components whose columns may lean."""
