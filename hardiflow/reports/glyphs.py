"""Shaded glyphs of orientation distributions, ray-cast with NumPy."""

import numpy as np
from PIL import Image
from scipy import ndimage

from hardiflow.methods.sphere.directions import hemisphere
from hardiflow.methods.sphere.harmonics import order_of, sh_basis
from hardiflow.reports.slices import CORONAL, Slicer, View, bright_end

Window = tuple[slice, slice]

_DEPTHS = 21  # directions tried along each ray; odd, so that one lies in the slice
_WINDOW = np.array([13, 20])  # rows and columns of voxels
_DEPTH_MM = 30
_OVERLAP = 1.25  # a glyph's width over the distance to its neighbour
_LIGHT = np.array([-0.35, 0.45, 0.82])


def find_crossing(slicer: Slicer, peaks: np.ndarray, fa: np.ndarray) -> tuple[View, int, Window]:
    """The slice and window that show most crossing within their plane, from upright images.

    Without any second peak, it is the window with most anisotropy.
    """
    # Noise makes second peaks where there is hardly any anisotropy, and artefacts make large
    # ones near the surface.
    inside, around = slicer.mask, np.ceil(_DEPTH_MM / slicer.spacing).astype(int)
    depth = ndimage.uniform_filter(inside.astype(np.float32), around, mode="constant")[inside]
    weight = np.minimum(fa[inside], bright_end(fa[inside], 75)) ** 2
    if len(slicer.views) > 1:
        weight *= (depth / depth.max()) ** 8
    # The normal of the plane of two peaks is long where the second is large and far from the first.
    normals = np.zeros((len(weight), 3))
    if peaks.shape[3] >= 6:
        first, second = (peaks[..., at : at + 3][inside] @ slicer.axes for at in (0, 3))
        second = second / np.maximum(_lengths(second), bright_end(_lengths(second), 95))
        normals = np.cross(first / np.maximum(_lengths(first), 1e-12), second)
    candidates = []
    for view in slicer.views:
        merit = np.zeros(inside.shape, np.float32)
        merit[inside] = weight * (normals[:, view.through] ** 2 + 1e-6)
        planes = merit.transpose(view.through, view.up, view.right)[:, ::-1]
        sides = slicer.spacing[[view.up, view.right]]
        size = np.minimum(np.ceil(_WINDOW * sides.min() / sides).astype(int), planes.shape[1:])
        # Two passes make a peaked kernel, which puts the crossing in the middle of the window.
        box = (1, *(2 * (size // 3) + 1))
        means = ndimage.uniform_filter(planes, box, mode="constant")
        means = ndimage.uniform_filter(means, box, mode="constant")
        level, *centre = np.unravel_index(means.argmax(), means.shape)
        top, left = np.clip(centre - size // 2, 0, planes.shape[1:] - size)
        window = (slice(top, top + size[0]), slice(left, left + size[1]))
        # Readers know the crossings of a coronal slice best.
        candidates.append((means.max() * (5 if view == CORONAL else 1), view, int(level), window))
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("vi,vi->v", vectors, vectors))[:, None]


def draw_glyphs(
    series: np.ndarray, backdrop: np.ndarray, slicer: Slicer, view: View, *, pitch: int = 48
) -> np.ndarray:
    """Draw (rows, columns, K) SH series over a (rows, columns) grey backdrop from 0 to 1.

    A voxel's shorter side is ``pitch`` pixels long. Colours are directions in the world.
    """
    rows, columns, length = series.shape
    sides = slicer.spacing[[view.up, view.right]]
    cell = np.rint(pitch * sides / sides.min()).astype(int)
    size = round(_OVERLAP * pitch)
    shape = (int(columns * cell[1]), int(rows * cell[0]))
    grey = Image.fromarray(backdrop.astype(np.float32)).resize(shape, Image.Resampling.BILINEAR)
    border = size - pitch
    canvas = np.repeat(np.pad(np.asarray(grey), border, "edge")[..., None], 3, axis=2)

    right, up = slicer.axes[:, view.right], slicer.axes[:, view.up]
    caster = _RayCaster(np.array([right, up, np.cross(right, up)]), size, order_of(length))
    scaled = _fit_to_cells(series.reshape(-1, length)).reshape(series.shape)
    for row in range(rows):
        for column, (colours, cover) in enumerate(zip(*caster.draw(scaled[row]), strict=True)):
            top, left = border + cell * (row, column) + (cell - size) // 2
            target = canvas[top : top + size, left : left + size]
            target += cover[..., None] * (colours - target)
    return canvas


def _fit_to_cells(series: np.ndarray) -> np.ndarray:
    """Take off an ODF's isotropic floor, and scale so that no glyph has a radius above 1."""
    amplitudes = series @ sh_basis(hemisphere(500), order_of(series.shape[1])).T
    floor = np.maximum(amplitudes.min(axis=1), 0)
    heights = np.maximum(amplitudes.max(axis=1) - floor, 1e-12)
    lifted = series.copy()
    lifted[:, 0] -= floor * np.sqrt(4 * np.pi)
    # Crossing fibres have half the amplitude of single ones, and should still be easy to see.
    radii = np.minimum(heights / bright_end(heights[heights > 1e-12], 70), 1) ** 0.7
    return (lifted * (0.97 * radii / heights)[:, None]).astype(np.float32)


class _RayCaster:
    """For each pixel of a cell, the directions from its centre to points on the pixel's ray."""

    def __init__(self, frame: np.ndarray, size: int, order: int) -> None:
        self._frame, self._size = frame.astype(np.float32), size
        steps = ((np.arange(size) + 0.5) * 2 / size - 1).astype(np.float32)
        self._x, self._y = np.meshgrid(steps, -steps)
        self._rho = np.maximum(np.hypot(self._x, self._y), 1e-3)
        # The polar angle runs from the viewer to behind the slice.
        self._polar = ((np.arange(_DEPTHS) + 0.5) * np.pi / _DEPTHS).astype(np.float32)
        sine, cosine = np.sin(self._polar), np.cos(self._polar)
        outwards = np.stack([self._x, self._y], axis=-1)[..., None, :] / self._rho[..., None, None]
        towards = np.broadcast_to(cosine[:, None], (size, size, _DEPTHS, 1))
        directions = np.concatenate([outwards * sine[:, None], towards], axis=-1) @ frame
        basis = sh_basis(directions, order) * sine[:, None]
        self._basis = np.ascontiguousarray(basis.reshape(-1, basis.shape[-1]).T, np.float32)

    def draw(self, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, size, size, 3) colours and (n, size, size) opacities of (n, K) series."""
        size, rho = self._size, self._rho
        # How far from the axis of sight the surface lies in each direction, less the pixel does.
        excess = (series @ self._basis).reshape(-1, size, size, _DEPTHS)
        excess -= rho[..., None]

        def at(index: np.ndarray) -> np.ndarray:
            return np.take_along_axis(excess, index[..., None], axis=3)[..., 0]

        widest = excess.argmax(axis=3)
        margin = at(widest)
        first = np.where(margin > 0, (excess > 0).argmax(axis=3), widest)
        inner, outer = at(first), np.where(first > 0, at(np.maximum(first - 1, 0)), -rho)
        back = np.clip(inner / np.maximum(inner - outer, 1e-6), 0, 1)
        polar = np.maximum(self._polar[first] - back * np.float32(np.pi / _DEPTHS), 0.02)
        depth = rho / np.tan(polar)

        down, across = np.gradient(depth, 2 / size, axis=(1, 2))
        lit = (_LIGHT[2] - _LIGHT[0] * across + _LIGHT[1] * down) / np.sqrt(1 + across**2 + down**2)
        lit = lit.clip(0, 1).astype(np.float32)[..., None]
        points = np.stack(np.broadcast_arrays(self._x, self._y, depth), axis=-1)
        hue = np.abs(points @ self._frame)
        hue = 0.1 + 0.9 * hue / np.maximum(hue.max(axis=3, keepdims=True), 1e-6)
        slope = np.hypot(*np.gradient(margin, axis=(1, 2)))
        cover = np.clip(0.5 + margin / np.maximum(slope, 1e-6), 0, 1)
        return hue * (0.45 + 0.55 * lit) + 0.25 * lit**16, cover
