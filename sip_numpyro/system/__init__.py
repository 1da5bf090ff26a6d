"""What the package needs of the machine: its memory, its files, and the user's place in the call stack."""
