"""Probabilistic tracking: every step is drawn from the interpolated FOD."""

import math

import numpy as np

from hardiflow.errors import UsageError
from hardiflow.methods.tracking._engine import Limits, Walker, compile_tracer
from hardiflow.methods.tracking._fod import (
    CROSSING_RATIO,
    THRESHOLD_RANGE,
    FodField,
    amplitude,
    prepare_fod,
)
from hardiflow.methods.tracking._grid import Grid, interpolate
from hardiflow.methods.tracking._vectors import (
    NOWHERE,
    Vector,
    across,
    inner,
    moved,
    scaled,
    uniform,
)
from hardiflow.methods.tracking.rules import Rules
from hardiflow.methods.tracking.tracker import Tracker

__all__ = ["ProbabilisticTracker"]

_TRIALS = 400


@inner
def _steer(
    field: FodField, grid: Grid, limits: Limits, walker: Walker, point: Vector, heading: Vector
) -> tuple[Vector, float]:
    """Rejection sampling in the cone. The last value is a ceiling on the amplitude."""
    interpolate(grid, field.values, point, walker.values)
    values, stream = walker.values[0], walker.stream
    ceiling, depth = values[len(values) - 1], 1 - limits.min_cosine
    first, second = across(heading)
    for _ in range(_TRIALS if ceiling > limits.threshold else 0):
        # A uniform point of the unit disc maps to a uniform point of the cap with no trigonometry.
        u, v = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        square = u * u + v * v
        if square > 1:
            continue
        spread = math.sqrt(depth * (2 - depth * square))
        direction = moved(scaled(heading, 1 - depth * square), spread * u, first)
        direction = moved(direction, spread * v, second)
        height = amplitude(values, field.powers, direction)
        chance = uniform(stream)
        # The sharpness is at least 1, so the cheap test rejects most and the power is seldom taken.
        if height > max(limits.threshold, chance * ceiling) and (
            field.sharpness == 1 or (height / ceiling) ** field.sharpness > chance
        ):
            return direction, height
    return NOWHERE, 0.0


class ProbabilisticTracker(Tracker):
    """Draw each step from the interpolated FOD, within the largest turn and above the threshold.

    Parameters
    ----------
    fod, peaks, mask, affine : as for `DeterministicTracker`.
    sharpness : directions are drawn in proportion to this power of the amplitude; at least 1.
    """

    probabilistic = True
    _trace = staticmethod(compile_tracer(_steer))
    _threshold_range = THRESHOLD_RANGE
    _crossing_ratio = CROSSING_RATIO
    _default_angle = 20.0

    def __init__(
        self,
        fod: np.ndarray,
        peaks: np.ndarray,
        mask: np.ndarray,
        affine: np.ndarray,
        *,
        rules: Rules | None = None,
        sharpness: float = 1.0,
        threads: int = 1,
    ) -> None:
        if not 1 <= sharpness < math.inf:
            raise UsageError(f"the tracking sharpness must be at least 1, not {sharpness}")
        tensors, heights, powers = prepare_fod(fod, peaks, threads)
        # A weighted mean of FODs is nowhere above the same mean of their largest peaks.
        tensors[:, -1] = np.linalg.norm(heights, axis=2).max(axis=1)
        self._field = FodField(tensors, powers, float(sharpness))
        super().__init__(heights, mask, affine, rules)
