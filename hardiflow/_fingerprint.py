"""Fingerprints of source code, so that no cache outlives the code that filled it."""

import hashlib
import re
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parent.parent
_IMPORT = re.compile(r"^\s*from (hardiflow[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def code_fingerprint(module: str) -> str:
    """Hash a hardiflow module together with every hardiflow module that it imports."""
    reached, pending = set(), [module]
    while pending:
        name = pending.pop()
        if name not in reached and _source(name):
            reached.add(name)
            pending.extend(_imports(name))
    digest = hashlib.sha256()
    for name in sorted(reached):
        digest.update(_source(name).encode())
    return digest.hexdigest()[:16]


@cache
def library_versions() -> dict[str, str]:
    """The versions of the libraries that results are computed with."""
    from importlib.metadata import version

    return {name: version(name) for name in ("dipy", "nibabel", "numba", "numpy", "scipy")}


@cache
def _source(module: str) -> str:
    path = _ROOT.joinpath(*module.split("."))
    for file in (path.with_suffix(".py"), path / "__init__.py"):
        if file.is_file():
            return file.read_text(encoding="utf-8")
    return ""


@cache
def _imports(module: str) -> list[str]:
    """What a module imports from hardiflow; a name that is not a module has no source."""
    found = []
    for package, names in _IMPORT.findall(_source(module)):
        found += [package, *(f"{package}.{name}" for name in re.findall(r"\w+", names))]
    return found
