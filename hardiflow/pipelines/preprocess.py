"""From ingested series to the image, mask and noise maps that the models are fitted to."""

from collections.abc import Sequence
from typing import Any

from nipype.interfaces.utility import Merge, Select
from nipype.pipeline.engine import Node, Workflow

from hardiflow.interfaces.mask import BrainMask
from hardiflow.interfaces.mppca import DenoiseMPPCA
from hardiflow.interfaces.preprocessed import PublishPreprocessed
from hardiflow.io.scans import Series
from hardiflow.nodes.building import Parameters, collect_records, method_node, port
from hardiflow.nodes.restartable import RestartableNode

__all__ = ["init_preprocess_wf"]

_OUTPUTS = (
    "dwi_file",
    "gradients_file",
    "mask_file",
    "sigma_file",
    "residual_sigma_file",
    "noisy_dwi_file",
)


def init_preprocess_wf(
    *,
    preproc: str = "builtin",
    reason: str = "",
    denoise: str = "mppca",
    unring: bool = False,
    smooth: float | None = None,
    check_gradients: str = "warn",
    noise_sigma: float | None = None,
    has_mask: bool = False,
    sidecars: Sequence[dict[str, Any]] = ({},),
    fieldmaps: Sequence[Series] = (),
    threads: int = 1,
    parameters: Parameters | None = None,
    name: str = "preprocess_wf",
) -> Workflow:
    """Build the graph that masks and denoises a scan."""
    workflow = Workflow(name)
    inputnode = port("inputnode", ["dwi_files", "gradients_files", "mask_file"])
    outputnode = port("outputnode", [*_OUTPUTS, "records"])
    files: dict[str, tuple[Node, str]] = {}
    for field in ("dwi_file", "gradients_file"):
        select = RestartableNode(
            Select(index=0), name=f"select_{field}", run_without_submitting=True
        )
        workflow.connect(inputnode, f"{field}s", select, "inlist")
        files[field] = select, "out"
    files["noisy_dwi_file"] = files["dwi_file"]
    steps: list[Node] = []

    def add(interface: Any, **inputs: Any) -> Node:
        node = method_node(interface, threads=threads, parameters=parameters, **inputs)
        for field in set(files) & set(node.inputs.copyable_trait_names()):
            workflow.connect(*files[field], node, field)
        files.update({f: (node, f) for f in node.outputs.copyable_trait_names() if f != "record"})
        steps.append(node)
        return node

    if has_mask:
        files["mask_file"] = inputnode, "mask_file"
    else:
        add(BrainMask)
    add(DenoiseMPPCA, denoise=denoise == "mppca", sigma=noise_sigma)
    merge = RestartableNode(Merge(len(steps)), name="steps", run_without_submitting=True)
    for position, node in enumerate(steps, start=1):
        workflow.connect(node, "record", merge, f"in{position}")
    files["records"] = merge, "out"
    add(PublishPreprocessed, correction="none", reason=reason)
    for field in _OUTPUTS:
        workflow.connect(*files[field], outputnode, field)
    collect_records(workflow, steps, outputnode)
    return workflow
