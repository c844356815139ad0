"""Peaks as the papers find them: vertices of a mesh that are higher than their neighbours."""

import numpy as np
from scipy.spatial import ConvexHull


def mesh_peaks(values: np.ndarray, axes: np.ndarray, *, threshold: float, most: int) -> np.ndarray:
    """(V, most, 3) maxima of (V, M) values on (M, 3) axes, scaled by height, largest first.

    Those under ``threshold`` times a voxel's highest are zeros.
    """
    faces = ConvexHull(np.vstack([axes, -axes])).simplices % len(axes)
    is_peak = values >= threshold * values.max(axis=1, keepdims=True)
    for vertex in range(len(axes)):
        ring = np.setdiff1d(faces[(faces == vertex).any(axis=1)], vertex)
        is_peak[:, vertex] &= values[:, vertex] > values[:, ring].max(axis=1)
    heights = values * is_peak
    highest = np.argsort(-heights, axis=1, kind="stable")[:, :most]
    return axes[highest] * np.take_along_axis(heights, highest, axis=1)[..., None]
