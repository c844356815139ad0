"""Values of ``--tracker``."""

from hardiflow.choices.row import table_of

TRACKERS = table_of()
