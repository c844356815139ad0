"""Handing an analysis's files and messages to the user."""

import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hardiflow.io.files import atomic_path


def deliver(made: str, destination: Path) -> None:
    """Move a finished file out of a temporary folder, so that it appears whole or not at all."""
    with atomic_path(destination) as partial:
        shutil.move(made, partial)


def print_messages(record: Mapping[str, Any]) -> None:
    """Show a record's notes and warnings."""
    for kind in ("note", "warning"):
        for message in record[f"{kind.title()}s"]:
            print(f"hardiflow: {kind}: {message}", file=sys.stderr)
