"""Finding a scan's images and diagnostics in its records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from hardiflow.io.images import open_image

Record = Mapping[str, Any]

_STAGES = ("signal_fit", "fodf", "tracker")


def branch_label(record: Record) -> str:
    """The methods that led to a record, such as ``bayes-local · csd``; empty if all share it."""
    branch = record.get("Branch") or {}
    return " · ".join(str(branch[stage]) for stage in _STAGES if branch.get(stage))


@dataclass(frozen=True)
class Product:
    """A published file, still in the work folder."""

    path: str
    name: str
    record: Record

    @property
    def voxels(self) -> np.ndarray:
        """The image, mapped from the disk so that a slice costs only its own reading."""
        return np.asanyarray(open_image(self.path).dataobj)


@dataclass(frozen=True)
class Results:
    """All the records of one scan."""

    records: Sequence[Record]

    def products(self, pattern: str) -> list[Product]:
        """The products whose names match a shell pattern, in the order in which they were made."""
        return [
            Product(product["Path"], product["Name"], record)
            for record in self.records
            for product in record.get("Products", ())
            if fnmatchcase(product["Name"], pattern)
        ]

    def product(self, pattern: str) -> Product | None:
        """The first of them."""
        return next(iter(self.products(pattern)), None)

    def diagnostics(self, key: str) -> list[tuple[Record, Any]]:
        """Each record that has this diagnostic, with its content."""
        found = ((record, record.get("Diagnostics", {}).get(key)) for record in self.records)
        return [(record, content) for record, content in found if content]
