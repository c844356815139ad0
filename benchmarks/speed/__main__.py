"""Time hardiflow beside MRtrix3 and DIPY, in turn, on the same scans and threads.

python -m benchmarks.speed --data DIR [--only PART ...]
"""

import argparse
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import psutil
import scipy.linalg  # noqa: F401  (loads the BLAS libraries, so that they can be listed)
from threadpoolctl import threadpool_info

from benchmarks.speed import large_scans, whole_job
from benchmarks.speed.race import Race
from benchmarks.speed.watch import Cost, cost_of, cost_of_command, typical
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.sphere.directions import hemisphere

AREAS = ("preprocess", "signal", "deconvolution", "rumba", "tracking")
_HEAVY = 1.0  # seconds on one thread


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    header = list(header)
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def stages_of(cost: Cost, name: str = "whole run") -> list[tuple[str, float, float]]:
    return [(n, c.seconds, c.peak) for n, c in (*cost.stages.items(), (f"**{name}**", cost))]


class Benchmark:
    """Each public method is one part, and prints its tables."""

    def __init__(self, data: Path, folder: Path, threads: int, repeats: int) -> None:
        self._data, self._folder, self._threads, self._repeats = data, folder, threads, repeats
        self._ours = folder / "hardiflow"

    def machine(self) -> None:
        names = [line for line in _read("/proc/cpuinfo").splitlines() if "model name" in line]
        peer = subprocess.run(["dwi2fod", "-version"], capture_output=True, text=True).stdout
        libraries = ("hardiflow", "numpy", "scipy", "numba", "nipype", "dipy")
        blas = (info for info in threadpool_info() if info["user_api"] == "blas")
        rows = {
            "Processor": names[0].split(": ")[1] if names else platform.processor(),
            "Threads": self._threads,
            "Memory": f"{psutil.virtual_memory().total / 2**30:.0f} GB",
            "BLAS kernel": ", ".join({f"{i['prefix']} {i.get('architecture')}" for i in blas}),
            "Python": platform.python_version(),
            "Libraries": ", ".join(f"{name} {version(name)}" for name in libraries),
            "MRtrix3": peer.split()[2],
            "Repeats": self._repeats,
        }
        table("Machine", ["What", "Value"], rows.items())

    def start(self) -> None:
        empty = os.environ | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=self._folder)}
        first, second = (self._run(self._threads, env=empty).seconds for _ in range(2))
        rerun = self._run(self._threads, fresh=False, env=empty).seconds
        helped = typical([cost_of_command("--help") for _ in range(5)]).seconds
        rows = [
            ("`--help`", helped, 0.5),
            ("Compiling, in the first run", first - second, 60),
            ("A rerun with nothing to do", rerun, 10),
        ]
        table("Start-up", ["What", "Seconds", "Limit"], rows)

    def whole(self) -> None:
        self._warm_up()
        pairs = [
            (
                self._run(self._threads),
                whole_job.by_mrtrix(self._data, self._folder / "mrtrix", self._threads),
            )
            for _ in range(self._repeats)
        ]
        ours, theirs = (typical(list(costs)) for costs in zip(*pairs, strict=True))
        rows = [*stages_of(ours, "hardiflow"), *stages_of(theirs, "MRtrix3")]
        table("The whole job", ["Stage", "Seconds", "Peak, GB"], rows)
        print(f"\nRatio: {theirs.seconds / ours.seconds:.2f} (target 2, under 2 GB)")

    def stages(self) -> None:
        self._warm_up()
        scan = whole_job.prepared(self._data, self._ours)

        def races() -> Iterable[Race]:
            for area in AREAS:
                (self._folder / area).mkdir(exist_ok=True)
                module = import_module(f"benchmarks.speed.{area}")
                yield from module.races(scan, self._folder / area, self._threads)

        header = "Stage", "Seconds", "GB", "Peer", "Its seconds", "Its GB", "Speed ratio", "Target"
        table("Single stages", header, map(self._race, races()))

    def threads(self) -> None:
        self._warm_up()
        pairs = [(self._run(1), self._run(2)) for _ in range(self._repeats)]
        one, two = (stages_of(typical(list(costs))) for costs in zip(*pairs, strict=True))
        fast = {name: seconds for name, seconds, _ in two}
        rows = [(n, slow, fast[n], slow / fast[n]) for n, slow, _ in one if slow > _HEAVY]
        table("Threads", ["Stage", "One, s", "Two, s", "Ratio (target 1.7)"], rows)

    def growth(self) -> None:
        self._warm_up()
        scheme = GradientTable.from_shells({2000: hemisphere(48)}, n_b0=3)
        (few, small), (many, large) = (self._head(scheme, mm) for mm in (3.2, 3.2 / 10 ** (1 / 3)))
        grown = {name: (seconds, peak) for name, seconds, peak in stages_of(large)}
        rows = [(n, s, grown[n][0], peak, grown[n][1]) for n, s, peak in stages_of(small)]
        header = "Stage", f"{few} voxels, s", f"{many} voxels, s", "Small, GB", "Large, GB"
        table("Ten times the voxels", header, rows)

    def hcp(self) -> None:
        voxels, cost = self._head(large_scans.hcp_table(), 1.25, "--mem", "12G")
        table(f"HCP's size, {voxels} voxels", ["Stage", "Seconds", "Peak, GB"], stages_of(cost))

    def _run(self, threads: int, **options) -> Cost:
        return whole_job.by_hardiflow(self._data, self._ours, threads, **options)

    def _warm_up(self) -> None:
        self._run(self._threads, fresh=False)

    def _head(self, scheme: GradientTable, voxel: float, *flags: str) -> tuple[int, Cost]:
        bids, output = self._folder / "head", self._folder / "head-out"
        voxels = large_scans.write_head(bids, scheme, voxel)
        cost = cost_of_command(bids, output, "participant", "--nprocs", self._threads, *flags)
        shutil.rmtree(bids)
        shutil.rmtree(output)
        return voxels, cost

    def _race(self, race: Race) -> list[object]:
        race.ours()  # compiles
        calls = [race.ours, race.peer] if race.peer else [race.ours]
        rounds = [[cost_of(call) for call in calls] for _ in range(self._repeats)]
        ours, *peers = (typical(list(costs)) for costs in zip(*rounds, strict=True))
        row = [race.name, ours.seconds, ours.peak]
        if not peers:
            return [*row, "", "", "", "", f"{race.target:g} s" if race.target else ""]
        peer = peers[0]
        ratio = (ours.work or 1) / ours.seconds / ((peer.work or 1) / peer.seconds)
        target = f"{race.target:g}" if race.target else ""
        return [*row, race.peer_name, peer.seconds, peer.peak, ratio, target]


def _read(path: str) -> str:
    return Path(path).read_text() if os.path.exists(path) else ""


def main() -> None:
    parts = [name for name in vars(Benchmark) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the real scans")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scratch", type=Path, help="where to work; hcp needs 30 GB")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
        benchmark = Benchmark(
            arguments.data.absolute(), Path(folder), arguments.threads, arguments.repeats
        )
        for part in arguments.only:
            getattr(benchmark, part)()


if __name__ == "__main__":
    main()
