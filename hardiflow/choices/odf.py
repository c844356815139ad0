"""Values of ``--fodf``."""

from hardiflow.choices.row import table_of

ODFS = table_of()
