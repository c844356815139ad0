"""Trying an ODF method's settings on the scan's simulator."""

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
from hardiflow.methods.sphere.harmonics import gfa

_FIBROUS = 0.25  # the share of the population that lends its diffusivities
_LEVELS = 6
_ISOTROPIC_VOXELS = 3000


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


def success_rate(series: np.ndarray, tissue: Tissue, *, threshold: float, is_odf: bool) -> float:
    """The share of voxels whose (n, K) series has one peak near each fibre, and no other."""
    peaks = find_peaks(series, max_peaks=4, threshold=threshold, above_minimum=is_odf)
    return score_peaks(peaks, tissue.directions, tissue.fractions).success_rate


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
    bvalue = calibration.table.shells[-1].bvalue
    mean = true_series(calibration.tissue, bvalue, 0)[:, 0] / np.sqrt(4 * np.pi)
    twins = replace(
        calibration.tissue,
        fractions=0 * calibration.tissue.fractions,
        isotropic=-np.log(np.clip(mean, 1e-6, 1)) / bvalue,
    )
    simulated = replace(calibration, tissue=twins).draw(_ISOTROPIC_VOXELS, rng)
    fitted = estimator.fit_simulated(simulated)[-1]
    levels = np.array_split(fitted[np.argsort(fitted[:, 0], kind="stable")], _LEVELS)
    return np.interp(
        signal[:, 0],
        [np.median(level[:, 0]) for level in levels],
        [np.quantile(gfa(qball_odf(level)), quantile) for level in levels],
    )
