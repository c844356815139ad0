"""Bayesian regression with a localised prior (Neuman 2014, section 5.1.2)."""

from dataclasses import dataclass

import numpy as np

from hardiflow.methods.signal._frames import CanonicalFrames
from hardiflow.methods.signal._gaussian import degree_variances
from hardiflow.methods.signal._mixture import Mixture, fit_mixture
from hardiflow.methods.signal.estimator import Estimator, ShellFit
from hardiflow.methods.signal.measurement import Noise
from hardiflow.methods.simulation.calibration import Calibration
from hardiflow.methods.simulation.series import true_series
from hardiflow.methods.sphere.harmonics import n_coefficients, order_of, sh_basis

__all__ = ["LocalBayes"]


@dataclass(frozen=True, eq=False)
class LocalBayes(Estimator):
    """The posterior mean under a prior made of the library's voxels that are like this one."""

    order: int
    variances: list[np.ndarray]
    mixtures: list[Mixture]
    removes_floor = True

    @classmethod
    def train(
        cls,
        calibration: Calibration,
        *,
        order: int = 8,
        library_size: int = 40_000,
        members: int = 32,
        seed: int = 0,
    ) -> "LocalBayes":
        """Take the prior from ``library_size`` voxels of the simulator."""
        library = calibration.draw(library_size, np.random.default_rng(seed))
        variances, mixtures = [], []
        for shell in calibration.table.shells:
            unit = _unit(library.noise, len(shell.volumes))
            truth = true_series(library.tissue, shell.bvalue, max(order, 4)) / unit
            variances.append(4 * degree_variances(truth))
            rough = library.raw[:, shell.volumes] / unit @ _ridge(shell.bvecs, variances[-1])
            frames = CanonicalFrames(rough)
            described = _describe(frames.enter(rough), library.noise, len(shell.volumes))
            mixtures.append(fit_mixture(*described, frames.enter(truth), members=members))
        return cls(calibration.table, order, variances, mixtures)

    def fit_shell(
        self, shell: int, values: np.ndarray, bvecs: np.ndarray, noise: Noise
    ) -> ShellFit:
        unit = _unit(noise, len(bvecs))
        rough = values / unit @ _ridge(bvecs, self.variances[shell])
        frames = CanonicalFrames(rough)
        described = _describe(frames.enter(rough), noise, len(bvecs))
        mean, variance = self.mixtures[shell].predict(*described)
        series = (frames.leave(mean) * unit)[:, : n_coefficients(self.order)]
        return ShellFit(series, sd=np.sqrt(variance / np.float32(4 * np.pi)) * unit[:, 0])


def _unit(noise: Noise, n: int) -> np.ndarray:
    return noise.scatter[:, None] * np.float32(np.sqrt(4 * np.pi / n))


def _describe(series: np.ndarray, noise: Noise, n: int) -> tuple[np.ndarray, np.ndarray]:
    varying = series[:, 1:15]
    size = np.linalg.norm(varying, axis=1, keepdims=True)
    level = np.log(np.maximum(series[:, :1] / np.float32(np.sqrt(n)), 0.3))
    excess = np.log(noise.scatter / noise.sigma)[:, None]
    shape = np.delete(varying, [0, 1, 3], axis=1) * (2 * np.arcsinh(size / 9) / (size + 1e-6))
    return np.hstack([level, excess, shape]), np.hstack([series, excess, np.full_like(size, 10)])


def _ridge(bvecs: np.ndarray, variances: np.ndarray) -> np.ndarray:
    basis = sh_basis(bvecs, order_of(len(variances)))
    penalty = len(bvecs) / (4 * np.pi) / variances
    penalty[0] = 0
    return np.linalg.solve(basis.T @ basis + np.diag(penalty), basis.T).T.astype(np.float32)
