"""Showing a batch as it runs: bars on a terminal, plain lines elsewhere, then a summary."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskID, TextColumn, TimeElapsedColumn

from hardiflow.batch.study import Observer, Outcome, Study
from hardiflow.io import ledger

_REDRAW = 0.1  # seconds


class Terminal(Observer):
    """Prints a line for each stage, and keeps the outcomes for the summary."""

    def __init__(self, study: Study, participants: int) -> None:
        self._study, self._participants = study, participants
        self._outcomes: list[Outcome] = []
        self._began = time.monotonic()
        self._stage_began: dict[tuple[str, str], float] = {}

    def stage(self, participant: str, scan: str, title: str, state: str) -> None:
        if state == "started":
            self._stage_began[scan, title] = time.monotonic()
            self._begin(participant, f"{scan}: {title}")
        elif state == "done":
            began = self._stage_began.pop((scan, title), self._began)
            self._print(f"{scan}: {title}: done in {time.monotonic() - began:.1f} s")
        else:
            self._print(f"{scan}: {title}: cached")

    def message(self, participant: str, text: str) -> None:
        self._print(f"sub-{participant}: {text}")

    def finished(self, outcome: Outcome) -> None:
        if not (outcome.done or outcome.failed) and self._study.settings.participant_label:
            outcome.failed[f"sub-{outcome.participant}"] = "no diffusion scan matches the selection"
        self._outcomes.append(outcome)
        state = "failed" if outcome.failed else "done" if outcome.done else "no scan selected"
        count = f"{len(self._outcomes)} of {self._participants}"
        self._print(f"sub-{outcome.participant}: {state} ({count})")

    def summarise(self) -> int:
        """Name each warning and failure, say where the results are, and return the status."""
        output = self._study.output
        outcomes = sorted(self._outcomes, key=lambda outcome: outcome.participant)
        for outcome in outcomes:
            for warning in outcome.warnings:
                print(f"warning: {warning}", file=sys.stderr)
        for outcome in outcomes:
            log = ledger.log_path(output, outcome.participant)
            for scan, cause in outcome.failed.items():
                print(f"failed: {scan}: {cause}", file=sys.stderr)
            if outcome.failed and log.exists():
                print(f"  log: {log}", file=sys.stderr)
        done = sum(len(outcome.done) for outcome in outcomes)
        failed = sum(len(outcome.failed) for outcome in outcomes)
        seconds = time.monotonic() - self._began
        print(f"{done} scan{'s' * (done != 1)} done and {failed} failed in {seconds:.0f} s.")
        if done:
            name = f"sub-{outcomes[0].participant}" if len(outcomes) == 1 else "sub-*"
            print(f"Report: {output / name}.html\nResults: {output}")
        return 1 if failed else 0

    def _begin(self, participant: str, what: str) -> None:
        self._print(f"{what} ...")

    def _print(self, line: str) -> None:
        with suppress(OSError):  # a closed pipe or a full log must not end the batch
            print(line, flush=True)


class _LiveTerminal(Terminal):
    """Adds a bar for each running participant, and one for the study."""

    def __init__(self, study: Study, participants: int, bars: Progress) -> None:
        super().__init__(study, participants)
        self._bars, self._drawn = bars, 0.0
        self._running: dict[str, TaskID] = {}
        self._all = bars.add_task("Participants", total=participants, visible=participants > 1)

    def progress(self, participant: str, fraction: float) -> None:
        if participant in self._running:
            self._bars.update(self._running[participant], total=1.001, completed=fraction)

    def finished(self, outcome: Outcome) -> None:
        self._remove_bar(outcome.participant)
        self._bars.advance(self._all)
        super().finished(outcome)

    def tick(self) -> None:
        if time.monotonic() > self._drawn + _REDRAW:
            self._drawn = time.monotonic()
            self._bars.refresh()

    def _begin(self, participant: str, what: str) -> None:
        self._remove_bar(participant)
        self._running[participant] = self._bars.add_task(what, total=None)

    def _remove_bar(self, participant: str) -> None:
        if participant in self._running:
            self._bars.remove_task(self._running.pop(participant))

    def _print(self, line: str) -> None:
        self._bars.console.print(line, markup=False, highlight=False)


@contextmanager
def open_terminal(study: Study, participants: int) -> Iterator[Terminal]:
    """The display that suits standard output."""
    if not sys.stdout.isatty():
        yield Terminal(study, participants)
        return
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn()
    # It redraws when told to: a thread of its own would make forking unsafe.
    with Progress(
        *columns, TimeElapsedColumn(), console=Console(), auto_refresh=False, transient=True
    ) as bars:
        yield _LiveTerminal(study, participants, bars)
