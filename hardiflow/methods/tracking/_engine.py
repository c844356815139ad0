"""The loop that every tracker shares: step both ways from a seed until a rule says stop."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hardiflow.methods._parallel import kernel
from hardiflow.methods.tracking._grid import Grid, is_passable
from hardiflow.methods.tracking._vectors import (
    NOWHERE,
    Vector,
    across,
    dot,
    inner,
    moved,
    row_of,
    scaled,
    unit,
)

_RINGS, _SPOKES = 3, 8  # the deflections that are tried


class Limits(NamedTuple):
    """The rules as a kernel wants them: mm, cosines and numbers of points."""

    step: float
    min_cosine: float
    threshold: float
    momentum: float
    weighted_momentum: bool
    deflection: float  # its tangent
    sight: int
    min_points: int
    max_points: int


class Walker(NamedTuple):
    """What one thread writes to: room for interpolated values, and a random stream's state."""

    values: np.ndarray
    stream: np.ndarray


def compile_tracer(steer: Callable[..., tuple[Vector, float]]) -> Any:
    """Build the kernel that traces with this ``inner`` function.

    ``steer(field, grid, limits, walker, point, heading)`` gives the unit direction to take at a
    point, and its strength. The kernel packs streamlines into ``points`` and gives each start its
    number of points in ``counts``, or zero.
    """

    def trace(
        field: Any,
        grid: Grid,
        limits: Limits,
        walker: Walker,
        starts: np.ndarray,
        headings: np.ndarray,
        streams: np.ndarray,
        points: np.ndarray,
        counts: np.ndarray,
    ) -> None:
        stream, first = walker.stream, np.int64(0)
        for index in range(len(starts)):
            stream[0] = streams[index]
            start, outset = row_of(starts, index), row_of(headings, index)
            _put(points, first, start)
            end = first + 1
            for side in range(2):
                point, heading, strength = start, outset, 0.0
                while end - first < limits.max_points:
                    # Looking half a step ahead makes the path second-order at no cost.
                    middle = moved(point, 0.5 * limits.step, heading)
                    momentum = limits.momentum * (strength if limits.weighted_momentum else 1.0)
                    direction, strength = steer(field, grid, limits, walker, middle, heading)
                    if not strength > limits.threshold:
                        break
                    heading = _settle(grid, limits, point, heading, direction, momentum)
                    if heading == NOWHERE:
                        break
                    if end == first + 1:
                        outset = heading
                    point = moved(point, limits.step, heading)
                    _put(points, end, point)
                    end += 1
                if side == 0:
                    _reverse(points, first, end)
                    outset = scaled(outset, -1.0)
            counts[index] = end - first if end - first >= limits.min_points else 0
            first += counts[index]

    # The cache then follows the tracker's module, which imports this one.
    trace.__module__, trace.__qualname__ = steer.__module__, f"{steer.__module__}.{steer.__name__}"
    return kernel(trace)


@inner
def _settle(
    grid: Grid, limits: Limits, point: Vector, heading: Vector, direction: Vector, momentum: float
) -> Vector:
    """The direction of the next step after momentum and deflection, or NOWHERE to stop."""
    if dot(direction, heading) < limits.min_cosine:
        return NOWHERE
    if momentum > 0:
        direction = unit(moved(scaled(direction, 1 - momentum), momentum, heading))
    clear = _clear_steps(grid, limits, point, direction)
    if clear < limits.sight and limits.deflection > 0:
        # Fibres do not end on the flank of their bundle: take the least turn that stays inside.
        first, second = across(direction)
        for ring in range(1, _RINGS + 1):
            radius, total = limits.deflection * ring / _RINGS, NOWHERE
            for spoke in range(_SPOKES):
                azimuth = 2 * math.pi * spoke / _SPOKES
                aside = moved(scaled(first, math.cos(azimuth)), math.sin(azimuth), second)
                trial = unit(moved(direction, radius, aside))
                if (
                    dot(trial, heading) >= limits.min_cosine
                    and _clear_steps(grid, limits, point, trial) == limits.sight
                ):
                    total = moved(total, 1.0, trial)
            if total != NOWHERE and is_passable(grid, moved(point, limits.step, unit(total))):
                return unit(total)
    return direction if clear else NOWHERE


@inner
def _clear_steps(grid: Grid, limits: Limits, point: Vector, direction: Vector) -> int:
    for taken in range(limits.sight):
        if not is_passable(grid, moved(point, (taken + 1) * limits.step, direction)):
            return taken
    return limits.sight


@inner
def _put(points: np.ndarray, index: int, point: Vector) -> None:
    points[index, 0], points[index, 1], points[index, 2] = point


@inner
def _reverse(points: np.ndarray, first: int, end: int) -> None:
    for offset in range((end - first) // 2):
        low, high = first + offset, end - 1 - offset
        kept = row_of(points, low)
        _put(points, low, row_of(points, high))
        _put(points, high, kept)
