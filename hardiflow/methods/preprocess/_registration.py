"""Registering the volumes of one shell, each to the others' prediction of it.

At each point the shell's signal splits into bands: degree 2, degree 4 and the rest. The residual
of a volume is its share of those bands, each divided by the power that it has at that point. So
where tissue is anisotropic a volume is held to a smooth function of direction, and elsewhere to
the mean. All poses take their Gauss-Newton step together, since each is in the others' target.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from hardiflow.methods._parallel import iterate_blocks
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.preprocess._prediction import bands
from hardiflow.methods.preprocess._resampling import sample
from hardiflow.methods.preprocess._space import Level, pose_derivatives, pose_matrix

_ITERATIONS = 12
_CONVERGED = 0.01  # of the level's voxel
_LEAST_NOISE = 3e-3  # of the typical signal, for noise-free images
_CAUTION = 2.0  # blocks are not quite independent, so their variance is too hopeful
_COHERENCE = 30.0  # neighbours share their anisotropy, so it averages out far less than noise
_PRICE = 6.0  # in twice the log-likelihood, of believing in one more kind of movement


@dataclass(frozen=True, eq=False)
class Registered:
    """(n, 9) ``poses``, each block's (n, 9) share of the ``blames`` for errors, and a cost."""

    poses: np.ndarray
    blames: np.ndarray
    cost: float


def register_shell(
    level: Level, volumes: list[np.ndarray], table: GradientTable, poses: np.ndarray, threads: int
) -> Registered:
    """Refine the (n, 9) poses of reduced volumes. Their mean stays as it is."""
    problem = _Problem(level, volumes, table, threads)
    # The tenth parameter is a gain, which absorbs drift and the stretching of the signal.
    state = np.column_stack([poses, np.zeros(len(poses))])
    free = np.append(level.space.free, True)
    unit = np.append(level.space.leverage, level.size * 10)[free]
    for _ in range(_ITERATIONS):
        scores, hessian, cost = problem.linearise(state, free, unit)
        blames = -np.linalg.solve(_fix_mean(hessian, len(poses)), scores.T).T
        blames = blames.reshape(len(scores), len(poses), -1)
        step = blames.sum(axis=0)
        lengths = np.linalg.norm(step, axis=1, keepdims=True)
        state[:, free] += step / np.maximum(lengths / (1.5 * level.size), 1) / unit
        if lengths.max() < _CONVERGED * level.size:
            break
    errors = np.zeros((len(blames), *state.shape))
    errors[..., free] = blames / unit
    return Registered(state[:, :9], errors[..., :9], cost)


def keep_credible(result: Registered, table: GradientTable) -> np.ndarray:
    """The poses, less what their errors could explain, so that a still scan stays still.

    Each parameter is taken as a part that is linear in the gradient, as eddy currents are, plus a
    part that is each volume's own. The sizes of both are those most likely to give the estimates.
    """
    poses, split = np.zeros_like(result.poses), bands(table)[1:]
    basis, sizes = np.hstack(split), [band.shape[1] for band in split]
    linear = 3 * table.bvecs @ table.bvecs.T
    shares = np.array(list(product([0, *np.logspace(-3, 0.5, 8)], repeat=2)))
    priors = np.array([own * np.eye(len(table)) + tied * linear for own, tied in shares]) @ basis
    for column in np.flatnonzero(result.poses.any(axis=0)):
        found = result.poses[:, column] @ basis
        scale = np.mean(found**2) + 1e-30
        variances = [np.sum((result.blames[..., column] @ band) ** 2) for band in split]
        error = _CAUTION * np.repeat(np.divide(variances, sizes), sizes) / scale + 1e-6
        totals = basis.T @ priors + np.diag(error)
        whitened = np.linalg.solve(totals, found)
        surprise = whitened @ found / scale + np.linalg.slogdet(totals)[1]
        best = np.argmin(surprise + _PRICE * np.count_nonzero(shares, axis=1))
        poses[:, column] = priors[best] @ whitened[best]
    return poses


def _fix_mean(hessian: np.ndarray, n: int) -> np.ndarray:
    """Forbid the step that all volumes share, and damp those that the images do not show."""
    size = len(hessian) // n
    typical = np.trace(hessian) / len(hessian) + 1e-30
    shared = np.kron(np.full((n, n), 1 / n), np.eye(size))
    return hessian + typical * (1e3 * shared + 1e-3 * np.eye(len(hessian)))


class _Problem:
    def __init__(
        self, level: Level, volumes: list[np.ndarray], table: GradientTable, threads: int
    ) -> None:
        self.level, self.volumes, self.threads = level, volumes, threads
        self.projectors = [(band @ band.T).astype(np.float32) for band in bands(table)]
        # The slopes come from the smooth part, as a volume's own would be mostly noise.
        self.smoother = np.sum(self.projectors[:-1][:2], axis=0)
        self.points = np.concatenate(level.blocks)
        self.starts = np.cumsum([0, *map(len, level.blocks)])

    def linearise(
        self, state: np.ndarray, free: np.ndarray, unit: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The cost's gradient from each block, its Hessian, and the cost."""
        level, n, axis = self.level, len(state), self.level.space.phase_axis
        matrices = np.array([pose_matrix(pose, axis) for pose in state])
        sampled = np.empty((n, 4, len(self.points)), np.float32)

        def sample_volume(one: slice) -> None:
            v = one.start
            sampled[v] = sample(self.volumes[v], level.to_voxels @ matrices[v], self.points)
            sampled[v] *= np.exp(state[v, 9])

        list(iterate_blocks(sample_volume, n, block=1, threads=self.threads))
        sampled /= np.abs(sampled[:, 0]).mean() + 1e-30
        coverage = level.coverage(matrices, self.points)
        residuals, weights, cost = self._weigh(sampled[:, 0], coverage)
        thinning = int(np.clip((n / 30) ** 2, 1, max(len(self.points) // 4000, 1)))
        size = n * int(free.sum())

        def differentiate(blocks: slice) -> tuple[np.ndarray, list[np.ndarray]]:
            starts = self.starts[blocks.start : blocks.stop + 1]
            part = slice(starts[0], starts[-1])
            smooth = (self.smoother @ sampled[..., part].reshape(n, -1)).reshape(n, 4, -1)
            slopes = pose_derivatives(smooth[:, 1:], self.points[part], axis)
            jacobian = np.concatenate([slopes, smooth[:, :1]], axis=1)[:, free]
            jacobian /= unit[:, None].astype(np.float32)
            terms = (jacobian * residuals[:, None, part]).reshape(size, -1)
            thinned = jacobian.reshape(size, -1)[:, ::thinning]
            rooted = (thinned * np.sqrt(weight[part][::thinning]) for weight in weights)
            scores = np.add.reduceat(terms, starts[:-1] - starts[0], axis=1).T
            return scores, [rows @ rows.T for rows in rooted]

        scores, products = [], np.zeros((len(weights), size, size), np.float32)
        for score, parts in iterate_blocks(
            differentiate, len(level.blocks), block=8, threads=self.threads
        ):
            scores.append(score)
            for total, part in zip(products, parts, strict=True):
                total += part
        couplings = np.array(self.projectors[1:])[:, :, None, :, None]
        hessian = (products.reshape(len(weights), n, -1, n, size // n) * couplings).sum(axis=0)
        return np.vstack(scores), thinning * hessian.reshape(size, size).astype(float), cost

    def _weigh(
        self, values: np.ndarray, coverage: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray], float]:
        """(n, P) weighted residuals, each band's (P,) weights, and the mean log of the power."""
        parts = [projector @ values for projector in self.projectors[1:]]
        powers = [
            np.einsum("vp,vp->p", part, part) / np.trace(projector)
            for part, projector in zip(parts, self.projectors[1:], strict=True)
        ]
        noise = np.median(powers[-1]) + _LEAST_NOISE**2
        base = powers[-1] + 2 * noise
        weights = [
            coverage / (base + _COHERENCE * np.maximum(power - base / 2, 0)) for power in powers
        ]
        residuals = sum(weight * part for weight, part in zip(weights, parts, strict=True))
        cost = np.log(powers[-1] + noise) @ coverage / (coverage.sum() + 1e-30)
        return np.asarray(residuals), weights, float(cost)
