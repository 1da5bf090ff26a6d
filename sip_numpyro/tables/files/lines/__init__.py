"""Which lines of a sheet or a text file are data."""
