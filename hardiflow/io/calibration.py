"""A scan's simulator, between nodes."""

from hardiflow.io._stored import restore
from hardiflow.io.files import AnyPath
from hardiflow.methods.simulation.calibration import Calibration


def load_calibration(path: AnyPath) -> Calibration:
    """Read a ``calibration_file``."""
    return restore(path, Calibration)
