"""Linear algebra on many small matrices."""
