"""Values of ``--fodf``."""

from hardiflow.choices.row import table_of

DECONVOLUTIONS = table_of()
