"""The Pydra task, split by participant, and how a process runs one state of it."""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import pydra
from pydra.engine.helpers import load_task

from hardiflow.batch.participant import run_participant
from hardiflow.batch.planning import plan_participant
from hardiflow.batch.study import Observer, Study
from hardiflow.io._stored import restore, store

#: A state of the split task, as Pydra gives it to a worker: its index, its pickle, the task.
Runnable = tuple[int, Path, Any]
#: Given the GB that a participant needs, waits for them and returns its number of threads.
Admission = Callable[[float], int]

_supervision: ContextVar[tuple[Observer, Admission]] = ContextVar("supervision")


def split_by_participant(study: Study, participants: list[str], folder: Path) -> Any:
    """The task. ``folder`` is new for each batch: what is cached is for Nipype to say."""
    study_file = folder / "study.pickle"
    store(study_file, study)
    task = pydra.mark.task(process_participant)(
        name="hardiflow", study_file=str(study_file), cache_dir=folder
    )
    return task.split("participant", participant=participants)


def process_participant(study_file: str, participant: str) -> Any:
    """Plan a participant, wait for its share of the machine, and return its `Outcome`.

    The annotation is loose because Pydra would make an output of each field of a dataclass.
    """
    study = restore(study_file, Study)
    observer, admit = _supervision.get()
    plan = plan_participant(study, participant)
    outcome = run_participant(
        study, participant, plan, threads=admit(plan.memory), observer=observer
    )
    observer.finished(outcome)
    return outcome


def run_state(index: int, task_file: Path, observer: Observer, admit: Admission) -> None:
    """Run one participant's state of the pickled task in this process."""
    _supervision.set((observer, admit))
    task = load_task(task_file, index)
    # A scheduler may start a killed job again, and Pydra would wait for the dead job's lock.
    Path(task.cache_dir, f"{task.checksum}.lock").unlink(missing_ok=True)
    task()


def run_job() -> None:
    """A cluster job's entry point. Its arguments are the task's file, the index and the threads."""
    task_file, index, threads = sys.argv[1:]
    run_state(int(index), Path(task_file), Observer(), lambda memory: int(threads))
