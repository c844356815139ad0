"""The plot of ``hardiflow gtv``."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from hardiflow.io.files import atomic_path
from hardiflow.methods.signal.tikhonov import USUAL_LAMBDA

_AXES = {"snr": "SNR of the b0", "bvalue": "b (s/mm²)"}
_CURVES = {"snr": "SNR {:g}", "bvalue": "b = {:g}"}


def plot_lambdas(path: Path, rows: Sequence[Mapping[str, float]]) -> None:
    """Draw rows of ``bvalue``, ``snr`` and ``lambda``, over SNR and over b."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, across, fixed in zip(panels, _AXES, reversed(_AXES), strict=True):
        for value in dict.fromkeys(row[fixed] for row in rows):
            points = [(row[across], row["lambda"]) for row in rows if row[fixed] == value]
            axes.plot(*zip(*points, strict=True), "o-", label=_CURVES[fixed].format(value))
        axes.axhline(USUAL_LAMBDA, color="grey", linestyle=":", label=f"usual {USUAL_LAMBDA}")
        axes.set(xlabel=_AXES[across], yscale="log")
        axes.legend(fontsize="small", ncols=2)
    panels[0].set_ylabel("Lambda of least error")
    with atomic_path(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=150)
