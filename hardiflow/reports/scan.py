"""A scan's figures, as the HTML fragment that its participant's page takes in."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from hardiflow.reports import curves
from hardiflow.reports.html import render
from hardiflow.reports.layout import Figure
from hardiflow.reports.pictures import Pictures
from hardiflow.reports.results import Record, Results

_Painter = Callable[[], Iterator[Figure]]


def render_scan(scan: str, records: Sequence[Record]) -> tuple[str, list[str]]:
    """The fragment, and a line for each figure that could not be drawn."""
    results = Results(records)
    pictures = Pictures(results)

    def charts(*painters: Callable[[Results], Iterator[Figure]]) -> list[_Painter]:
        return [partial(painter, results) for painter in painters]

    plan: dict[str, list[_Painter]] = {
        "Data": [
            pictures.mask,
            *charts(curves.scheme, curves.gradient_check, curves.motion),
            pictures.noise,
        ],
        "Calibration": charts(curves.lambda_curve, curves.cross_validation, curves.calibration_fit),
        "Maps": [pictures.colour_fa, pictures.signal_maps],
        "Orientations": [pictures.glyphs, *charts(curves.response, curves.peak_counts)],
        "Tracking": [pictures.streamlines],
    }
    problems: list[str] = []
    chapters = {
        title: figures
        for title, painters in plan.items()
        if (figures := [figure for paint in painters for figure in _attempt(paint, problems)])
    }
    return render("scan.html", scan=scan, chapters=chapters, problems=problems), problems


def _attempt(paint: _Painter, problems: list[str]) -> list[Figure]:
    """A figure that fails is named on the page, and does not cost the scan its results."""
    try:
        return list(paint())
    except Exception as error:
        name = getattr(paint, "func", paint).__name__.replace("_", " ")
        problems.append(f"The {name} figure could not be drawn: {type(error).__name__}: {error}")
        return []
