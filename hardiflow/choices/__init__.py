"""The tables of methods behind the flags. Private, and light enough for ``--help``."""
