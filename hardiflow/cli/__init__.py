"""The command line: one module per command. Only the flags and ``main.main`` are public."""
