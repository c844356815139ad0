"""``sub-X.html``: the verdict, figures and methods of each of a participant's scans."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from markupsafe import Markup

from hardiflow.reports.branches import Record, branch_label
from hardiflow.reports.citations import cited_references, methods_text
from hardiflow.reports.html import render
from hardiflow.reports.measures import measure, reading_order


@dataclass(frozen=True)
class _Scan:
    """A ledger entry as the page shows it."""

    entry: Mapping[str, Any]
    figures: Markup

    @property
    def name(self) -> str:
        return self.entry["Scan"]

    @property
    def records(self) -> Sequence[Record]:
        # A failed run may leave the records of an earlier one in the entry.
        return self.entry.get("Records", ()) if self.entry.get("Status") == "done" else ()

    @property
    def state(self) -> str:
        if self.entry.get("Status") != "done":
            return "failed"
        return "check" if self.remarks("Warnings") else "passed"

    @property
    def verdict(self) -> str:
        count = len(self.remarks("Warnings"))
        return {
            "failed": "Failed",
            "check": f"Check before use: {count} warning{'s' * (count > 1)}",
            "passed": "No warnings",
        }[self.state]

    def remarks(self, kind: str) -> list[str]:
        """The ``Warnings`` or ``Notes``, each once, with the branch if others lack it."""
        branches: dict[str, list[str]] = {}
        for record in self.records:
            for text in record.get(kind, ()):
                branches.setdefault(text, []).append(branch_label(record))
        return [
            f"{text} ({', '.join(dict.fromkeys(labels))})"
            if self.branches and all(labels)
            else text
            for text, labels in branches.items()
        ]

    @property
    def branches(self) -> dict[str, dict[str, Any]]:
        """The measures of each finished branch and of the stages before it; none if only one."""
        labels = list(dict.fromkeys(filter(None, map(branch_label, self.records))))
        stages = {branch_label(r): (r.get("Branch") or {}).items() for r in self.records}
        leaves = [a for a in labels if not any(stages[a] < stages[b] for b in labels)]
        return {
            leaf: {
                column: value
                for record in self.records
                if branch_label(record) and record["Branch"].items() <= stages[leaf]
                for column, value in record.get("Qc", {}).items()
            }
            for leaf in (leaves if len(leaves) > 1 else ())
        }

    @property
    def branch_columns(self) -> list[str]:
        columns = dict.fromkeys(column for qc in self.branches.values() for column in qc)
        return sorted(columns, key=reading_order)

    @property
    def measures(self) -> dict[str, Any]:
        """The measures that do not depend on the branch."""
        qc = {key: value for record in self.records for key, value in record.get("Qc", {}).items()}
        shared = [column for column in qc if column not in self.branch_columns]
        return {column: qc[column] for column in sorted(shared, key=reading_order)}


def render_participant(
    participant: str, entries: Sequence[Mapping[str, Any]], sections: Mapping[str, str]
) -> str:
    """The page of these ledger entries; ``sections`` holds `render_scan`'s HTML by scan name."""
    return render(
        "participant.html",
        title=f"sub-{participant.removeprefix('sub-')}",
        scans=[_Scan(entry, Markup(sections.get(entry["Scan"], ""))) for entry in entries],
        measure=measure,
        methods_text=methods_text,
        cited_references=cited_references,
        plain=_plain,
    )


def _plain(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
