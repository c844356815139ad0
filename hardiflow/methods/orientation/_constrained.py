"""Minimising ``x'Hx - 2 r'x`` over an SH series, and isotropic amounts, that are not negative."""

import numpy as np

from hardiflow.methods.orientation._normal_equations import NormalEquations, in_lanes
from hardiflow.methods.sphere.harmonics import n_coefficients

_ISOTROPIC_PENALTY = 100.0  # with H[0, 0] near 1, this keeps an amount above about -0.001
_SINGLE_PRECISION = 2e5  # the worst condition number that float32 is trusted with
_GUESSED_ACTIVE = 0.02
_BOLD_STEPS = 7
_STEP_LENGTHS = (1.0, 0.6, 0.3, 0.1, 0.03)
_TO_BOUNDARY = 0.99
_FIRST_GAP = 1e-5
_GAP = 1e-4  # times the squared tolerance; the high degrees change the objective little


class Penalised:
    """A penalty of ``weight`` on the integral of the negative lobes' squares.

    The objective is convex and piecewise quadratic. Newton's method on it is the iteration of
    Tournier et al. (2007), with a line search for the few voxels in which that would cycle.
    """

    def __init__(self, normal: np.ndarray, order: int, weight: float) -> None:
        scale = np.sqrt(np.diag(normal) + weight)
        single = np.linalg.eigvalsh(normal / np.outer(scale, scale))[0] > 1 / _SINGLE_PRECISION
        dtype = np.float32 if single else np.float64
        self._equations = NormalEquations(normal, order, dtype)
        k = n_coefficients(order)
        self._weights: np.ndarray = np.full((len(self._equations.rows), 1), weight, dtype)
        self._weights[len(self._weights) - (len(normal) - k) :] = _ISOTROPIC_PENALTY
        # The first guess is as if some of the constraints were active, evenly spread.
        damping = np.full(len(normal), 1e-3)
        damping[1:k] = weight * _GUESSED_ACTIVE
        self._guess = np.linalg.inv(normal + np.diag(damping)).astype(dtype)

    def solve(self, right: np.ndarray, iterations: int, tolerance: float) -> np.ndarray:
        """(P, V) minimisers; a voxel stops at a step under ``tolerance`` of its size."""
        solution, voxels = np.empty_like(right), in_lanes(np.arange(right.shape[1]))
        right = right.take(voxels, axis=1).astype(self._guess.dtype, copy=False)
        current = self._guess @ right
        for step in range(iterations):
            diagonal = self._equations.rows @ current
            np.multiply(diagonal < 0, self._weights, out=diagonal)
            updated = self._equations.solve(diagonal, right)
            change = updated - current
            going = _squares(change) > tolerance**2 * _squares(updated)
            if step >= _BOLD_STEPS:
                values = [self._objective(current + t * change, right) for t in _STEP_LENGTHS]
                lengths = np.array(_STEP_LENGTHS, right.dtype)[np.argmin(values, axis=0)]
                updated = current + lengths * change
            if going.all() and step + 1 < iterations:
                current = updated
                continue
            solution[:, voxels] = updated
            if not going.any():
                break
            kept = in_lanes(np.flatnonzero(going))
            voxels, right, current = (a.take(kept, axis=-1) for a in (voxels, right, updated))
        return solution

    def _objective(self, x: np.ndarray, right: np.ndarray) -> np.ndarray:
        misfit = np.sum(x * (self._equations.normal @ x - 2.0 * right), axis=0, dtype=float)
        return misfit + self._weights[:, 0] @ np.minimum(self._equations.rows @ x, 0) ** 2


class Bounded:
    """No negative amplitude at all, by a primal-dual interior-point method."""

    def __init__(self, normal: np.ndarray, order: int) -> None:
        self._equations = NormalEquations(normal, order, np.float64)
        self._inside = np.ones((len(normal), 1))
        self._inside[1 : n_coefficients(order)] = 0

    def solve(self, right: np.ndarray, iterations: int, tolerance: float) -> np.ndarray:
        """(P, V) minimisers; ``tolerance`` sets the duality gap at which a voxel stops."""
        rows, normal = self._equations.rows, self._equations.normal
        size = np.abs(right).max(axis=0) + 1e-30
        solution, voxels = np.empty_like(right), in_lanes(np.arange(right.shape[1]))
        right = (right / size).take(voxels, axis=1).astype(float)
        x = np.tile(self._inside / self._inside.sum(), len(voxels))
        dual, shrink = _FIRST_GAP / (rows @ x), np.full(len(voxels), 0.2)
        for _ in range(iterations):
            inverse = 1 / (rows @ x)
            gap = np.mean(dual / inverse, axis=0)
            going = gap * len(rows) > max(_GAP * tolerance**2, 1e-12)
            if not going.all():
                solution[:, voxels] = x
                if not going.any():
                    break
                kept = in_lanes(np.flatnonzero(going))
                voxels, right, x, dual, shrink, inverse, gap = (
                    a.take(kept, axis=-1) for a in (voxels, right, x, dual, shrink, inverse, gap)
                )
            push = inverse * (shrink * gap)
            change = self._equations.solve(dual * inverse, right - normal @ x + rows.T @ push)
            relative = rows @ change * inverse
            dual_relative = push / dual - relative - 1
            step, dual_step = (_longest_step(r) for r in (relative, dual_relative))
            x += step * change
            dual *= 1 + dual_step * dual_relative
            shrink = np.clip((1 - np.minimum(step, dual_step)) ** 2, 0.1, 0.5)
        solution[:, voxels] = x
        return solution * size


def _squares(columns: np.ndarray) -> np.ndarray:
    return np.einsum("pv,pv->v", columns, columns)


def _longest_step(relative_change: np.ndarray) -> np.ndarray:
    return _TO_BOUNDARY / np.maximum(-relative_change.min(axis=0), _TO_BOUNDARY)
