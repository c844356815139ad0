"""Objects that one node leaves in the work folder for another.

They are pickled, like Nipype's own results beside them, and are never published.
"""

import pickle
from pathlib import Path
from typing import TypeVar

from hardiflow.errors import InputError
from hardiflow.io.files import AnyPath, atomic_path

T = TypeVar("T")
_HEADER = b"hardiflow object, format 1\n"


def store(path: AnyPath, content: object) -> None:
    """Write what `restore` reads."""
    with atomic_path(path) as partial:
        partial.write_bytes(_HEADER + pickle.dumps(content, protocol=5))


def restore(path: AnyPath, kind: type[T]) -> T:
    """Read a stored object of this class."""
    stored = Path(path).read_bytes()
    problem = f"{path}: not a {kind.__name__} from this version of hardiflow; compute it again"
    try:
        content = pickle.loads(stored[len(_HEADER) :]) if stored.startswith(_HEADER) else None
    except (pickle.UnpicklingError, EOFError, AttributeError, ImportError) as error:
        raise InputError(problem) from error
    if not isinstance(content, kind):
        raise InputError(problem)
    return content
