"""The figures that are drawn from numbers: gradients, motion and calibration."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np
from markupsafe import Markup

from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.signal.tikhonov import USUAL_LAMBDA
from hardiflow.reports.branches import branch_label
from hardiflow.reports.charts import (
    MUTED,
    PALETTE,
    Axis,
    Chart,
    bar_chart,
    drawing,
    element,
    legend,
)
from hardiflow.reports.layout import Figure
from hardiflow.reports.results import Results

_BLUE, _ORANGE, _GREEN = PALETTE[:3]
_CRITERIA = {"lcurve": "L-curve criterion", "gcv": "GCV score"}
_VERDICTS = {
    "ok": "The table as given makes the most continuous fibres.",
    "wrong": "Another table makes more continuous fibres than the one that was given and used.",
    "fixed": "Another table made more continuous fibres, and was used in place of the given one.",
    "undecided": "The tables score too much alike for this scan to decide between them.",
}


def scheme(results: Results) -> Iterator[Figure]:
    """Where the directions lie, and the order of the b-values."""
    table = results.table
    if table is None:
        return
    groups = {f"b = {shell.bvalue:.0f}": shell.volumes for shell in table.all_shells}
    counts = [f"{s.n_directions} at b = {s.bvalue:.0f}" for s in table.all_shells]
    if len(groups) > len(PALETTE):  # a Cartesian grid
        groups = {"weighted": np.flatnonzero(~table.is_b0)}
        counts = [f"{len(groups['weighted'])} up to b = {table.bvals.max():.0f}"]
    yield Figure(
        "Gradient directions",
        f"Distinct directions: {', '.join(counts)} s/mm². The upper half of the sphere is seen "
        "from above, with areas kept: the dots should cover it evenly.",
        charts=[_hemisphere(table, groups)],
        span=2,
    )
    chart = Chart(Axis.around("Volume", [0, len(table) - 1]), Axis.around("b (s/mm²)", table.bvals))
    chart.points(np.flatnonzero(table.is_b0), table.bvals[table.is_b0], MUTED)
    for volumes, colour in zip(groups.values(), PALETTE, strict=False):
        chart.points(volumes, table.bvals[volumes], colour)
    caption = f"{len(table)} volumes, {table.is_b0.sum()} of them at b = 0, counted from zero."
    yield Figure("Order of acquisition", caption, charts=[chart.svg()], span=2)


def _hemisphere(table: GradientTable, groups: dict[str, np.ndarray]) -> Markup:
    x, y, radius = 170, 122, 92
    parts = [
        element("circle", cx=x, cy=y, r=radius * np.sqrt(1 - np.cos(polar)), class_="grid")
        for polar in np.radians([30, 60, 90])
    ]
    for letter, across, down in (("L", -1, 0), ("R", 1, 0), ("A", 0, -1), ("P", 0, 1)):
        place = {"x": x + across * (radius + 11), "y": y + 4 + down * (radius + 11)}
        parts.append(element("text", letter, class_="mid", **place))
    upper = table.bvecs * np.where(table.bvecs[:, 2:] < 0, -1, 1)
    flat = upper[:, :2] / np.sqrt(1 + upper[:, 2:]) * (radius, -radius) + (x, y)
    for row, (volumes, colour) in enumerate(zip(groups.values(), PALETTE, strict=False)):
        parts += [element("circle", cx=a, cy=b, r=2.8, fill=colour) for a, b in flat[volumes]]
        parts += legend({list(groups)[row]: colour}, 0, 14 + 16 * row)
    return drawing(parts, 340, 232, "Gradient directions on a hemisphere")


def gradient_check(results: Results) -> Iterator[Figure]:
    """The given table's coherence beside that of its best rivals."""
    for _, check in results.diagnostics("GradientCheck"):
        scores = {name: score or 0.0 for name, score in check.get("Scores", {}).items()}
        charts = []
        if scores:
            given = next(iter(scores))
            best = sorted(scores, key=lambda name: -scores[name])
            shown = {name: scores[name] for name in best if name in (given, *best[:6])}
            doubted = check["Verdict"] in ("wrong", "fixed")
            colours = dict.fromkeys(shown, MUTED) | {given: _ORANGE if doubted else _BLUE}
            charts = [bar_chart(shown, "Fibre coherence", colours=colours)]
        yield Figure(
            f"Gradient check: {check['Verdict']}",
            f"{_VERDICTS.get(check['Verdict'], '')} Its rivals have axes flipped or swapped.",
            charts=charts,
            span=2,
        )


def motion(results: Results) -> Iterator[Figure]:
    """The head's position in each volume."""
    found = results.diagnostics("Motion")
    if not found:
        yield Figure("Motion", "Head motion was neither measured nor corrected in this run.")
    for _, moves in found:
        charts = []
        for key, label in (
            ("Translations", "Translation (mm)"),
            ("Rotations", "Rotation (degrees)"),
            ("FramewiseDisplacement", "Framewise displacement (mm)"),
        ):
            traces = np.array(moves[key], float).reshape(len(moves[key]), -1).T
            volumes, single = np.arange(traces.shape[1]), len(traces) == 1
            # A fixed least range keeps a still head from looking restless.
            span = Axis.around(label, traces, [1] if single else [-0.5, 0.5], zero=single)
            chart = Chart(Axis.around("Volume", volumes), span, height=200)
            names = {"": PALETTE[6]} if single else {"x": _ORANGE, "y": _GREEN, "z": _BLUE}
            for trace, (name, colour) in zip(traces, names.items(), strict=True):
                chart.line(volumes, trace, colour, name)
            if single and (hit := sorted({pair[0] for pair in moves.get("OutlierSlices", ())})):
                chart.points(hit, traces[0, hit], _ORANGE, "has outlier slices")
            charts.append(chart.svg())
        yield Figure(
            "Motion",
            "What the correction found. Slow drift is harmless; a jump of a voxel or more may "
            "have spoilt the volume in which it happened.",
            charts=charts,
        )


def lambda_curve(results: Results) -> Iterator[Figure]:
    """The criterion against lambda, with the chosen and the usual value."""
    for record, curve in results.diagnostics("LambdaCurve"):
        how = record.get("Parameters", {}).get("Selection", "gtv")
        lambdas, errors = np.array(curve["Lambdas"], float), np.array(curve["Errors"], float)
        label = _CRITERIA.get(how, "Error on simulated voxels")
        axis = Axis("Lambda", lambdas.min(), max(lambdas.max(), curve["Chosen"]), log=True)
        chart = Chart(axis, Axis.around(label, errors))
        chart.line(lambdas, errors, _BLUE)
        chart.mark(USUAL_LAMBDA, MUTED, f"usual {USUAL_LAMBDA}")
        origin = "given" if how == "given" else "chosen"
        chart.mark(curve["Chosen"], _ORANGE, f"{origin} {curve['Chosen']:.2g}")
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
        colours = {name: _BLUE if gain >= 0 else _ORANGE for name, gain in gains.items()}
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
