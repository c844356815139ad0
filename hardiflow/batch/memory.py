"""How much memory a scan needs, and how much there is."""

from pathlib import Path

import psutil

from hardiflow.methods.gradients import GradientTable
from hardiflow.pipelines._branches import Branches
from hardiflow.settings import Settings

_GB = 2**30
_LIBRARIES = 0.7  # GB: Python, the libraries, compiled kernels and the simulator
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def estimate_memory(
    voxels: int, table: GradientTable, correction: str, branches: Branches, settings: Settings
) -> float:
    """The peak in GB. Stages run in turn and pass files, so the hungriest one decides."""
    image = 4 * voxels * len(table) / _GB
    return _LIBRARIES + 2 * image


def available_memory() -> float:
    """What this process may take, in GB: nine tenths of the machine's or the container's."""
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CGROUP_LIMITS):
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):
            continue
    return 0.9 * min(limits) / _GB
