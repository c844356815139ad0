"""A brain mask from the mean b0 and the mean weighted image."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
from scipy import ndimage

from hardiflow.errors import InputError
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.preprocess._morphology import dilate, erode

__all__ = ["extract_brain", "mean_images"]

_SMALLEST_BRAIN_MM3 = 150e3
_SMALLEST_PIECE = 8  # voxels
_BIAS_SCALE_MM = 14.0

_Content = Literal["head", "object", "tissue"]


def mean_images(
    volumes: Iterable[np.ndarray], table: GradientTable
) -> tuple[np.ndarray, np.ndarray]:
    """The mean b0 and the mean weighted image, from a stream of the table's 3D volumes."""
    if table.is_b0.all() or not table.is_b0.any():
        raise InputError("a brain mask needs both a b0 and diffusion-weighted volumes")
    sums: dict[bool, np.ndarray] = {}
    for volume, is_b0 in zip(volumes, table.is_b0.tolist(), strict=True):
        sums[is_b0] = sums.get(is_b0, 0) + volume.astype(np.float32, copy=False)
    b0, weighted = sums[True] / int(table.is_b0.sum()), sums[False] / int((~table.is_b0).sum())
    return np.maximum(b0, 0, order="C"), np.maximum(weighted, 0, order="C")


def extract_brain(
    b0: np.ndarray,
    weighted: np.ndarray,
    voxel_size: np.ndarray,
    *,
    threshold: float = 0.4,
    bridge_mm: float = 5.0,
) -> tuple[np.ndarray, _Content]:
    """Separate tissue from background, whatever the coils' bias field.

    Parameters
    ----------
    b0, weighted : 3D images from `mean_images`.
    voxel_size : (3,) mm.
    threshold : where the edge lies between the background (0) and the nearby tissue (1).
    bridge_mm : links to the eyes and the scalp are cut if their radius is below this.

    Returns
    -------
    mask : 3D booleans.
    content : what the image shows. Of a ``"head"`` the mask is one solid piece, ventricles
        included. Of another ``"object"``, such as a phantom, every bright piece is kept. An image
        with no background is all ``"tissue"``.
    """
    # Fluid is bright in one image and dark in the other; scalp and air are dark in both.
    brightness = np.sqrt(b0) * np.sqrt(weighted)
    if not brightness.any():
        raise InputError("the image holds no signal, so no brain can be found in it")
    bright = brightness > _otsu(brightness)
    if not _has_background(b0, weighted, bright):
        return brightness > 0.1 * np.median(brightness[brightness > 0]), "tissue"

    spacing = np.asarray(voxel_size, float)
    found = _above_local_level(brightness, bright, spacing, threshold)
    solid = _above_local_level(weighted, found, spacing, threshold) & found
    core = _largest_piece(erode(ndimage.binary_fill_holes(solid), bridge_mm, spacing))
    body = dilate(core, bridge_mm, spacing)
    if (
        body.sum() * spacing.prod() < _SMALLEST_BRAIN_MM3
        or (body & solid).sum() < 0.75 * solid.sum()
    ):
        return _without_specks(found), "object"

    # Win back the gyri and the rim of fluid that the erosion took.
    body = _largest_piece(found & dilate(body, 4.0, spacing)) | core
    body = erode(dilate(np.pad(body, 4, "edge"), 4.0, spacing), 4.0, spacing)[4:-4, 4:-4, 4:-4]
    return _fill_slices(body) & (brightness > 0), "head"


def _otsu(image: np.ndarray) -> float:
    """Otsu's threshold, on the square root so that a few very bright voxels do not take a class."""
    roots = np.sqrt(image.ravel())
    counts, edges = np.histogram(roots, 256, (0, np.percentile(roots[roots > 0], 99.5)))
    below, moment = np.cumsum(counts), np.cumsum(counts * edges[1:])
    separation = (moment[-1] * below / below[-1] - moment) ** 2
    separation /= np.maximum(below * (below[-1] - below), 1)
    best = np.flatnonzero(separation == separation.max())
    return float(edges[1 + best[len(best) // 2]]) ** 2


def _has_background(b0: np.ndarray, weighted: np.ndarray, bright: np.ndarray) -> bool:
    """Whether the dark voxels are air: dim in the b0, and hardly dimmer when weighted."""
    if bright.all() or not bright.any():
        return False
    dark, tissue = np.median(b0[~bright]), np.median(b0[bright])
    attenuates = np.median(weighted[~bright]) < 0.7 * dark
    return bool(dark < (0.15 if attenuates else 0.45) * tissue)


def _above_local_level(
    image: np.ndarray, start: np.ndarray, spacing: np.ndarray, threshold: float
) -> np.ndarray:
    """Threshold against the brightness of the nearby tissue, which is found along the way."""
    step = np.maximum((5 / spacing).astype(int), 1)
    every = tuple(slice(None, None, s) for s in step)
    coarse, inside = image[every], start[every]
    if inside.all() or not inside.any():
        return start
    floor, typical = np.median(coarse[~inside]), np.median(coarse[inside])
    width = _BIAS_SCALE_MM / (spacing * step)
    for _ in range(4):
        weight = inside.astype(np.float32)
        # Far from any tissue the level falls back to the typical one, which keeps the neck out.
        level = (ndimage.gaussian_filter(weight * coarse, width) + 0.05 * typical) / (
            ndimage.gaussian_filter(weight, width) + 0.05
        )
        cut = floor + threshold * (level - floor)
        inside = coarse > cut
    return image > cut[np.ix_(*(np.arange(n) // s for n, s in zip(image.shape, step, strict=True)))]


def _piece_sizes(mask: np.ndarray) -> np.ndarray:
    """The size of the connected piece that holds each voxel; zero outside the mask."""
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return sizes[labels]


def _largest_piece(mask: np.ndarray) -> np.ndarray:
    sizes = _piece_sizes(mask)
    return mask & (sizes == sizes.max())


def _without_specks(mask: np.ndarray) -> np.ndarray:
    sizes = _piece_sizes(mask)
    pinholes = ~mask & (_piece_sizes(~mask) < _SMALLEST_PIECE)
    return mask & (sizes >= min(_SMALLEST_PIECE, sizes.max())) | pinholes


def _fill_slices(mask: np.ndarray) -> np.ndarray:
    """Fill what is enclosed within any plane, since ventricles may open onto the image's edge."""
    filled = mask.copy()
    for axis in range(3):
        in_plane = ndimage.generate_binary_structure(3, 1)
        np.moveaxis(in_plane, axis, 0)[[0, 2]] = False
        border = [(0, 0) if other == axis else (1, 1) for other in range(3)]
        labels, _ = ndimage.label(~np.pad(mask, border), in_plane)
        outside = np.moveaxis(labels, axis, 0)[:, :1, :1]
        enclosed = np.moveaxis(labels, axis, 0) != outside
        filled |= np.moveaxis(enclosed[:, 1:-1, 1:-1], 0, axis)
    return filled
