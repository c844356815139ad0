"""What is kept about a run, so that it can be repeated and cited."""

import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import quote

from hardiflow import __version__
from hardiflow.batch.study import Study
from hardiflow.io import ledger
from hardiflow.io.config import SELECTION, as_config, save_config
from hardiflow.io.derivatives import describe_dataset
from hardiflow.io.files import checksum, write_json, write_text
from hardiflow.io.scans import Scan
from hardiflow.reports.citations import bibliography, methods_markdown

_LIBRARIES = ("dipy", "nibabel", "nipype", "numba", "numpy", "pybids", "pydra", "scipy")


@cache
def versions() -> dict[str, str]:
    """Ours, Python's and the libraries'."""
    own = {"hardiflow": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}


def describe_run(study: Study) -> None:
    """Write the output folder's description, and this run's settings and versions."""
    describe_dataset(study.output, study.input)
    save_config(study.output / "logs" / "settings.toml", study.settings)
    write_json(study.output / "logs" / "versions.json", versions())


def describe_scan(study: Study, scan: Scan) -> dict[str, Any]:
    """What a scan's ledger entry says beside its steps, whose records hold its checksums."""
    settings = study.settings
    given = [settings.mask, settings.response, settings.seeds, *(f.image for f in scan.fieldmaps)]
    return {
        "Versions": versions(),
        "Settings": as_config(settings, leave_out=SELECTION),
        "OtherChecksums": {str(path): checksum(path) for path in given if path},
        "Log": str(ledger.log_path(Path(), scan.participant)),
    }


def source_uris(study: Study, scan: Scan) -> list[str]:
    """The scan's images as BIDS URIs into the input."""
    paths = (series.image.relative_to(study.input) for series in scan.series)
    return [f"bids:raw:{quote(path.as_posix())}" for path in paths]


def write_citations(folder: Path, entry: ledger.Entry) -> None:
    """Write the methods paragraph of one scan, and its references."""
    write_text(folder / "CITATION.md", methods_markdown(entry["Records"]))
    write_text(folder / "CITATION.bib", bibliography(entry["Records"]))
