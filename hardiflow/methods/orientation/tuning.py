"""Choosing a deconvolution's settings on the scan's own simulator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hardiflow.methods.evaluation.orientation import score_peaks
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.orientation.csd import Weights, csd, msmt
from hardiflow.methods.orientation.peaks import find_peaks
from hardiflow.methods.orientation.response import UNIT, Response, tensor_response
from hardiflow.methods.signal.estimator import Estimator
from hardiflow.methods.simulation.calibration import Calibration
from hardiflow.methods.simulation.crossings import crossing_tissue
from hardiflow.methods.simulation.multitensor import Tissue

__all__ = ["Rehearsal", "Tuned", "tune_weights"]

_THRESHOLDS = (0.1, 0.2, 0.3, 0.4)
_WORTHWHILE = 0.002  # a smaller rise of the merit is chance
_LADDERS = {
    "constraint": (0.1, 0.3, 1.0, 3.0, 10.0),
    "ridge": (0.001, 0.01, 0.1, 1.0, 10.0),
    "balance": (0.0, 0.5, 1.0, 1.5),
    "gain": (1.0, 1.5, 2.5),
}


@dataclass(frozen=True)
class Tuned:
    """The chosen ``settings``, and the simulated success rate (0 to 1) of them and of the start."""

    settings: dict[str, Any]
    success_rate: float
    start_success_rate: float


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """Known crossings as this scan would show them, on which settings can be tried.

    Attributes
    ----------
    tissue : the truth.
    series : each shell's (n, K) series, from the scan's own estimator.
    response : that of the simulated tissue.
    """

    table: GradientTable
    tissue: Tissue
    series: list[np.ndarray]
    response: Response

    @classmethod
    def of_scan(
        cls,
        calibration: Calibration,
        estimator: Estimator,
        response: Response,
        *,
        voxels: int = 1500,
        seed: int = 0,
    ) -> "Rehearsal":
        """Cross fibres like the scan's at any angle over 30 degrees, under the scan's noise."""
        rng, table = np.random.default_rng(seed), calibration.table
        axial, radial = response.diffusivities()
        spread, mean = axial - radial, (axial + 2 * radial) / 3
        # The response comes from the sharpest voxels, and most are blunter.
        tissue = crossing_tissue(
            voxels,
            rng,
            least_angle=30,
            least_weight=0.3,
            axial=(axial - 0.2 * spread, axial + 0.05 * spread),
            radial=(radial, radial + 0.15 * spread),
            isotropic_share=0.4,
            isotropic=mean,
        )
        series = estimator.fit_simulated(calibration.observe(tissue, rng))
        twin = tensor_response(list(response.bvalues[1:]), axial=axial, radial=radial)
        tissues = {name: UNIT * values / values[0] for name, values in response.isotropic.items()}
        return cls(table, tissue, series, Response(twin.bvalues, twin.wm, **tissues))  # type: ignore[arg-type]

    def search(
        self,
        deconvolve: Callable[..., np.ndarray],
        ladders: Mapping[str, Sequence[Any]],
        start: Mapping[str, Any],
    ) -> Tuned:
        """Step each setting along its ladder, from ``start``, for as long as the peaks improve.

        ``deconvolve`` takes the settings as keywords and returns the (n, K) FOD of ``series``.
        The merit is the success rate over several thresholds, less the angular error in radians.
        """
        tried: dict[tuple[Any, ...], tuple[float, float]] = {}

        def merit(settings: dict[str, Any]) -> tuple[float, float]:
            key = tuple(settings.values())
            if key not in tried:
                tried[key] = self._merit(deconvolve(**settings))
            return tried[key]

        best, before = dict(start), None
        while best != before:
            before = best
            for name, ladder in ladders.items():
                for step in (-1, 1):
                    while 0 <= (rung := ladder.index(best[name]) + step) < len(ladder):
                        trial = best | {name: ladder[rung]}
                        if merit(trial)[0] < merit(best)[0] + _WORTHWHILE:
                            break
                        best = trial
        return Tuned(best, merit(best)[1], merit(dict(start))[1])

    def best_of(
        self, deconvolve: Callable[..., np.ndarray], candidates: Sequence[dict[str, Any]]
    ) -> Tuned:
        """As `search`, but try every one of these settings; the first is the start."""
        merits = [self._merit(deconvolve(**settings)) for settings in candidates]
        best = merits.index(max(merits))
        return Tuned(candidates[best], merits[best][1], merits[0][1])

    def _merit(self, fod: np.ndarray) -> tuple[float, float]:
        peaks, truth = find_peaks(fod, max_peaks=4), (self.tissue.directions, self.tissue.fractions)
        scores = [score_peaks(peaks, *truth, threshold=threshold) for threshold in _THRESHOLDS]
        rates = [score.success_rate for score in scores]
        error = np.radians(np.mean([score.angular_error for score in scores]))
        return float(np.mean(rates) + max(rates)) / 2 - error, max(rates)


def tune_weights(
    rehearsal: Rehearsal,
    *,
    multi_tissue: bool = False,
    order: int = 8,
    fixed: Mapping[str, float] | None = None,
) -> Tuned:
    """Choose the `Weights` of `csd` or of `msmt`, other than those that are ``fixed``."""
    table, series, response = rehearsal.table, rehearsal.series, rehearsal.response

    def deconvolve(**settings: float) -> np.ndarray:
        options: dict[str, Any] = {
            "order": order,
            "weights": Weights(**settings),
            "tolerance": 0.03,
        }
        if multi_tissue:
            return msmt(series, response, table, **options).fod
        return csd(series[-1], response, table, **options)

    fixed = dict(fixed or {})
    ladders = {name: ladder for name, ladder in _LADDERS.items() if name not in fixed}
    return rehearsal.search(deconvolve, ladders, vars(Weights()) | fixed)
