"""Each format of file as columns of cells, through the library that knows it."""
