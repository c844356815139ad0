"""The stop threshold and the voxels to seed, taken from the scan."""

from dataclasses import dataclass

import numpy as np

from hardiflow.errors import InputError
from hardiflow.methods.tracking._grid import Grid, make_grid, nearest_rows, transform

__all__ = ["FibreContrast", "measure_contrast"]

_AGREEMENT = np.cos(np.radians(20))  # two random axes come this close 6% of the time


@dataclass(frozen=True)
class FibreContrast:
    """How strong a scan's fibres are, in the units of the strengths that were measured.

    Attributes
    ----------
    typical : the strength of a well-formed fibre.
    noise : the strength under which most directions disagree with their neighbours'.
    """

    typical: float
    noise: float

    def threshold(self, lowest: float, highest: float) -> float:
        """The noise level, held between two fractions of the typical strength."""
        return float(np.clip(self.noise, lowest * self.typical, highest * self.typical))


def measure_contrast(peaks: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> FibreContrast:
    """Measure (V, P, 3) directions scaled by their strength: FOD amplitude, or FA.

    A fibre goes on into the voxels that it points to, and a peak made of noise does not. That
    tells them apart with no model of the noise, whichever method made the peaks.
    """
    sizes = np.linalg.norm(peaks, axis=2)
    directions = peaks / np.maximum(sizes, 1e-30)[..., None]
    present = np.flatnonzero(sizes.max(axis=1) > 0)
    if not len(present):
        raise InputError("no voxel in the mask has a fibre direction; check the mask and the scan")
    strength = sizes.max(axis=1)[present]
    main = directions[present, sizes.argmax(axis=1)[present]]

    grid = make_grid(mask, affine, np.ones(len(peaks), bool))
    centres = transform(affine, np.argwhere(mask)[present])
    in_voxels = np.abs(main @ np.transpose(grid.axes)).max(axis=1, keepdims=True)
    votes = np.zeros(len(present))
    for sign in (1, -1):
        rows = nearest_rows(grid, centres + sign * main / in_voxels)
        agrees = np.abs(np.einsum("vpi,vi->vp", directions[rows], main)).max(axis=1) > _AGREEMENT
        votes += np.where(rows < 0, 0, np.where(agrees, 1, -1))

    # Weighting by strength keeps a large, faint background from setting the scale.
    weights = strength * np.where(votes > 0, 1, 1e-3)
    typical = np.quantile(strength, 0.5, weights=weights, method="inverted_cdf")
    rising = np.argsort(strength, kind="stable")
    balance = np.cumsum(votes[rising])
    noise = strength[rising[balance.argmin()]] if balance.min() < 0 else 0
    return FibreContrast(float(typical), float(noise))


def _bundle_cores(peaks: np.ndarray, grid: Grid, candidates: np.ndarray) -> np.ndarray:
    """Which of the (V,) candidates have at least half the strength of their bundle next door.

    The rest are its fringe, mostly outside it, whose faint peaks are lost at the first crossing.
    """
    chosen = np.flatnonzero(candidates)
    sizes = np.linalg.norm(peaks, axis=2)
    main = peaks[chosen, sizes[chosen].argmax(axis=1)]
    strength, voxels = sizes[chosen].max(axis=1), np.argwhere(grid.rows >= 0)[chosen]
    cores = candidates.copy()
    for offset in (*np.eye(3, dtype=int), *-np.eye(3, dtype=int)):
        rows = grid.rows[tuple((voxels + offset).T)]
        along = np.abs(np.einsum("vpi,vi->vp", peaks[rows], main)) / strength[:, None]
        outshone = (along > _AGREEMENT * sizes[rows]) & (sizes[rows] > 2 * strength[:, None])
        cores[chosen[(rows >= 0) & outshone.any(axis=1)]] = False
    return cores
