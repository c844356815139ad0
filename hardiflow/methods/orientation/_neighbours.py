"""Which masked voxels touch, for spatial regularisation."""

from dataclasses import dataclass

import numpy as np

from hardiflow.errors import InputError


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The rows next to each of V masked voxels. At the mask's edge a voxel is its own neighbour.

    Attributes
    ----------
    ahead, behind : (V, 3) along each axis of the grid.
    closeness : (3,) the square of the smallest voxel side over each axis's.
    """

    ahead: np.ndarray
    behind: np.ndarray
    closeness: np.ndarray


def find_neighbours(mask: np.ndarray | None, affine: np.ndarray | None, voxels: int) -> Neighbours:
    """Ahead is towards R, A or S, so that the result does not depend on how an image is stored."""
    if mask is None or mask.ndim != 3 or np.count_nonzero(mask) != voxels:
        raise InputError(f"spatial regularisation needs the 3D mask of these {voxels} voxels")
    steps = np.eye(3) if affine is None else affine[:3, :3].T
    own = np.arange(voxels, dtype=np.int32)
    rows = np.full(np.add(mask.shape, 2), -1, np.int32)
    places = np.argwhere(mask) + 1
    rows[tuple(places.T)] = own
    forward = np.diag([1 if step[np.argmax(np.abs(step))] > 0 else -1 for step in steps])
    ahead, behind = (
        np.column_stack([rows[tuple((places + step).T)] for step in sign * forward])
        for sign in (1, -1)
    )
    sides = np.linalg.norm(steps, axis=1)
    return Neighbours(
        np.where(ahead < 0, own[:, None], ahead),
        np.where(behind < 0, own[:, None], behind),
        ((sides.min() / sides) ** 2).astype(np.float32),
    )
