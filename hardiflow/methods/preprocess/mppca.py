"""Denoising and noise maps by Marchenko-Pastur PCA (Veraart et al. 2016).

Patches overlap on a coarse lattice and are averaged, in place of one patch for each voxel.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal

import numpy as np

from hardiflow.errors import InputError
from hardiflow.methods._parallel import iterate_blocks, kernel, progress_listener
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.preprocess._noise_bound import residual_noise

__all__ = ["Denoised", "denoise_mppca"]

_FEWEST_VOXELS = 12  # a patch with fewer says too little about the noise
_LEAST_SIGMA = 1e-4  # of the typical signal; keeps the SNR of a noise-free image finite
_FLOOR_TABLE_STEP = 0.02
_SAMPLE = 20_000  # voxels for the cross-check
_TOLERATED_EXCESS = 1.15  # of sigma over the bound that the residuals set


@dataclass(frozen=True, eq=False)
class Denoised:
    """The result for V voxels and N volumes.

    Attributes
    ----------
    signal : (V, N) float32.
    sigma : (V,) standard deviation of the input's noise in each real channel; above zero.
    noise_kept : (V,) standard deviation of the noise left in ``signal``, as a share of ``sigma``.
    rank : (V,) mean number of components kept.
    patch : the patches' sides in voxels.
    source : where ``sigma`` came from.
    """

    signal: np.ndarray
    sigma: np.ndarray
    noise_kept: np.ndarray
    rank: np.ndarray
    patch: tuple[int, ...]
    source: Literal["mppca", "residuals", "given"]


def denoise_mppca(
    signal: np.ndarray,
    mask: np.ndarray,
    *,
    table: GradientTable | None = None,
    extent: int | None = None,
    stride: int | None = None,
    sigma: float | None = None,
    magnitude: bool = True,
    threads: int = 1,
) -> Denoised:
    """Remove from each patch the principal components that look like noise.

    Parameters
    ----------
    signal : (V, N) voxels in the order of ``image[mask]``. Voxels that are zero in most volumes
        were blanked by the scanner: they stay as they are and count in no patch.
    mask : 3D booleans.
    table : lets sigma be checked against the residuals of each voxel's own SH fit. They take over
        where neighbours are so unlike, as in some simulations, that no component is pure noise.
    extent : side of a patch in voxels. By default 5, or enough to hold as many voxels as volumes.
    stride : voxels between patches; by default just over half the side.
    sigma : the noise level if it is known. Components below its Marchenko-Pastur edge then go.
    magnitude : correct sigma for the lower variance of Rician noise at low signal
        (Koay and Basser 2006). The signal keeps its noise floor.
    """
    signal = np.ascontiguousarray(signal, np.float32)
    if signal.ndim != 2 or len(signal) != np.count_nonzero(mask):
        raise InputError(f"signal {signal.shape} does not hold one row for each voxel of the mask")
    measured = np.count_nonzero(signal, axis=1) > signal.shape[1] // 2
    variances = _rician_variances() if magnitude else np.ones(2)
    patch = _patch_shape(mask.shape, signal.shape[1], extent)
    denoise = partial(_denoise, signal, mask, measured, patch, stride, variances, threads=threads)
    result = denoise(sigma)
    if sigma is not None or table is None or not measured.any():
        return result
    sample = signal[np.flatnonzero(measured)[:: 1 + len(signal) // _SAMPLE]].astype(float)
    bound = np.array([residual_noise(sample, table)])
    if np.isinf(bound[0]):
        return result
    _undo_noise_floor(sample[None], np.zeros((1, len(sample)), np.int32), variances, bound)
    too_small = np.all(result.noise_kept == 1)  # no patch had enough voxels
    if too_small or np.median(result.sigma[measured]) > _TOLERATED_EXCESS * bound[0]:
        return replace(denoise(float(bound[0])), source="residuals")
    return result


def _denoise(
    signal: np.ndarray,
    mask: np.ndarray,
    measured: np.ndarray,
    patch: tuple[int, ...],
    stride: int | None,
    variances: np.ndarray,
    sigma: float | None,
    *,
    threads: int,
) -> Denoised:
    n_voxels, n_volumes = signal.shape
    rows = np.full(mask.shape, -1, np.int32)
    rows[mask] = np.where(measured, np.arange(n_voxels), -1)
    windows = np.lib.stride_tricks.sliding_window_view(rows, patch)
    corners = _patch_corners(windows, stride)
    taper = np.einsum("i,j,k", *(np.bartlett(side + 2)[1:-1] for side in patch)).ravel()

    def denoise_block(patches: slice) -> tuple[np.ndarray, ...]:
        members = windows[tuple(corners[patches].T)].reshape(-1, len(taper))
        centred = np.zeros((*members.shape, n_volumes))
        means = np.zeros((len(members), n_volumes))
        _gather(signal, members, centred, means)
        values, vectors = np.linalg.eigh(centred.transpose(0, 2, 1) @ centred)
        counts = (members >= 0).sum(axis=1)
        ranks, variance = _split_spectra(np.maximum(values[:, ::-1], 0), counts - 1, sigma)
        kept = np.arange(ranks.max(), 0, -1) <= ranks[:, None]
        basis = vectors[:, :, n_volumes - ranks.max() :] * kept[:, None]
        clean = centred @ basis @ basis.transpose(0, 2, 1)
        clean += means[:, None]
        spread = np.sqrt(variance)
        _undo_noise_floor(clean, members, variances, spread)
        left = 1 - (1 - ranks / n_volumes) * (1 - (ranks + 1) / counts)
        return members, clean, np.column_stack([spread, left, ranks])

    denoised = np.zeros_like(signal)
    weights, maps = np.zeros(n_voxels, np.float32), np.zeros((n_voxels, 4))
    block = max(1, 2**18 // (len(taper) * n_volumes))
    report = progress_listener.get()
    results = iterate_blocks(denoise_block, len(corners), block=block, threads=threads)
    for done, (members, clean, figures) in enumerate(results, start=1):
        _accumulate(members, clean, figures, taper, denoised, weights, maps)
        report(min(1.0, done * block / len(corners)))

    covered = weights > 0
    denoised /= np.where(covered, weights, 1)[:, None]
    denoised[~covered] = signal[~covered]
    np.maximum(denoised, min(signal.min(), 0), out=denoised)
    spread, left, rank = (maps[:, :3] / np.where(covered, maps[:, 3], 1)[:, None]).T
    spread[~covered] = np.median(spread[covered]) if covered.any() else 0
    left[~covered], rank[~covered] = 1, n_volumes
    if sigma is not None:
        spread[:] = sigma
    typical = np.abs(signal[measured, 0]).mean() if measured.any() else 0
    spread = np.maximum(spread, _LEAST_SIGMA * (typical or 1))
    sigmas, kept, rank = np.array([spread, np.sqrt(left), rank], np.float32)
    return Denoised(denoised, sigmas, kept, rank, patch, "mppca" if sigma is None else "given")


def _patch_shape(shape: tuple[int, ...], n_volumes: int, extent: int | None) -> tuple[int, ...]:
    """A cube, which a thin image flattens and widens."""
    side = extent or 5
    wanted = 0 if extent else max(n_volumes, 75)
    while np.minimum(shape, side).prod() < wanted and side < max(shape):
        side += 2
    return tuple(np.minimum(shape, side).tolist())


def _patch_corners(windows: np.ndarray, stride: int | None) -> np.ndarray:
    """(P, 3) first voxels of the lattice's patches that hold enough voxels."""
    starts = [
        np.unique([*range(0, places, min(stride or side // 2 + 1, side)), places - 1])
        for places, side in zip(windows.shape[:3], windows.shape[3:], strict=True)
    ]
    corners = []
    for x in starts[0]:
        counts = (windows[x][np.ix_(*starts[1:])] >= 0).sum(axis=(2, 3, 4))
        y, z = np.nonzero(counts >= _FEWEST_VOXELS)
        corners.append(np.column_stack([np.full_like(y, x), starts[1][y], starts[2][z]]))
    return np.concatenate(corners)


def _split_spectra(
    values: np.ndarray, samples: np.ndarray, sigma: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The rank of the signal and the variance of the noise, from (P, N) falling eigenvalues.

    With ``p`` components taken out, the rest is an ``(m - p) x (n - p)`` matrix. It is noise once
    its eigenvalues spread no wider than the Marchenko-Pastur law allows for their mean.
    """
    rank, patches = np.arange(values.shape[1]), np.arange(len(values))
    short = np.minimum(samples, len(rank))[:, None] - rank
    long = np.maximum(samples, len(rank))[:, None] - rank
    size = np.maximum(short, 1) * np.maximum(long, 1)
    variance = np.cumsum(values[:, ::-1], axis=1)[:, ::-1] / size
    smallest = values[patches, short[:, 0] - 1, None]
    is_noise = values - smallest <= 4 * np.sqrt(size) * variance
    if sigma is not None:
        is_noise = values <= sigma**2 * (short + long + 2 * np.sqrt(size))
    is_noise |= short <= 0
    ranks = np.where(is_noise.any(axis=1), is_noise.argmax(axis=1), len(rank))
    return ranks, variance[patches, np.minimum(ranks, len(rank) - 1)]


@cache
def _rician_variances() -> np.ndarray:
    """The variance of a Rician variable of unit sigma, tabulated by its mean."""
    from scipy.special import i0e, i1e

    power = np.linspace(0, 12, 1000) ** 2
    mean = np.sqrt(np.pi / 8) * ((2 + power) * i0e(power / 4) + power * i1e(power / 4))
    return np.interp(np.arange(0, 12, _FLOOR_TABLE_STEP), mean, 2 + power - mean**2)


@kernel
def _gather(
    signal: np.ndarray, members: np.ndarray, centred: np.ndarray, means: np.ndarray
) -> None:
    """Fill in each patch's voxels less their mean; absent voxels stay zero."""
    for patch in range(len(members)):
        count = 0
        for row in members[patch]:
            if row >= 0:
                count += 1
                for volume in range(signal.shape[1]):
                    means[patch, volume] += signal[row, volume]
        for volume in range(signal.shape[1]):
            means[patch, volume] /= count
        for place in range(members.shape[1]):
            row = members[patch, place]
            if row >= 0:
                for volume in range(signal.shape[1]):
                    centred[patch, place, volume] = signal[row, volume] - means[patch, volume]


@kernel
def _undo_noise_floor(
    clean: np.ndarray, members: np.ndarray, variances: np.ndarray, spread: np.ndarray
) -> None:
    """Turn each patch's spread of magnitudes into the sigma that would cause it."""
    last, n_volumes = len(variances) - 1.0, clean.shape[2]
    for patch in range(len(members)):
        observed = spread[patch]
        for _ in range(8 if observed > 0 else 0):
            scale = 1 / (_FLOOR_TABLE_STEP * spread[patch])
            total, count = 0.0, 0
            for place in range(members.shape[1]):
                if members[patch, place] >= 0:
                    for volume in range(place % min(8, n_volumes), n_volumes, 8):  # a sample
                        entry = min(max(clean[patch, place, volume] * scale + 0.5, 0.0), last)
                        total += variances[int(entry)]
                        count += 1
            spread[patch] = observed * np.sqrt(count / total)


@kernel
def _accumulate(
    members: np.ndarray,
    clean: np.ndarray,
    figures: np.ndarray,
    taper: np.ndarray,
    denoised: np.ndarray,
    weights: np.ndarray,
    maps: np.ndarray,
) -> None:
    """Add patches to the running sums. Those of low rank hold less noise, and count for more."""
    for patch in range(len(members)):
        weight = 1 / (1 + figures[patch, 2])
        for place in range(members.shape[1]):
            row = members[patch, place]
            if row >= 0:
                weights[row] += weight
                for volume in range(denoised.shape[1]):
                    denoised[row, volume] += weight * clean[patch, place, volume]
                for figure in range(3):
                    maps[row, figure] += taper[place] * figures[patch, figure]
                maps[row, 3] += taper[place]
