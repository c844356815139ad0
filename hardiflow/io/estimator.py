"""A branch's trained estimator, between nodes."""

from hardiflow.io._stored import restore
from hardiflow.io.files import AnyPath
from hardiflow.methods.signal.estimator import Estimator


def load_estimator(path: AnyPath) -> Estimator:
    """Read an ``estimator_file``."""
    return restore(path, Estimator)
