"""Bayesian regression with a localised prior (Neuman 2014, section 5.1.2).

The thesis searches a million simulated voxels for those nearest to each real one. Here a rough fit
turns every voxel, simulated or real, to a pose that depends only on its shape. With rotation gone,
a few dozen normal distributions cover the library, and each gives its posterior by one matrix.
The simulated voxels are posed from their noisy values too, so the prior allows for a wrong pose,
and does not draw a fibre along the noise of an isotropic voxel.
"""

from dataclasses import dataclass

import numpy as np

from hardiflow.methods._parallel import map_blocks
from hardiflow.methods.gradients import Shell
from hardiflow.methods.signal._frames import CanonicalFrames
from hardiflow.methods.signal._gaussian import degree_variances
from hardiflow.methods.signal._library import Part, build_library
from hardiflow.methods.signal._mixture import Mixture, fit_mixture, join_mixtures
from hardiflow.methods.signal.estimator import Estimator, ShellFit
from hardiflow.methods.signal.measurement import Noise
from hardiflow.methods.simulation.calibration import Calibration
from hardiflow.methods.simulation.magnitude import magnitude_mean
from hardiflow.methods.sphere.harmonics import n_coefficients, order_of, sh_basis

__all__ = ["LocalBayes"]

_LEAST_ORDER = 8  # lower orders are cut from this one, so that finer detail cannot alias into them
_RARE_MEMBERS = 4
_ROUGH_PRIOR = 0.6  # of the library's variances; the regressions undo the rough fit's shrinkage
_PRIOR_DOUBT = 1.15  # on the posterior variance, since the prior is itself an estimate
_TOLERATED_MISFIT = 1.4  # of the noise variance
_SHAPE_TERMS = [3, 5, *range(6, 15)]  # of degrees 2 and 4, but those that the pose makes zero


@dataclass(frozen=True, eq=False)
class _ShellPrior:
    """The (K,) variances behind the rough fit, and the mixture that corrects that fit."""

    variances: np.ndarray
    mixture: Mixture


@dataclass(frozen=True, eq=False)
class LocalBayes(Estimator):
    """The posterior mean under a prior made of the simulated voxels that are like each real one.

    The series is of the signal without its Rician floor, and may have more coefficients than the
    shell has directions. Make one with `train`.
    """

    order: int
    _priors: list[_ShellPrior]
    removes_floor = True
    refines = True
    _block = 4096

    @classmethod
    def train(
        cls,
        calibration: Calibration,
        *,
        order: int = 8,
        library_size: int = 20_000,
        members: int = 16,
        seed: int = 0,
        threads: int = 1,
    ) -> "LocalBayes":
        """Learn each shell's prior from the simulator.

        Parameters
        ----------
        library_size : simulated voxels of the scan's tissue. Three tenths as many are added that
            are unlike it.
        members : normal distributions that describe the scan's tissue.
        """
        shells = calibration.table.shells

        def train_shell(index: slice) -> _ShellPrior:
            shell, rng = shells[index.start], np.random.default_rng([seed, index.start])
            parts = build_library(
                calibration, shell, order=max(order, _LEAST_ORDER), size=library_size, rng=rng
            )
            return _learn(parts, shell, members)

        priors = map_blocks(train_shell, len(shells), block=1, threads=threads)
        return cls(calibration.table, order, priors)

    def fit_shell(
        self, shell: int, values: np.ndarray, bvecs: np.ndarray, noise: Noise
    ) -> ShellFit:
        prior, unit = self._priors[shell], _unit(noise, len(bvecs))
        basis = sh_basis(bvecs, order_of(len(prior.variances)))
        ridge = _ridge(basis, prior.variances)
        rough = values @ ridge / unit
        frames = CanonicalFrames(rough)
        correction, variance = prior.mixture.predict(*_describe(frames.enter(rough), unit, noise))
        series = (rough + frames.leave(correction)) * unit

        # Where the prior asks for more change than noise can explain, the measurements win.
        fitted = np.maximum(series @ basis.T.astype(np.float32), 0)
        residual = values - magnitude_mean(fitted, noise.sigma[:, None])
        seen = residual @ np.linalg.qr(basis)[0].astype(np.float32)
        misfit = np.einsum("vk,vk->v", seen, seen) / (seen.shape[1] * noise.residual**2)
        doubt = 1 - _TOLERATED_MISFIT / np.maximum(misfit, _TOLERATED_MISFIT)
        series += doubt[:, None] * (residual @ ridge)
        variance += doubt * np.maximum(seen.shape[1] - variance, 0)
        # Denoising takes away some signal too, which no residual shows.
        variance *= _PRIOR_DOUBT * np.sqrt(noise.scatter / noise.residual)
        sd = np.sqrt(variance / np.float32(4 * np.pi)) * unit[:, 0]
        return ShellFit(series[:, : n_coefficients(self.order)], sd=sd)


def _learn(parts: list[Part], shell: Shell, members: int) -> _ShellPrior:
    units = [_unit(part.noise, len(shell.volumes)) for part in parts]
    # The rare parts count too, or a scan of isotropic voxels would leave no room for a fibre.
    spreads = [part.share * degree_variances(part.truth) for part in parts]
    variances = _ROUGH_PRIOR * np.sum(spreads, axis=0) / np.median(units[0]) ** 2
    # Scatter beyond the thermal is artefact. It is not white, and calls for a stiffer fit.
    variances /= max(np.median(parts[0].noise.scatter / parts[0].noise.sigma), 1) ** 2
    ridge = _ridge(sh_basis(shell.bvecs, order_of(len(variances))), variances)
    mixtures: list[Mixture] = []
    for part, unit in zip(parts, units, strict=True):
        rough = part.values @ ridge / unit
        frames = CanonicalFrames(rough)
        features, inputs = _describe(frames.enter(rough), unit, part.noise)
        errors = frames.enter(part.truth / unit - rough)
        size = _RARE_MEMBERS if mixtures else members
        mixtures.append(fit_mixture(features, inputs, errors, members=size))
    return _ShellPrior(variances, join_mixtures(mixtures, [part.share for part in parts]))


def _unit(noise: Noise, n_directions: int) -> np.ndarray:
    """(V, 1) the noise in one coefficient. In this unit, voxels of any SNR share the matrices."""
    return noise.residual[:, None] * np.float32(np.sqrt(4 * np.pi / n_directions))


def _ridge(basis: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The (n, K) matrix of the rough fit, which leaves order 0 free."""
    penalty = len(basis) / (4 * np.pi) / variances
    penalty[0] = 0
    return np.linalg.solve(basis.T @ basis + np.diag(penalty), basis.T).T.astype(np.float32)


def _describe(posed: np.ndarray, unit: np.ndarray, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """What picks a voxel's members, on scales where they are near normal, and what they regress."""
    sigma, shape, fine = noise.sigma[:, None], posed[:, _SHAPE_TERMS], posed[:, 15:]
    size, detail = (np.sqrt(np.einsum("vk,vk->v", part, part))[:, None] for part in (shape, fine))
    above_floor = np.log(np.maximum(posed[:, :1] * unit / sigma, 1))
    excess, level = np.log(noise.residual[:, None] / sigma), np.log(30 * sigma)
    compressed = shape * (2 * np.arcsinh(size / 9) / (size + 1e-6))
    features = np.hstack([above_floor, excess, level / 2, compressed, np.arcsinh(detail / 9)])
    return features, np.hstack([posed, 5 * excess, 5 * level, np.full_like(size, 10)])
