"""Choosing a deconvolution's settings on the scan's own simulator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hardiflow.methods.evaluation.orientation import score_peaks
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.orientation.csd import Weights, csd, msmt
from hardiflow.methods.orientation.detail import restore_detail
from hardiflow.methods.orientation.peaks import find_peaks
from hardiflow.methods.orientation.response import UNIT, Response, tensor_response
from hardiflow.methods.signal.estimator import Estimator
from hardiflow.methods.simulation.calibration import Calibration, Simulated
from hardiflow.methods.simulation.crossings import crossing_tissue
from hardiflow.methods.simulation.multitensor import Tissue
from hardiflow.methods.sphere.directions import random_directions
from hardiflow.methods.sphere.harmonics import sh_basis

__all__ = ["Rehearsal", "Tuned", "neighbour_coherence", "tune_csd"]

_THRESHOLDS = (0.1, 0.2, 0.3, 0.4)
_WORTHWHILE = 0.002  # a smaller rise of the merit is chance
_NEARLY_BEST = 0.03  # of the success rate
_HIGHEST_CUT = 0.3  # a user can raise a threshold afterwards, but not lower it
_WIDEST_FAN = 12  # degrees to either side
_LADDERS = {
    "detail": (0.0, 0.25, 0.5, 0.75, 1.0),
    "sparsity": (0.0, 0.15, 0.3, 0.45, 0.6),
    "constraint": (0.03, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0),
    "balance": (0.0, 0.5, 1.0, 1.5),
    "ridge": (0.0001, 0.001, 0.01, 0.1, 1.0, 10.0),
}
_START = {"detail": 0.5, "sparsity": 0.3, "constraint": 1.0, "balance": 0.0, "ridge": 0.01}


@dataclass(frozen=True)
class Tuned:
    """Settings, and how they did on the simulator.

    Attributes
    ----------
    success_rate : 0 to 1, at the best relative threshold for peaks.
    threshold : the lowest threshold that does nearly as well as the best.
    merit : what the search raises: mostly the success rate, less the angular error in radians.
    """

    settings: dict[str, Any]
    success_rate: float
    threshold: float
    merit: float


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """Known crossings as this scan would show them, on which settings can be tried.

    Attributes
    ----------
    tissue : the truth.
    measured : (n, N) S/S0 with all of the scan's noise.
    series : each shell's (n, K) series, after denoising and the scan's own estimator.
    response : that of the simulated tissue.
    """

    table: GradientTable
    tissue: Tissue
    measured: np.ndarray
    series: list[np.ndarray]
    response: Response

    @classmethod
    def of_scan(
        cls,
        calibration: Calibration,
        estimator: Estimator,
        response: Response,
        *,
        coherence: float = 0.0,
        voxels: int = 1500,
        seed: int = 0,
    ) -> "Rehearsal":
        """Cross fibres like the scan's at any angle over 30 degrees, under the scan's noise.

        ``coherence`` is how alike the scan's neighbouring voxels are, from `neighbour_coherence`.
        """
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
        simulated = calibration.observe(_fanned(tissue, rng), rng)
        series = estimator.fit_simulated(_truncated(simulated, table, coherence, rng))
        twin = tensor_response(list(response.bvalues[1:]), axial=axial, radial=radial)
        gm, csf = (None if r is None else UNIT * r / r[0] for r in (response.gm, response.csf))
        return cls(table, tissue, simulated.raw, series, replace(twin, gm=gm, csf=csf))

    def judge(self, deconvolve: Callable[..., np.ndarray], settings: Mapping[str, Any]) -> Tuned:
        """Score the (n, K) FOD that ``deconvolve`` makes of ``series``, given these keywords."""
        peaks = find_peaks(deconvolve(**settings), max_peaks=4)
        truth = (self.tissue.directions, self.tissue.fractions)
        scores = [score_peaks(peaks, *truth, threshold=threshold) for threshold in _THRESHOLDS]
        merits = [score.success_rate - np.radians(score.angular_error) for score in scores]
        best = max(score.success_rate for score in scores)
        threshold = next(s.threshold for s in scores if s.success_rate >= best - _NEARLY_BEST)
        # The mean favours an FOD that needs no high threshold, as its false lobes are small.
        merit = 0.75 * max(merits) + 0.25 * np.mean(merits)
        return Tuned(dict(settings), best, min(threshold, _HIGHEST_CUT), float(merit))

    def best_of(
        self, deconvolve: Callable[..., np.ndarray], candidates: Sequence[Mapping[str, Any]]
    ) -> Tuned:
        """Try every one of these settings."""
        return max((self.judge(deconvolve, c) for c in candidates), key=lambda tuned: tuned.merit)

    def search(
        self,
        deconvolve: Callable[..., np.ndarray],
        ladders: Mapping[str, Sequence[Any]],
        start: Mapping[str, Any],
    ) -> Tuned:
        """From ``start``, step each setting along its ladder for as long as the merit rises."""
        tried: dict[tuple[Any, ...], Tuned] = {}

        def judged(settings: Mapping[str, Any]) -> Tuned:
            key = tuple(settings.values())
            if key not in tried:
                tried[key] = self.judge(deconvolve, settings)
            return tried[key]

        best, before = judged(start), None
        while best is not before:
            before = best
            for name, ladder in ladders.items():
                for step in (-1, 1):
                    while 0 <= (rung := ladder.index(best.settings[name]) + step) < len(ladder):
                        trial = judged(best.settings | {name: ladder[rung]})
                        if trial.merit < best.merit + _WORTHWHILE:
                            break
                        best = trial
        return best


def tune_csd(
    rehearsal: Rehearsal,
    *,
    multi_tissue: bool = False,
    order: int = 8,
    fixed: Mapping[str, float] | None = None,
) -> Tuned:
    """Choose the settings of `csd` or of `msmt`, other than those that are ``fixed``.

    They are the fields of `Weights`, ``sparsity``, an ``order`` up to the given one, and
    ``detail``, the share
    for `restore_detail`.
    """
    table, response = rehearsal.table, rehearsal.response

    def deconvolve(detail: float, order: int, sparsity: float, **rest: float) -> np.ndarray:
        series = [
            restore_detail(fit, rehearsal.measured[:, shell.volumes], shell.bvecs, share=detail)
            for shell, fit in zip(table.shells, rehearsal.series, strict=True)
        ]
        weights = Weights(**rest)
        if multi_tissue:
            return msmt(series, response, table, order=order, weights=weights).fod
        return csd(series[-1], response, table, order=order, weights=weights, sparsity=sparsity)

    # Sparsity would pass white matter off as grey.
    given = dict(fixed or {}) | ({"sparsity": 0.0} if multi_tissue else {})
    ladders = {**_LADDERS, "order": tuple(range(min(order, 4), order + 1, 2))}
    return rehearsal.search(
        deconvolve,
        {name: ladder for name, ladder in ladders.items() if name not in given},
        _START | {"order": order} | given,
    )


def neighbour_coherence(series: np.ndarray, mask: np.ndarray) -> float:
    """The correlation, 0 to 1, of degree 2 between adjacent voxels of (V, K) masked series."""
    rows = np.full(mask.shape, -1, np.int32)
    rows[mask] = np.arange(len(series))
    shape, shared, own = np.ascontiguousarray(series[:, 1:6]), 0.0, 1e-30
    for axis in range(3):
        along = np.moveaxis(rows, axis, 0)
        paired = (along[1:] >= 0) & (along[:-1] >= 0)
        first, second = shape[along[1:][paired]], shape[along[:-1][paired]]
        shared += 2 * np.sum(first * second, dtype=float)
        own += np.sum(first**2 + second**2, dtype=float)
    return float(np.clip(shared / own, 0, 1))


def _fanned(tissue: Tissue, rng: np.random.Generator) -> Tissue:
    """Split each fibre in two about its axis, as real ones bend and fan within a voxel."""
    aside = np.cross(tissue.directions, random_directions(tissue.fractions.shape, rng))
    aside /= np.linalg.norm(aside, axis=2, keepdims=True)
    angle = np.radians(rng.uniform(0, _WIDEST_FAN, (*tissue.fractions.shape, 1)))
    halves = [np.cos(angle) * tissue.directions + sign * np.sin(angle) * aside for sign in (1, -1)]
    return replace(tissue, directions=np.hstack(halves), fractions=np.tile(tissue.fractions / 2, 2))


def _truncated(
    simulated: Simulated, table: GradientTable, coherence: float, rng: np.random.Generator
) -> Simulated:
    """Take from the denoised signal the detail that a PCA denoiser would lose with the noise.

    It keeps degree 2 first, so it keeps finer terms only as far as it leaves more than half of the
    noise of degrees 2 and 4. It also keeps what a voxel shares with its neighbours.
    """
    kept_noise = (simulated.noise.residual / simulated.noise.scatter)[:, None] ** 2
    chance = (1 - coherence) * np.minimum(2 - 2 * kept_noise, 1)
    noisy = simulated.noisy.copy()
    for shell in table.shells:
        fine = np.linalg.qr(sh_basis(shell.bvecs, 8))[0][:, 6:].astype(np.float32)
        lost = rng.random((len(noisy), fine.shape[1])) < chance
        noisy[:, shell.volumes] -= (noisy[:, shell.volumes] @ fine * lost) @ fine.T
    return replace(simulated, noisy=noisy)
