"""Which lines of a text file or a sheet are data."""
