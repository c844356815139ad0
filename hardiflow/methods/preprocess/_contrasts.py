"""Rigid registration between images of unlike contrast, by local correlation.

Within a few voxels one image is close to a linear function of the other, rising or falling. Mutual
information, which takes one function for the whole image, is misled by the rim of fluid and the
coils' bias: on still heads it put the weighted images up to 4 mm from the b0.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hardiflow.methods.preprocess._morphology import dilate, erode
from hardiflow.methods.preprocess._resampling import sample
from hardiflow.methods.preprocess._space import Level, Space, pose_derivatives, pose_matrix, tile

_WINDOW = 1.5  # of the level's voxel
_KNOTS = (0.6, 1.1)  # of the nearby tissue's brightness
_RIDGE = 0.01
_ITERATIONS = 25
_CONVERGED = 0.005  # of the level's voxel
_OVERSHOOT = 1.6  # each step falls short, as the local fits follow part of the way


@dataclass(frozen=True, eq=False)
class Offset:
    """A rigid (9,) ``pose``, its standard ``errors``, and the local ``mismatch`` that is left."""

    pose: np.ndarray
    errors: np.ndarray
    mismatch: float


def register_contrasts(space: Space, fixed: np.ndarray, moving: np.ndarray) -> Offset:
    """The pose of one 3D image against another."""
    *coarse, finest = space.levels()
    ranges, starts = _split_ranges(space, fixed, 6 * finest.size), [np.zeros(9)]

    def refine(level: Level, start: np.ndarray, region: np.ndarray | None = None) -> Offset:
        if region is None:
            region = dilate(space.mask, 1.5 * level.size, space.spacing)
        return _refine(level, ranges, moving, start, region)

    for level in coarse:
        starts[1:] = [refine(level, starts[-1]).pose]
    # Coarse images reach far, but may lead astray.
    whole = min((refine(finest, start) for start in starts), key=lambda found: found.mismatch)
    # Fluid moves the outline of a b0 outwards, so the inside is the better guide, if it has detail.
    core = erode(space.mask, 2.5 * finest.size, space.spacing)
    if core.sum() < max(0.3 * space.mask.sum(), 1000):
        return whole
    inner = refine(finest, whole.pose, core)
    apart = np.linalg.norm((inner.pose - whole.pose) * space.leverage)
    doubts = [np.linalg.norm(found.errors * space.leverage) for found in (inner, whole)]
    return inner if apart < 0.5 * finest.size and doubts[0] < 2 * doubts[1] else whole


def _split_ranges(space: Space, image: np.ndarray, width_mm: float) -> np.ndarray:
    """Images that add up to this one: its dark, middling and bright parts, by local standards."""
    local_mean = _LocalMean(np.argwhere(np.ones_like(space.mask)), width_mm / space.spacing)
    image = np.ascontiguousarray(image / (np.abs(image[space.mask]).mean() + 1e-30), np.float32)
    level = local_mean((image * space.mask).ravel()) + 1e-3
    level = (level / (local_mean(space.mask.ravel()) + 1e-3)).reshape(image.shape)
    return np.diff([0 * image, *(np.minimum(image, k * level) for k in _KNOTS), image], axis=0)


def _refine(
    level: Level, ranges: np.ndarray, moving: np.ndarray, start: np.ndarray, region: np.ndarray
) -> Offset:
    space, pose = level.space, start.copy()
    free = np.flatnonzero(space.free[:6])
    unit = space.leverage[free]
    region = region[tuple(slice(None, None, step) for step in level.step)]
    voxels = np.argwhere(region)
    points = ((voxels * level.step - space.to_voxels[:3, 3]) * space.spacing).astype(np.float32)
    local_mean = _LocalMean(voxels, _WINDOW * level.size / (space.spacing * level.step))

    def detail(image: np.ndarray, matrix: np.ndarray, rows: int) -> np.ndarray:
        sampled = sample(image, level.to_voxels @ matrix, points)[:rows]
        return sampled - np.array([local_mean(row) for row in sampled])

    parts = np.array([detail(level.reduce(part), np.eye(4), 4) for part in ranges])
    gram = np.array([[local_mean(a * b) for a in parts[:, 0]] for b in parts[:, 0]]).T
    energy = np.trace(gram, axis1=1, axis2=2)[:, None, None]
    inverse = np.linalg.inv(
        gram + (_RIDGE * energy + 1e-4 * energy.mean() + 1e-12) * np.eye(len(parts))
    )
    inverse = np.ascontiguousarray(inverse.T, np.float32)
    reduced = level.reduce(moving / (np.abs(moving[space.mask]).mean() + 1e-30))

    for _ in range(_ITERATIONS):
        matrix = pose_matrix(pose, space.phase_axis)
        (observed,) = detail(reduced, matrix, 1)
        slopes = np.einsum("jkp,kp->jp", inverse, [local_mean(observed * p) for p in parts[:, 0]])
        predicted = np.einsum("jp,jcp->cp", slopes, parts)
        residual, power = observed - predicted[0], local_mean(observed**2)
        floor = 0.1 * np.median(power) + 1e-3 * power.mean() + 1e-12
        unexplained = local_mean(residual**2) + floor
        coverage = level.coverage(np.array([np.eye(4), matrix]), points)
        jacobian = pose_derivatives(predicted[1:], points, space.phase_axis)[free]
        jacobian = jacobian / unit[:, None]
        weighted = jacobian * (coverage / unexplained)
        hessian = weighted @ jacobian.T
        hessian += (1e-4 * np.trace(hessian) + 1e-12) * np.eye(len(free))
        blames = -_OVERSHOOT * np.linalg.inv(hessian) @ (weighted * residual)
        step = blames.sum(axis=1)
        pose[free] += step / max(np.linalg.norm(step) / level.size, 1) / unit
        if np.linalg.norm(step) < _CONVERGED * level.size:
            break
    errors = np.zeros(9)
    errors[free] = np.linalg.norm([blames[:, t].sum(axis=1) for t in tile(points)], axis=0) / unit
    mismatch = np.log(unexplained / (power + floor)) @ coverage / (coverage.sum() + 1e-30)
    return Offset(pose, errors, float(mismatch))


class _LocalMean:
    """Gaussian averaging of values that lie at these (P, 3) voxels."""

    def __init__(self, voxels: np.ndarray, width: np.ndarray) -> None:
        self._shape = tuple(np.ptp(voxels, axis=0) + 1)
        self._places = np.ravel_multi_index(tuple((voxels - voxels.min(axis=0)).T), self._shape)
        # As matrices, the three passes run several times faster than ndimage's.
        self._passes = [
            ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma, mode="constant")
            for size, sigma in zip(self._shape, width, strict=True)
        ]
        self._total = self._sum(np.ones(len(voxels)))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._sum(values) / self._total

    def _sum(self, values: np.ndarray) -> np.ndarray:
        grid = np.zeros(np.prod(self._shape), np.float32)
        grid[self._places] = values
        for blur in self._passes:
            grid = grid.reshape(len(blur), -1).T @ blur
        return grid.ravel()[self._places]
