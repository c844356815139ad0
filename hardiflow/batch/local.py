"""Pydra's worker for this machine: a process per participant, within ``--nprocs`` and ``--mem``.

Pydra's own pool knows nothing of memory, and one killed process would break it for all.
"""

import asyncio
import logging
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from pydra.engine.workers import Worker

from hardiflow.batch.participant import record_abrupt_end
from hardiflow.batch.study import Observer, Outcome, Study
from hardiflow.batch.task import Runnable, run_state
from hardiflow.nodes.running import cause_of

_log = logging.getLogger("hardiflow")
_POLL = 0.05  # seconds
# Forking spares each participant the imports. It is safe because the parent has no threads.
_PROCESSES: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


class Resources:
    """The cores and GB that are free, and each participant's share of them."""

    def __init__(self, cores: int, memory: float, *, threads: int | None, waiting: int) -> None:
        self.cores, self.memory = cores, memory
        self._threads = min(threads, cores) if threads else None
        self._waiting, self._running = waiting, 0

    def take(self, memory: float) -> int | None:
        """Reserve this much and return the threads to use, or None if it has to wait."""
        if self._running and (memory > self.memory or self.cores < (self._threads or 1)):
            return None
        # Participants side by side scale better than threads, as far as the memory goes.
        fitting = self.memory // memory if memory else self.cores
        side_by_side = max(1, min(self._waiting, fitting))
        threads = self._threads or math.ceil(self.cores / side_by_side)
        self._change(threads, memory, 1)
        self._waiting -= 1
        return threads

    def give_back(self, threads: int, memory: float) -> None:
        """Free what `take` reserved."""
        self._change(threads, memory, -1)

    def _change(self, threads: int, memory: float, sign: int) -> None:
        self.cores -= sign * threads
        self.memory -= sign * memory
        self._running += sign


class LocalWorker(Worker):
    """Starts participants in order. Each plans itself, then waits to be admitted."""

    plugin_name = "local"

    def __init__(self, study: Study, observer: Observer, resources: Resources) -> None:
        super().__init__()
        self._study, self._observer, self._resources = study, observer, resources
        self._budget = resources.memory
        self._door = asyncio.Lock()
        self._started = 0
        self._children: set[_Child] = set()

    async def run_el(self, runnable: Runnable, **unused: Any) -> None:
        """Run the next participant. Pydra calls this once for each, in no set order."""
        _, task_file, task = runnable
        async with self._door:
            index, self._started = self._started, self._started + 1
            participant = task.inputs.participant[index]
            child = _Child(index, task_file, self._observer)
            self._children.add(child)
            while child.memory is None and child.is_running():
                await self._pause()
            memory = child.memory or 0.0
            while (threads := self._resources.take(memory)) is None:
                await self._pause()
        if memory > self._budget:
            self._observer.message(
                participant,
                f"may need {memory:.1f} GB, more than the {self._budget:.1f} GB allowed; "
                "it runs alone",
            )
        child.admit(threads)
        while child.is_running():
            await self._pause()
        cause = child.end()
        self._children.remove(child)
        self._resources.give_back(threads, memory)
        self._observer.finished(child.outcome or record_abrupt_end(self._study, participant, cause))

    def close(self) -> None:
        """Stop every participant at once: no file is in its place until it is whole."""
        while self._children:
            self._children.pop().end()

    async def _pause(self) -> None:
        self._observer.tick()
        await asyncio.sleep(_POLL)


class _Child:
    """The parent's side of a participant's process."""

    def __init__(self, index: int, task_file: Path, observer: Observer) -> None:
        self.memory: float | None = None
        self.outcome: Outcome | None = None
        self._crash: str | None = None
        self._observer = observer
        self._pipe, far_end = _PROCESSES.Pipe()
        self._process = _PROCESSES.Process(
            target=_serve, args=(index, task_file, far_end, os.getpid())
        )
        self._process.start()
        far_end.close()

    def is_running(self) -> bool:
        """Pass on what it has said, and tell whether it may say more."""
        alive = self._process.is_alive()
        with suppress(EOFError, OSError):
            while self._pipe.poll():
                self._hear(*self._pipe.recv())
        return alive

    def admit(self, threads: int) -> None:
        with suppress(OSError):
            self._pipe.send(threads)

    def end(self) -> str:
        """Kill what is left of it, programs that it started too, and say how it ended."""
        status = self._process.exitcode
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.join()
        self._process.close()
        self._pipe.close()
        if status == -signal.SIGKILL:
            return "its process was killed, most likely for lack of memory; lower --mem or --nprocs"
        if status and status < 0:
            return f"its process was stopped by {signal.Signals(-status).name}"
        return self._crash or f"its process ended with status {status}"

    def _hear(self, event: str, *content: Any) -> None:
        if event == "needs":
            self.memory = content[0]
        elif event == "finished":
            self.outcome = content[0]
        elif event == "crashed":
            self._crash = content[0]
        else:
            getattr(self._observer, event)(*content)


class _Relay(Observer):
    """The child's side: sends what it is told to the parent."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe, self._process = pipe, os.getpid()
        self._sending = threading.Lock()

    def send(self, *event: Any) -> None:
        if os.getpid() == self._process:  # a plugin's workers inherit this object
            with self._sending:
                self._pipe.send(event)

    def admit(self, memory: float) -> int:
        self.send("needs", memory)
        return self._pipe.recv()

    def stage(self, participant: str, scan: str, title: str, state: str) -> None:
        self.send("stage", participant, scan, title, state)

    def progress(self, participant: str, fraction: float) -> None:
        self.send("progress", participant, fraction)

    def message(self, participant: str, text: str) -> None:
        self.send("message", participant, text)

    def finished(self, outcome: Outcome) -> None:
        self.send("finished", outcome)


def _serve(index: int, task_file: Path, pipe: Connection, parent: int) -> None:
    os.setpgid(0, 0)  # so that it can be killed together with what it starts
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    # Not the parent's progress display.
    sys.stdout, sys.stderr = sys.__stdout__ or sys.stdout, sys.__stderr__ or sys.stderr
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    relay = _Relay(pipe)
    try:
        run_state(index, task_file, relay, relay.admit)
    except Exception as error:
        _log.exception("the participant's run broke off")
        relay.send("crashed", cause_of(error))
    os._exit(0)  # a plugin's broken pool would hold up an orderly exit


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os.killpg(0, signal.SIGKILL)
