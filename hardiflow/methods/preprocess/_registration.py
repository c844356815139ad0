"""Registering the volumes of one shell, each to the others' prediction of it.

At each point the shell's signal splits into bands: degree 2, degree 4 and the rest. The residual
of a volume is its share of those bands, each divided by the power that it has at that point. So
where tissue is anisotropic a volume is held to a smooth function of direction, and elsewhere to
the mean. All poses take their Gauss-Newton step together, since each is in the others' target.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Literal

import numpy as np
from scipy.special import chdtri

from hardiflow.methods._parallel import iterate_blocks
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.preprocess._prediction import bands
from hardiflow.methods.preprocess._resampling import sample
from hardiflow.methods.preprocess._space import (
    UNANIMOUS,
    Level,
    agreement,
    pose_derivatives,
    pose_matrix,
)

_ITERATIONS = 10
_CONVERGED = 0.01  # of the level's voxel
_LEAST_NOISE = 3e-3  # of the typical signal, for noise-free images
_COHERENCE = 30.0  # neighbours share their anisotropy, so it averages out far less than noise
_LARGEST_DOUBT = 0.25  # of the level's voxel; a parameter that is less certain is left alone
_PLAUSIBLE = np.repeat([10.0, 0.1, 0.02], 3)  # a weak prior's sd: mm, radians and shear
_WEIGHT_TO_PRECISION = 3.0  # a point's weight is one over about three variances
_LEAK = 0.3  # of one band's amplitude, to be expected in the next
_CAUTION = 2.0  # blocks are not quite independent, so their variance is too hopeful
_PRICE = 6.0  # in twice the log-likelihood, of believing in one more kind of movement


@dataclass(frozen=True, eq=False)
class Registered:
    """(n, 9) ``poses``, each block's (n, 9) share of the ``blames`` for errors, and a cost."""

    poses: np.ndarray
    blames: np.ndarray
    cost: float


@dataclass(frozen=True, eq=False)
class _Comparison:
    """The shell at P points.

    Attributes
    ----------
    sampled : (n, 4, P) values and slopes.
    parts, weights : each band's (n, P) share of the values, and its (P,) weights.
    cost, noise_cost : mean log of the highest band's power, and what noise alone would give.
    leak : (P,) how much of the highest band may be signal.
    """

    sampled: np.ndarray
    parts: list[np.ndarray]
    weights: list[np.ndarray]
    cost: float
    noise_cost: float
    leak: np.ndarray


class ShellRegistration:
    """The volumes of one shell at one resolution."""

    def __init__(
        self, level: Level, volumes: list[np.ndarray], table: GradientTable, threads: int
    ) -> None:
        self._level, self._threads = level, threads
        self._volumes = list(
            iterate_blocks(
                lambda v: level.edges(volumes[v.start]), len(volumes), block=1, threads=threads
            )
        )
        self._projectors = [(band @ band.T).astype(np.float32) for band in bands(table)]
        # The slopes come from the smooth part, as a volume's own would be mostly noise.
        self._smoother = np.sum(self._projectors[:-1][:2], axis=0)
        # With under ten directions no band is free of anisotropy.
        self._is_sparse = len(self._projectors) == 2 and not table.is_b0.all()
        self._points = np.concatenate(level.blocks)
        self._starts = np.cumsum([0, *map(len, level.blocks)])

    @cached_property
    def _still(self) -> _Comparison:
        return self._compare(np.zeros((len(self._volumes), 9)))

    @cached_property
    def evidence(self) -> Literal["none", "doubtful", "clear"]:
        """How far distant parts of the object agree that a volume is out of place.

        It is doubtful if the anisotropy of the tissue could account for it.
        """
        space, still = self._level.space, self._still
        slopes = pose_derivatives(still.sampled[:, 1:].mean(axis=0), self._points, space.phase_axis)
        slopes = slopes[space.free] * still.weights[-1]
        blocks = list(map(slice, self._starts[:-1], self._starts[1:]))
        votes = np.array([still.parts[-1][:, b] @ slopes[:, b].T for b in blocks])
        leaks = np.array([np.abs(slopes[:, b]) @ still.leak[b] for b in blocks])
        freedom = np.trace(self._projectors[-1])
        by_chance = chdtri(freedom, 1e-6) / freedom

        def stands_out(agreed: np.ndarray) -> bool:
            return bool(agreed.max() > UNANIMOUS or agreed.mean(axis=0).max() > by_chance)

        if not self._is_sparse and stands_out(agreement(votes, np.sum(leaks**2, axis=0))):
            return "clear"
        return "doubtful" if stands_out(agreement(votes)) else "none"

    def refine(self, poses: np.ndarray) -> Registered:
        """Improve (n, 9) poses. Their mean stays as it is."""
        level, n, poses = self._level, len(poses), poses.copy()
        comparison = self._compare(poses)
        free = level.space.free & self._observable(comparison)
        unit, errors = level.space.leverage[free], np.zeros((len(self._starts) - 1, n, 9))
        prior = np.tile(level.redundancy / _WEIGHT_TO_PRECISION / (_PLAUSIBLE[free] * unit) ** 2, n)
        for _ in range(_ITERATIONS if free.any() else 0):
            scores, hessian = self._linearise(comparison, free, unit)
            scores += prior * ((poses - poses.mean(axis=0))[:, free] * unit).ravel() / len(scores)
            hessian = _fix_mean(hessian, n) + np.diag(prior)
            blames = -np.linalg.solve(hessian, scores.T).T.reshape(len(scores), n, -1)
            step, errors[..., free] = blames.sum(axis=0), blames / unit
            lengths = np.linalg.norm(step, axis=1, keepdims=True)
            poses[:, free] += step / np.maximum(lengths / (1.5 * level.size), 1) / unit
            if lengths.max() < _CONVERGED * level.size:
                break
            comparison = self._compare(poses)
        return Registered(poses, errors, comparison.cost)

    def is_explained_by(self, result: Registered) -> bool:
        """Whether the poses remove a fair share of the misfit that stands out from the noise."""
        gain, excess = self._still.cost - result.cost, self._still.cost - self._still.noise_cost
        if self.evidence == "clear":
            return gain > 0.05 * max(excess, 0)
        # Given enough directions, a movement of a whole voxel would have left no doubt.
        largest = np.linalg.norm(result.poses * self._level.space.leverage, axis=1).max()
        return gain > 0.5 * max(excess, 0.2) and (self._is_sparse or largest < self._level.size)

    def _compare(self, poses: np.ndarray) -> _Comparison:
        level, projectors = self._level, self._projectors[1:]
        matrices = np.array([pose_matrix(pose, level.space.phase_axis) for pose in poses])
        sampled = np.empty((len(poses), 4, len(self._points)), np.float32)

        def sample_volume(one: slice) -> None:
            v = one.start
            sampled[v] = sample(self._volumes[v], level.to_voxels @ matrices[v], self._points)

        list(iterate_blocks(sample_volume, len(poses), block=1, threads=self._threads))
        sampled /= np.abs(sampled[:, 0]).mean() + 1e-30
        coverage = level.coverage(matrices, self._points)
        parts = [projector @ sampled[:, 0] for projector in projectors]
        powers = [
            np.einsum("vp,vp->p", part, part) / np.trace(projector)
            for part, projector in zip(parts, projectors, strict=True)
        ]
        noise = np.median(powers[-1]) + _LEAST_NOISE**2
        base = powers[-1] + 2 * noise
        excesses = [*(np.maximum(power - base / 2, 0) for power in powers[:-1]), 0]
        weights = [coverage / (base + _COHERENCE * excess) for excess in excesses]
        leak = _LEAK * np.sqrt(np.maximum(powers[max(len(powers) - 2, 0)] - 2 * base, 0))
        cost = np.log(powers[-1] + noise) @ coverage / (coverage.sum() + 1e-30)
        return _Comparison(sampled, parts, weights, float(cost), float(np.log(2 * noise)), leak)

    def _observable(self, comparison: _Comparison) -> np.ndarray:
        """(9,) the parameters that the object shows; a ball, for one, does not show rotation.

        Noise has slopes too, so only those count that two halves of the shell have in common.
        """
        level, space = self._level, self._level.space
        first, second = (
            pose_derivatives(half[:, 1:].mean(axis=0), self._points, space.phase_axis)
            for half in (comparison.sampled[::2], comparison.sampled[1::2])
        )
        information = (
            _WEIGHT_TO_PRECISION * (first * second) @ comparison.weights[-1] / space.leverage**2
        )
        doubt = np.sqrt(level.redundancy / np.maximum(information, 1e-30)) / level.size
        return doubt < _LARGEST_DOUBT

    def _linearise(
        self, comparison: _Comparison, free: np.ndarray, unit: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the cost from each block, and its Hessian."""
        n, size, weights = len(self._volumes), len(unit), comparison.weights
        residuals = np.sum([w * part for w, part in zip(weights, comparison.parts, strict=True)], 0)
        # The Hessian only steers, so a few thousand points are enough for it.
        thinning = max(len(self._points) // 4000, 1)

        def differentiate(blocks: slice) -> tuple[np.ndarray, np.ndarray]:
            starts = self._starts[blocks.start : blocks.stop + 1]
            some = slice(starts[0], starts[-1])
            smooth = self._smoother @ comparison.sampled[:, 1:, some].reshape(n, -1)
            slopes = pose_derivatives(
                smooth.reshape(n, 3, -1), self._points[some], self._level.space.phase_axis
            )
            jacobian = slopes[:, free]
            parts = map(slice, starts[:-1] - starts[0], starts[1:] - starts[0])
            scores = [jacobian[..., p] @ residuals[:, some][:, p, None] for p in parts]
            thinned = jacobian.reshape(n * size, -1)[:, ::thinning].copy()
            hessian = np.zeros((n, size, n, size), np.float32)
            for weight, projector in zip(weights, self._projectors[1:], strict=True):
                rows = thinned * np.sqrt(weight[some][::thinning])
                hessian += (rows @ rows.T).reshape(hessian.shape) * projector[:, None, :, None]
            return np.reshape(scores, (len(scores), -1)), hessian

        scores, total, units = [], np.zeros((n * size, n * size)), np.tile(unit, n)
        count = len(self._starts) - 1
        for score, hessian in iterate_blocks(differentiate, count, block=8, threads=self._threads):
            scores.append(score)
            total += hessian.reshape(total.shape)
        return np.vstack(scores) / units, thinning * total / np.outer(units, units)


def keep_credible(result: Registered, table: GradientTable) -> np.ndarray:
    """The poses, less what their errors could explain.

    Each parameter is taken as a part that is linear in the gradient, as eddy currents are, plus a
    part that is each volume's own. The sizes of both are those most likely to give the estimates.
    """
    poses, split = np.zeros_like(result.poses), bands(table)[1:]
    basis, sizes = np.hstack(split), [band.shape[1] for band in split]
    linear = 3 * table.bvecs @ table.bvecs.T
    shares = np.array(list(product([0, *np.logspace(-3, 0.5, 8)], repeat=2)))
    priors = np.array([own * np.eye(len(table)) + tied * linear for own, tied in shares]) @ basis
    spreads = basis.T @ priors
    for column in np.flatnonzero(result.blames.any(axis=(0, 1))):
        found = result.poses[:, column] @ basis
        scale = np.mean(found**2) + 1e-30
        variances = [np.sum((result.blames[..., column] @ band) ** 2) for band in split]
        error = _CAUTION * np.repeat(np.divide(variances, sizes), sizes) / scale + 1e-6
        totals = spreads + np.diag(error)
        whitened = np.linalg.solve(totals, found)
        surprise = whitened @ found / scale + np.linalg.slogdet(totals)[1]
        best = np.argmin(surprise + _PRICE * np.count_nonzero(shares, axis=1))
        poses[:, column] = priors[best] @ whitened[best]
    return poses


def _fix_mean(hessian: np.ndarray, n: int) -> np.ndarray:
    """Forbid the step that all volumes share, and damp those that the images do not show."""
    typical = np.trace(hessian) / len(hessian) + 1e-30
    shared = np.kron(np.full((n, n), 1 / n), np.eye(len(hessian) // n))
    return hessian + typical * (1e3 * shared + 1e-3 * np.eye(len(hessian)))
