"""The graph that traces streamlines."""

from pathlib import Path

from nipype.pipeline.engine import Workflow

from hardiflow.choices.tracking import TRACKERS
from hardiflow.errors import UsageError
from hardiflow.nodes.building import (
    Parameters,
    collect_records,
    connect_matching,
    method_node,
    port,
)

__all__ = ["init_tracking_wf"]


def init_tracking_wf(
    *,
    tracker: str = "det",
    streamlines: int = 100_000,
    tract_format: str = "tck",
    step: float | None = None,
    angle: float | None = None,
    momentum: float | None = None,
    min_length: float | None = None,
    max_length: float | None = None,
    stop_threshold: float | None = None,
    seeds: Path | None = None,
    seed_grid: int | None = None,
    threads: int = 1,
    seed: int = 0,
    parameters: Parameters | None = None,
    name: str = "tracking_wf",
) -> Workflow:
    """Trace streamlines by one value of ``--tracker``; what is None is set from the scan.

    inputnode: ``mask_file``, and either ``fod_file`` and ``peaks_file`` or ``tensor_file``.
    outputnode: ``tractogram_file``, ``density_file``, ``records``.
    """
    if tracker not in TRACKERS:
        raise UsageError(f"the tracker is one of {', '.join(TRACKERS)}, not '{tracker}'")
    if seeds is not None and not Path(seeds).is_file():
        raise UsageError(f"{seeds}: there is no such file of seeds")
    workflow = Workflow(name=name)
    inputnode = port("inputnode", ["fod_file", "peaks_file", "tensor_file", "mask_file"])
    outputnode = port("outputnode", ["tractogram_file", "density_file", "records"])
    track = method_node(
        TRACKERS[tracker].load(),
        threads=threads,
        parameters=parameters,
        seed=seed,
        streamlines=streamlines,
        tract_format=tract_format,
        step=step,
        angle=angle,
        momentum=momentum,
        min_length=min_length,
        max_length=max_length,
        stop_threshold=stop_threshold,
        seeds_file=None if seeds is None else Path(seeds).resolve(),
        seed_grid=seed_grid,
    )
    connect_matching(workflow, inputnode, track)
    connect_matching(workflow, track, outputnode)
    collect_records(workflow, [track], outputnode)
    return workflow
