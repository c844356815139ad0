"""Deterministic tracking on the interpolated FOD."""

import numpy as np

from hardiflow.methods.tracking._engine import Limits, Walker, compile_tracer
from hardiflow.methods.tracking._fod import (
    CROSSING_RATIO,
    THRESHOLD_RANGE,
    FodField,
    climb,
    prepare_fod,
)
from hardiflow.methods.tracking._grid import Grid, interpolate
from hardiflow.methods.tracking._vectors import Vector, inner
from hardiflow.methods.tracking.rules import Rules
from hardiflow.methods.tracking.tracker import Tracker

__all__ = ["DeterministicTracker"]


@inner
def _steer(
    field: FodField, grid: Grid, limits: Limits, walker: Walker, point: Vector, heading: Vector
) -> tuple[Vector, float]:
    interpolate(grid, field.values, point, walker.values)
    return climb(walker.values[0], field.powers, heading)


class DeterministicTracker(Tracker):
    """Follow the maximum of the trilinearly interpolated FOD that is uphill of the last step.

    Amplitudes are measured above each voxel's lowest, so a plain ODF serves as well as an FOD.

    Parameters
    ----------
    fod : (V, K) SH coefficients of the voxels of ``mask``, in the world frame.
    peaks : (V, P, 3) its peaks, zero where there is none; streamlines start along them.
    mask, affine : the 3D boolean mask and its map from voxels to world mm.

    References
    ----------
    Neuman (2014), section 3.4; Gorczewski (2011), section 3.1.3.
    """

    _trace = staticmethod(compile_tracer(_steer))
    _threshold_range = THRESHOLD_RANGE
    _crossing_ratio = CROSSING_RATIO

    def __init__(
        self,
        fod: np.ndarray,
        peaks: np.ndarray,
        mask: np.ndarray,
        affine: np.ndarray,
        *,
        rules: Rules | None = None,
        threads: int = 1,
    ) -> None:
        tensors, heights, powers = prepare_fod(fod, peaks, threads)
        self._field = FodField(tensors, powers)
        super().__init__(heights, mask, affine, rules)
