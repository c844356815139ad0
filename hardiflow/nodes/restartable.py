"""A node that trusts its cache only while the files that it made are untouched."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node

from hardiflow.io.files import stamp, write_json


class RestartableNode(Node):
    """Nipype checks a node's inputs alone, and would pass on a deleted or cut-off output."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Otherwise the cache key holds the node's consumers, and a new branch would rerun it.
        self.config = {"execution": {"remove_unnecessary_outputs": "false"}}

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        """Whether it has run, and whether that run stands. Nipype's fails on a path with [ ]."""
        if not self._stamps_file.exists():
            return False, False
        key = Path(self.output_dir(), f"_0x{self._get_hashval()[1]}.json")
        return True, key.exists() and self._outputs_are_intact()

    def _run_command(self, execute: bool, copyfiles: bool = True) -> Any:
        result = super()._run_command(execute, copyfiles)
        if execute:
            own = os.path.join(self.output_dir(), f"result_{self.name}.pklz")
            made = [own, *_files_in(result.outputs.get())]
            write_json(self._stamps_file, {path: stamp(path) for path in made})
        return result

    @property
    def _stamps_file(self) -> Path:
        return Path(self.output_dir(), "_stamps.json")

    def _outputs_are_intact(self) -> bool:
        try:
            stamps = json.loads(self._stamps_file.read_bytes())
        except (OSError, ValueError):
            return False
        # A copied work folder must not go on pointing at the original's files.
        here = any(os.path.dirname(path) == self.output_dir() for path in stamps)
        return here and all(stamp(path) == then for path, then in stamps.items())


def _files_in(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _files_in(item)
    elif isinstance(value, str) and os.path.isabs(value) and os.path.isfile(value):
        yield value
