"""Locks that keep two runs off one participant. The system frees them when a process dies."""

import errno
import fcntl
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def locked(folder: Path, *, before_waiting: Callable[[], None]) -> Iterator[None]:
    """Hold a folder. If another process has it, call ``before_waiting``, which may raise."""
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / ".lock", "a") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                before_waiting()
                fcntl.lockf(file, fcntl.LOCK_EX)
            else:
                logging.getLogger("hardiflow").warning(
                    "%s has no file locks: do not run one participant twice at once", folder
                )
        yield
