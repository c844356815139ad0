"""Environment variables that must be set before the libraries that read them are imported."""

import os
import tempfile
from pathlib import Path


def prepare_environment() -> None:
    """Keep Nipype and Pydra off the network, and give the caches somewhere writable."""
    os.environ.setdefault("NIPYPE_NO_ET", "1")
    os.environ.setdefault("NO_ET", "1")
    if _can_write(Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))):
        return
    for variable, folder in (("NUMBA_CACHE_DIR", "numba"), ("MPLCONFIGDIR", "matplotlib")):
        if variable not in os.environ:
            os.environ[variable] = str(_private_temporary_folder() / folder)


def _can_write(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return os.access(nearest, os.W_OK)


def _private_temporary_folder() -> Path:
    folder = Path(tempfile.gettempdir()) / f"hardiflow-cache-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    # Numba loads code from here, so a folder that someone else made will not do.
    if folder.lstat().st_uid != os.getuid():
        return Path(tempfile.mkdtemp(prefix="hardiflow-cache-"))
    return folder
