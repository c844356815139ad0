"""The command line: one module per command. Private; the flags are the public part."""
