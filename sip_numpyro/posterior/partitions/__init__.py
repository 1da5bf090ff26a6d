"""Point partitions, and all else that follows from the draws of the allocations."""
