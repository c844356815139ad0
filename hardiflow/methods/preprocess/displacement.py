"""Head motion as one figure for each volume."""

import numpy as np

__all__ = ["framewise_displacement"]

_HEAD_RADIUS_MM = 50.0


def framewise_displacement(translations: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """(N,) mm from the volume before (Power et al. 2012), given (N, 3) mm and (N, 3) radians."""
    moves = np.hstack([translations, _HEAD_RADIUS_MM * rotations])
    return np.abs(np.diff(moves, axis=0, prepend=moves[:1])).sum(axis=1)
