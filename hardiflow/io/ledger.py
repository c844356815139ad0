"""The ledger: one JSON entry per scan under ``logs/``, with its state, files and provenance."""

import json
from pathlib import Path
from typing import Any

from hardiflow.errors import InputError
from hardiflow.io.files import write_json

FORMAT_VERSION = 1

Entry = dict[str, Any]


def log_folder(output: Path, participant: str) -> Path:
    """Where a participant's ledger entries, log and settings are."""
    return output / "logs" / f"sub-{participant}"


def entry_path(output: Path, participant: str, scan: str) -> Path:
    """The file of one scan's entry."""
    return log_folder(output, participant) / f"{scan}_run.json"


def section_path(output: Path, participant: str, scan: str) -> Path:
    """The scan's part of the report, kept so that sessions run apart share one page."""
    return log_folder(output, participant) / f"{scan}_section.html"


def read_entry(path: Path) -> Entry:
    """An entry, or an empty one if there is none."""
    if not path.exists():
        return {}
    try:
        entry = json.loads(path.read_bytes())
        version = entry["FormatVersion"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: damaged; delete it and run this participant again") from error
    if version != FORMAT_VERSION:
        raise InputError(f"{path}: written by a newer hardiflow (format {version})")
    return entry


def read_entries(output: Path, participant: str = "*") -> list[Entry]:
    """The entries of one participant or of all, by name."""
    paths = sorted(output.glob(f"logs/sub-{participant}/sub-*_run.json"))
    return [read_entry(path) for path in paths]


def write_entry(output: Path, participant: str, scan: str, **content: Any) -> Path:
    """Set these keys of a scan's entry, and keep the rest. ``Status`` is done or failed."""
    path = entry_path(output, participant, scan)
    head = {"FormatVersion": FORMAT_VERSION, "Participant": participant, "Scan": scan}
    write_json(path, head | read_entry(path) | content)
    return path
