"""Cubic B-spline sampling of volumes under affine maps.

Matrices are (4, 4) and take an output position to the input's voxel indices. Beyond the image its
edge is repeated.
"""

import numpy as np

from hardiflow.methods._parallel import kernel
from hardiflow.methods.preprocess._separable import apply_passes, spline_pass

_PAD = 2  # a cubic spline reaches this far


def pad_for_sampling(volume: np.ndarray) -> np.ndarray:
    """Spline coefficients as the kernels take them. Plain voxels give a slightly smoothed image."""
    return np.pad(np.ascontiguousarray(volume, np.float32), _PAD, "reflect")


def resample(volume: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Interpolate a 3D image on its own grid."""
    if np.array_equal(matrix, np.eye(4)):
        return volume
    if volume.flags.f_contiguous and not volume.flags.c_contiguous:  # spares two transpositions
        reverse = [2, 1, 0, 3]
        return resample(volume.T, matrix[np.ix_(reverse, reverse)]).T
    coefficients = apply_passes(volume, [spline_pass(size) for size in volume.shape])
    result = np.empty(volume.shape, np.float32)
    _resample(pad_for_sampling(coefficients), np.ascontiguousarray(matrix, float), result)
    return np.maximum(result, min(volume.min(), 0), out=result)


def sample(padded: np.ndarray, matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(4, P): the value at (P, 3) points, and its derivatives along the points' own axes."""
    result = np.empty((4, len(points)), np.float32)
    _sample(padded, np.ascontiguousarray(matrix, float), np.ascontiguousarray(points), result)
    return result


def noise_variance_kept(matrix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The share of white noise's variance that `resample` keeps in each voxel."""
    grid, kept = (
        np.ix_(*(np.arange(n, dtype=np.float32) for n in shape)),
        np.ones(shape, np.float32),
    )
    for *slopes, shift in (2 * np.pi * matrix[:3]).tolist():
        phase = sum(slope * axis for slope, axis in zip(slopes, grid, strict=True)) + shift
        kept *= 0.878 + 0.122 * np.cos(phase)  # exact on the grid and halfway between
    return kept


@kernel
def _taps(position: float, size: int) -> tuple:
    """The first of four padded indices, their weights, and the weights of the derivative."""
    position = min(max(position, 0.0), size - 2 * _PAD - 1.0)
    index = int(position)
    t = np.float32(position - index)
    one, half, sixth = np.float32(1), np.float32(1 / 2), np.float32(1 / 6)
    s = one - t
    first, last = s * s * s * sixth, t * t * t * sixth
    second = np.float32(2 / 3) - t * t * (one - half * t)
    weights = first, second, one - first - second - last, last
    slopes = -half * s * s, t * (half * t - s - one), s * (one + t - half * s), half * t * t
    return np.uint64(index + _PAD - 1), weights, slopes


@kernel
def _resample(padded: np.ndarray, m: np.ndarray, result: np.ndarray) -> None:
    nx, ny, nz = padded.shape
    u = np.uint64  # unsigned indices spare Numba's test for negative ones
    for x in range(result.shape[0]):
        for y in range(result.shape[1]):
            for z in range(result.shape[2]):
                i, wx, _ = _taps(m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3], nx)
                j, wy, _ = _taps(m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3], ny)
                k, wz, _ = _taps(m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3], nz)
                t0 = t1 = t2 = t3 = np.float32(0)
                for a in range(4):
                    for b in range(4):
                        weight, p, q = wx[a] * wy[b], i + u(a), j + u(b)
                        t0 += weight * padded[p, q, k]
                        t1 += weight * padded[p, q, k + u(1)]
                        t2 += weight * padded[p, q, k + u(2)]
                        t3 += weight * padded[p, q, k + u(3)]
                result[x, y, z] = t0 * wz[0] + t1 * wz[1] + t2 * wz[2] + t3 * wz[3]


@kernel
def _sample(padded: np.ndarray, m: np.ndarray, points: np.ndarray, result: np.ndarray) -> None:
    nx, ny, nz = padded.shape
    u = np.uint64
    for point in range(len(points)):
        x, y, z = points[point, 0], points[point, 1], points[point, 2]
        i, wx, sx = _taps(m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3], nx)
        j, wy, sy = _taps(m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3], ny)
        k, wz, sz = _taps(m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3], nz)
        value = dx = dy = dz = np.float32(0)
        for a in range(4):
            for b in range(4):
                along = slope = np.float32(0)
                for c in range(4):
                    voxel = padded[i + u(a), j + u(b), k + u(c)]
                    along += wz[c] * voxel
                    slope += sz[c] * voxel
                value += wx[a] * wy[b] * along
                dx += sx[a] * wy[b] * along
                dy += wx[a] * sy[b] * along
                dz += wx[a] * wy[b] * slope
        result[0, point] = value
        for axis in range(3):
            result[1 + axis, point] = dx * m[0, axis] + dy * m[1, axis] + dz * m[2, axis]
