"""One module for each kind of file, each around the library that parses it."""
