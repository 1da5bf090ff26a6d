"""Random numbers in bulk, small linear algebra and rows in blocks. This package knows no mixture."""
