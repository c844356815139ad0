"""What the reports call each quality measure."""

from dataclasses import dataclass
from typing import Any

from hardiflow.reports.html import format_number, is_number


@dataclass(frozen=True)
class Measure:
    """A column of ``group_qc.tsv`` as people read it."""

    label: str
    unit: str = ""
    meaning: str = ""

    def format(self, value: Any) -> str:
        """The value without its unit; a fraction in percent if that is the unit."""
        if self.unit == "%" and is_number(value):
            value = round(100 * value, 1)
        return format_number(value)


_MEASURES = {
    "snr": Measure("SNR", "", "Median b = 0 signal over the noise of the raw scan"),
    "brain_volume_l": Measure("Mask volume", "L", "Volume of the brain mask"),
    "mean_fd_mm": Measure("Mean motion", "mm", "Mean framewise displacement"),
    "max_fd_mm": Measure("Largest motion", "mm", "Largest framewise displacement"),
    "outlier_slices": Measure("Outlier slices", "", "Slices whose signal dropped out"),
    "mean_fa": Measure("Mean FA", "", "Mean fractional anisotropy in the mask"),
    "lambda": Measure("Lambda", "", "Weight of the smoothness penalty on the highest shell"),
    "fit_error": Measure("Fit error", "", "RMS error of S/S0 on held-out directions"),
    "cv_gain": Measure("Held-out gain", "%", "Fall in held-out error from that of lambda 0.006"),
    "streamlines": Measure("Streamlines", "", "Streamlines written"),
    "mean_length_mm": Measure("Mean length", "mm", "Mean length of the streamlines"),
}


def measure(column: str) -> Measure:
    """How to show a column; one that is not known keeps its own name."""
    return _MEASURES.get(column) or Measure(column.replace("_", " "))


def reading_order(column: str) -> int:
    """A sort key: from the raw data to the streamlines, then the columns that are not known."""
    return [*_MEASURES, column].index(column)
