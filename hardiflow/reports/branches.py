"""Naming the branch of a run to which a record belongs."""

from collections.abc import Mapping
from typing import Any

Record = Mapping[str, Any]

_STAGES = ("signal_fit", "fodf", "tracker")


def branch_label(record: Record) -> str:
    """The methods that led to a record, such as ``bayes-local · csd``; empty if all share it."""
    branch = record.get("Branch") or {}
    return " · ".join(str(branch[stage]) for stage in _STAGES if branch.get(stage))
