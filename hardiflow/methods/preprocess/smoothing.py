"""Gaussian smoothing within a mask."""

import numpy as np
from scipy import ndimage

__all__ = ["smooth_within", "smoothing_noise_kept"]

_FWHM_TO_SD = 1 / np.sqrt(8 * np.log(2))


def smooth_within(
    volume: np.ndarray, mask: np.ndarray, voxel_size: np.ndarray, *, fwhm: float
) -> np.ndarray:
    """Smooth the masked voxels of a 3D image among themselves; ``fwhm`` is in mm.

    The background neither darkens the edge of the brain nor changes.
    """
    width = fwhm * _FWHM_TO_SD / np.asarray(voxel_size)
    inside = mask.astype(np.float32)
    total, weight = (
        ndimage.gaussian_filter(image, width, mode="constant")[mask]
        for image in (volume * inside, inside)
    )
    smoothed = np.array(volume, np.float32)
    smoothed[mask] = total / weight
    return smoothed


def smoothing_noise_kept(mask: np.ndarray, voxel_size: np.ndarray, *, fwhm: float) -> np.ndarray:
    """The share of white noise's standard deviation that `smooth_within` leaves in each voxel."""
    squares = weights = mask.astype(float)
    for axis, width in enumerate(fwhm * _FWHM_TO_SD / np.asarray(voxel_size)):
        impulse = np.pad([1.0], int(4 * width + 1))
        taps = ndimage.gaussian_filter1d(impulse, width, mode="constant")
        squares = ndimage.correlate1d(squares, taps**2, axis, mode="constant")
        weights = ndimage.correlate1d(weights, taps, axis, mode="constant")
    return np.divide(np.sqrt(squares), weights, out=np.ones(mask.shape), where=mask)
