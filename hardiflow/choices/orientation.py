"""Every value of ``--fodf``."""

from hardiflow.choices.deconvolution import DECONVOLUTIONS
from hardiflow.choices.odf import ODFS

FODFS = DECONVOLUTIONS | ODFS
