"""Bayesian regression of an SH series under a normal prior, with each voxel's own noise."""

import numpy as np

from hardiflow.methods.signal.estimator import ShellFit
from hardiflow.methods.simulation.magnitude import magnitude_mean
from hardiflow.methods.sphere.harmonics import degrees, order_of, sh_basis

_FLAT = 1e4  # the prior variance of order 0, which the data alone decide
_FLOOR_ITERATIONS = 4


def degree_variances(series: np.ndarray) -> np.ndarray:
    """(K,) prior variances from (n, K) series: equal within a degree, so rotation-invariant."""
    level = degrees(order_of(series.shape[1])) // 2
    power = np.mean(series**2, axis=0, dtype=float)
    variances = (np.bincount(level, power) / np.bincount(level))[level]
    variances[0] = _FLAT
    return np.maximum(variances, 1e-12)


class GaussianRegression:
    """Neuman's (2014) eq. 5.11 for a prior of mean zero, diagonalised once for all noise levels."""

    def __init__(self, bvecs: np.ndarray, variances: np.ndarray) -> None:
        basis = sh_basis(bvecs, order_of(len(variances)))
        left, singular, right = np.linalg.svd(basis * np.sqrt(variances), full_matrices=False)
        self._left, self._power = left.astype(np.float32), (singular**2).astype(np.float32)
        right = right * np.sqrt(variances)
        self._right = (right / np.maximum(singular, 1e-12)[:, None]).astype(np.float32)
        self._explained = np.sum(right**2, axis=1).astype(np.float32)
        self._unseen = float(max(variances.sum() - np.sum(right**2), 0))

    def matrix(self, variance: float) -> np.ndarray:
        """The (n, K) matrix from values to the posterior mean, at one noise variance."""
        return (self._left * (self._power / (self._power + variance))) @ self._right

    def fit(self, values: np.ndarray, sigma: np.ndarray, scatter: np.ndarray) -> ShellFit:
        """The posterior for (V, n) magnitudes, with the Rician floor of (V,) ``sigma`` removed."""
        sigma, variance = sigma[:, None], scatter[:, None] ** 2
        gain = self._power / (self._power + variance)
        projected = values @ self._left * gain
        for _ in range(_FLOOR_ITERATIONS):
            fitted = np.maximum(projected @ self._left.T, 0)
            projected = (values + fitted - magnitude_mean(fitted, sigma)) @ self._left * gain
        spread = (variance / (self._power + variance)) @ self._explained + self._unseen
        return ShellFit(projected @ self._right, sd=np.sqrt(spread / np.float32(4 * np.pi)))
