"""The charts of the calibration and of the fits."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from hardiflow.methods.signal.tikhonov import USUAL_LAMBDA
from hardiflow.reports.branches import branch_label
from hardiflow.reports.charts import (
    BLUE,
    MUTED,
    ORANGE,
    PALETTE,
    Axis,
    Chart,
    bar_chart,
)
from hardiflow.reports.layout import Figure
from hardiflow.reports.results import Results

_CRITERIA = {"lcurve": "L-curve criterion", "gcv": "GCV score"}


def lambda_curve(results: Results) -> Iterator[Figure]:
    """The criterion against lambda, with the chosen and the usual value."""
    for record, curve in results.diagnostics("LambdaCurve"):
        how = record.get("Parameters", {}).get("Selection", "gtv")
        lambdas, errors = np.array(curve["Lambdas"], float), np.array(curve["Errors"], float)
        label = _CRITERIA.get(how, "Error on simulated voxels")
        axis = Axis("Lambda", lambdas.min(), max(lambdas.max(), curve["Chosen"]), log=True)
        chart = Chart(axis, Axis.around(label, errors))
        chart.line(lambdas, errors, BLUE)
        chart.mark(USUAL_LAMBDA, MUTED, f"usual {USUAL_LAMBDA}")
        origin = "given" if how == "given" else "chosen"
        chart.mark(curve["Chosen"], ORANGE, f"{origin} {curve['Chosen']:.2g}")
        yield Figure(
            "Choice of lambda" if how in _CRITERIA else "Ground truth validation of lambda",
            "Too little smoothing fits the noise and too much blurs crossings. "
            "The curve is that of the highest shell.",
            charts=[chart.svg()],
            span=3,
        )


def cross_validation(results: Results) -> Iterator[Figure]:
    """How much better than the usual lambda each fit predicts unseen directions."""
    gains = {
        name: round(100 * (1 - score), 1)
        for _, scores in results.diagnostics("CrossValidation")
        for name, score in scores.items()
        if score is not None
    }
    if gains:
        colours = {name: BLUE if gain >= 0 else ORANGE for name, gain in gains.items()}
        gains[f"lambda {USUAL_LAMBDA}"] = 0
        yield Figure(
            "Cross-validated gain",
            "Each fit predicts directions that it has not seen. Above zero it does better than "
            "the usual fixed lambda. Noise in those directions keeps any gain small.",
            charts=[
                bar_chart(gains, "Fall in held-out error", colours=colours, unit="%", reach=10)
            ],
            span=3,
        )


def calibration_fit(results: Results) -> Iterator[Figure]:
    """Each feature's quantiles in the scan and in its simulator."""
    for _, features in results.diagnostics("CalibrationFit"):
        # "b=1000 mean": one chart for each feature, with a colour for each shell.
        kinds: dict[str, dict[str, dict[str, list[float]]]] = {}
        for name, fit in features.items():
            shell, _, kind = name.partition(" ")
            kinds.setdefault(kind, {})[shell] = fit
        charts = []
        for kind, shells in kinds.items():
            values = [fit[key] for fit in shells.values() for key in ("Measured", "Simulated")]
            span = Axis.around(f"S/S0, {kind}", *values, zero=True)
            chart = Chart(Axis("Percentile of voxels", 0, 100), span, height=210)
            for (shell, fit), colour in zip(shells.items(), cycle(PALETTE)):
                percent = 100 * np.array(fit["Quantiles"])
                chart.line(percent, fit["Simulated"], colour)
                chart.points(percent, fit["Measured"], colour, shell if len(shells) < 5 else "")
            charts.append(chart.svg())
        yield Figure(
            "Simulated against measured signal",
            "Dots are the scan and lines are its simulator. Lambda and the priors come from the "
            "simulator, so they suit the scan as far as the lines follow the dots.",
            charts=charts,
        )


def response(results: Results) -> Iterator[Figure]:
    """The signal of a single fibre, with which the scan was deconvolved."""
    for _, profile in results.diagnostics("Response"):
        shells = profile["Amplitudes"]
        chart = Chart(
            Axis("Angle to the fibre (degrees)", 0, 90),
            Axis.around("S/S0", *shells.values(), zero=True),
        )
        for (shell, amplitudes), colour in zip(shells.items(), cycle(PALETTE)):
            chart.line(profile["Angles"], amplitudes, colour, shell if len(shells) < 5 else "")
        caption = "The signal of one fibre should rise steadily from along it to across it."
        yield Figure("Fibre response", caption, charts=[chart.svg()], span=3)


def peak_counts(results: Results) -> Iterator[Figure]:
    """How many fibres each method finds."""
    found = results.diagnostics("PeakCounts")
    charts = [
        bar_chart(
            {
                f"{peaks} peak{'s' * (peaks != 1)}": round(100 * count / max(sum(counts), 1), 1)
                for peaks, count in enumerate(counts)
            },
            branch_label(record) or record["Method"],
            unit="%",
        )
        for record, counts in found
    ]
    if charts:
        caption = "Of all voxels in the mask, so grey matter and fluid count too."
        yield Figure("Peaks in a voxel", caption, charts=charts, span=3 if len(charts) == 1 else 6)
