"""Values of ``--signal-fit``."""

from hardiflow.choices.row import table_of

SIGNAL_FITS = table_of()
