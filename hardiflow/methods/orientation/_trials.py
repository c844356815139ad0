"""Trying an ODF method's settings on the scan's simulator."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hardiflow.methods.evaluation.orientation import score_peaks
from hardiflow.methods.orientation.peaks import find_peaks
from hardiflow.methods.orientation.qball import qball_odf
from hardiflow.methods.signal.estimator import Estimator
from hardiflow.methods.simulation.calibration import Calibration, Simulated
from hardiflow.methods.simulation.crossings import crossing_tissue
from hardiflow.methods.simulation.multitensor import Tissue
from hardiflow.methods.simulation.series import true_series
from hardiflow.methods.simulation.tissue import select_tissue
from hardiflow.methods.sphere.directions import hemisphere
from hardiflow.methods.sphere.harmonics import gfa, order_of, sh_basis

_FIBROUS = 0.25  # the share of the population that lends its diffusivities
_LEVELS = 10
_ISOTROPIC_VOXELS = 4000


def draw_crossings(calibration: Calibration, n: int, rng: np.random.Generator) -> Simulated:
    """One to three fibres, with the diffusivities and noise of the most anisotropic voxels."""
    series = true_series(calibration.tissue, calibration.table.shells[-1].bvalue, 2)
    ranked = np.argsort(-np.linalg.norm(series[:, 1:], axis=1), kind="stable")
    donors = rng.choice(ranked[: int(_FIBROUS * len(ranked)) + 1], n)
    own, layout = select_tissue(calibration.tissue, donors), crossing_tissue(n, rng)
    share = own.fractions.sum(axis=1, keepdims=True) / layout.fractions.sum(axis=1, keepdims=True)
    axial, radial = (np.asarray(diffusivity)[:, :1] for diffusivity in (own.axial, own.radial))
    tissue = Tissue(layout.directions, layout.fractions * share, axial, radial, own.isotropic)
    return replace(calibration, noise=calibration.noise[donors]).observe(tissue, rng)


def success_rates(
    series: np.ndarray, tissue: Tissue, thresholds: Sequence[float], *, is_odf: bool
) -> list[float]:
    """At each threshold, the share of (n, K) series with a peak near each fibre and no other."""
    peaks = find_peaks(series, max_peaks=4, threshold=min(thresholds), above_minimum=is_odf)
    if is_odf:
        lowest = (series @ sh_basis(hemisphere(300), order_of(series.shape[1])).T).min(axis=1)
        heights = np.linalg.norm(peaks, axis=2, keepdims=True) + 1e-30
        peaks = peaks * (1 - np.maximum(lowest, 0)[:, None, None] / heights)
    truth = tissue.directions, tissue.fractions
    return [score_peaks(peaks, *truth, threshold=share).success_rate for share in thresholds]


def weakest_peak(fod: np.ndarray, threshold: float) -> float:
    """Half the amplitude of the weakest second peaks of these simulated crossings.

    In grey matter and CSF the highest peak is itself noise, and a relative threshold lets all in.
    It is half because the simulated fibres are the scan's most anisotropic.
    """
    second = np.linalg.norm(find_peaks(fod, max_peaks=2, threshold=threshold)[:, 1], axis=1)
    return float(np.quantile(second[second > 0], 0.02)) / 2 if second.any() else 0.0


def isotropic_gfa(
    calibration: Calibration,
    estimator: Estimator,
    signal: np.ndarray,
    *,
    quantile: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """(V,) the Q-ball GFA that noise alone stays under, in voxels as bright as each (V, K) series.

    One threshold would not do: the darker a voxel, the more of its shape is noise.
    """
    bvalue, n = calibration.table.shells[-1].bvalue, _ISOTROPIC_VOXELS
    brightness = signal[signal[:, 0] > 0, 0] if (signal[:, 0] > 0).any() else np.ones(1)
    # The fit may hold the noise floor, so some twins must be darker than it.
    means = np.quantile(brightness, (np.arange(n) + 0.5) / n) * rng.uniform(0.7, 1, n)
    # Noise is matched by rank of signal, as CSF has both the least signal and the least noise.
    population = true_series(calibration.tissue, bvalue, 0)[:, 0]
    ranked = np.argsort(population, kind="stable")
    donors = ranked[np.arange(n) * len(ranked) // n]
    diffusivities = -np.log(np.clip(means / np.sqrt(4 * np.pi), 1e-6, 1)) / bvalue
    twins = Tissue(np.tile(np.eye(3)[:1], (n, 1, 1)), np.zeros((n, 1)), isotropic=diffusivities)
    simulated = Calibration(calibration.table, twins, calibration.noise[donors]).draw(n, rng)
    fitted = estimator.fit_simulated(simulated)[-1]
    levels = np.array_split(fitted[np.argsort(fitted[:, 0], kind="stable")], _LEVELS)
    return np.interp(
        signal[:, 0],
        [np.median(level[:, 0]) for level in levels],
        [np.quantile(gfa(qball_odf(level)), quantile) for level in levels],
    )
