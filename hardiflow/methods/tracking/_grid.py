"""Looking up masked voxels from world positions."""

from typing import NamedTuple

import numpy as np

from hardiflow.methods.tracking._vectors import Vector, dot, inner


class Grid(NamedTuple):
    """A mask with one voxel of padding, so that every point in the image has eight corners.

    Attributes
    ----------
    rows : each voxel's row in a (V, K) array; -1 outside the mask.
    passable : (V,) whether a streamline may enter the voxel.
    axes, origin : the rows and the offset of the map from world mm to padded indices.
    """

    rows: np.ndarray
    passable: np.ndarray
    axes: tuple[Vector, Vector, Vector]
    origin: Vector


def make_grid(mask: np.ndarray, affine: np.ndarray, passable: np.ndarray) -> Grid:
    rows = np.full(np.add(mask.shape, 2), -1, np.int32)
    rows[1:-1, 1:-1, 1:-1][mask] = np.arange(np.count_nonzero(mask))
    inverse = np.linalg.inv(np.asarray(affine, float))
    x, y, z = map(tuple, inverse[:3, :3].tolist())
    return Grid(rows, passable, (x, y, z), tuple((inverse[:3, 3] + 1).tolist()))


def nearest_rows(grid: Grid, points: np.ndarray) -> np.ndarray:
    """The row of the voxel that holds each of (n, 3) points, or -1."""
    indices = np.floor(points @ np.transpose(grid.axes) + grid.origin + 0.5)
    return grid.rows[tuple(np.clip(indices, 0, np.subtract(grid.rows.shape, 1)).astype(int).T)]


def voxel_size(affine: np.ndarray) -> float:
    """The side in mm of a cube with a voxel's volume."""
    return float(np.cbrt(abs(np.linalg.det(affine[:3, :3]))))


def transform(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ affine[:3, :3].T + affine[:3, 3]


def values_at(volume: np.ndarray, affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The value of the voxel that holds each of (..., 3) world points; zero outside the image."""
    indices = np.floor(transform(np.linalg.inv(affine), points) + 0.5)
    inside = ((indices >= 0) & (indices < volume.shape)).all(axis=-1)
    values = np.zeros(inside.shape, volume.dtype)
    values[inside] = volume[tuple(indices[inside].astype(int).T)]
    return values


@inner
def _locate(grid: Grid, point: Vector) -> Vector:
    """Padded indices, held within the padding."""
    shape = grid.rows.shape
    return (
        min(max(dot(grid.axes[0], point) + grid.origin[0], 0.0), shape[0] - 1.001),
        min(max(dot(grid.axes[1], point) + grid.origin[1], 0.0), shape[1] - 1.001),
        min(max(dot(grid.axes[2], point) + grid.origin[2], 0.0), shape[2] - 1.001),
    )


@inner
def nearest_row(grid: Grid, point: Vector) -> int:
    x, y, z = _locate(grid, point)
    return grid.rows[int(x + 0.5), int(y + 0.5), int(z + 0.5)]


@inner
def is_passable(grid: Grid, point: Vector) -> bool:
    row = nearest_row(grid, point)
    return row >= 0 and grid.passable[row]


@inner
def interpolate(grid: Grid, values: np.ndarray, point: Vector, result: np.ndarray) -> None:
    """Trilinear interpolation of (V, K) values between those corners that are in the mask."""
    x, y, z = _locate(grid, point)
    i, j, k = int(x), int(y), int(z)
    x, y, z = x - i, y - j, z - k
    size = values.shape[1]
    for column in range(size):
        result[column] = 0
    total = 1e-20
    for corner in range(8):
        a, b, c = corner >> 2, (corner >> 1) & 1, corner & 1
        row = grid.rows[i + a, j + b, k + c]
        if row >= 0:
            weight = np.float32((x if a else 1 - x) * (y if b else 1 - y) * (z if c else 1 - z))
            total += weight
            for column in range(size):
                result[column] += weight * values[row, column]
    factor = np.float32(1 / total)
    for column in range(size):
        result[column] *= factor
