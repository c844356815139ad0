"""A scan's voxels as the estimators take them: S/S0, and the noise that is really in them."""

from dataclasses import dataclass, replace

import numpy as np

from hardiflow.errors import InputError
from hardiflow.methods._parallel import map_blocks
from hardiflow.methods.gradients import GradientTable, Shell
from hardiflow.methods.simulation.magnitude import magnitude_mean, magnitude_variance
from hardiflow.methods.simulation.noise import add_magnitude_noise
from hardiflow.methods.sphere.harmonics import degrees, highest_order, sh_basis

__all__ = ["Measured", "Noise", "measure"]

_NOISE_RANGE = (1e-4, 2.0)  # of S0; keeps noise-free and empty voxels finite
_LEAK = 0.12  # at most this share of the top fitted degree's power lies in the degrees above
_LEAST_KEPT = 0.2  # of the noise, by any denoising
_MAD_TO_SD = 1.4826


@dataclass(frozen=True, eq=False)
class Noise:
    """Three standard deviations for each of V voxels, as (V,) float32 in units of S0.

    Attributes
    ----------
    sigma : thermal noise in each real channel, which sets the Rician floor.
    scatter : how much the values scatter before denoising. Artefacts raise it above ``sigma``,
        and interpolation lowers it.
    residual : the same after denoising, as it affects degrees 2 and 4. Denoising leaves more noise
        there than elsewhere, since that is where the signal is.
    """

    sigma: np.ndarray
    scatter: np.ndarray
    residual: np.ndarray

    @classmethod
    def uniform(cls, n: int, *, snr: float) -> "Noise":
        """Plain Rician noise of one level."""
        sigma = np.full(n, np.clip(1 / snr, *_NOISE_RANGE), np.float32)
        return cls(sigma, sigma, sigma)

    def __getitem__(self, voxels: slice | np.ndarray) -> "Noise":
        return Noise(self.sigma[voxels], self.scatter[voxels], self.residual[voxels])

    def before_denoising(self) -> "Noise":
        """The same voxels' noise, had they not been denoised."""
        return Noise(self.sigma, self.scatter, self.scatter)

    def corrupt(self, clean: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Magnitudes of (V, N) noise-free S/S0, as they would be after denoising and before."""
        sigma = self.sigma[:, None]
        mean = magnitude_mean(clean, sigma)
        deviation = (add_magnitude_noise(clean, sigma, rng) - mean) / sigma
        return mean + deviation * self.residual[:, None], mean + deviation * self.scatter[:, None]


@dataclass(frozen=True, eq=False)
class Measured:
    """V voxels of N volumes.

    Attributes
    ----------
    signal : (V, N) S/S0.
    raw : (V, N) the same before denoising; the same array if there was none.
    s0 : (V,) in image units; zero in a voxel that holds nothing.
    s0_error : (V,) the relative standard deviation of ``s0``.
    """

    table: GradientTable
    signal: np.ndarray
    raw: np.ndarray
    s0: np.ndarray
    s0_error: np.ndarray
    noise: Noise

    @classmethod
    def from_normalised(cls, signal: np.ndarray, table: GradientTable, noise: Noise) -> "Measured":
        """Wrap (V, N) S/S0 whose S0 and noise are known, as in a simulation."""
        signal, ones = np.asarray(signal, np.float32), np.ones(len(signal), np.float32)
        return cls(table, signal, signal, ones, 0 * ones, noise)

    @property
    def is_denoised(self) -> bool:
        """Whether ``signal`` and ``raw`` differ."""
        return self.raw is not self.signal

    def before_denoising(self) -> "Measured":
        """The same voxels, had they not been denoised."""
        return replace(self, signal=self.raw, noise=self.noise.before_denoising())

    def __len__(self) -> int:
        return len(self.signal)

    def __getitem__(self, voxels: slice | np.ndarray) -> "Measured":
        signal = self.signal[voxels]
        raw = self.raw[voxels] if self.is_denoised else signal
        return Measured(
            self.table, signal, raw, self.s0[voxels], self.s0_error[voxels], self.noise[voxels]
        )

    def sample(self, n: int) -> "Measured":
        """At most ``n`` voxels that hold signal, evenly by rank, whatever their stored order."""
        filled = np.flatnonzero(self.s0 > 0)
        ranked = filled[np.argsort(self.raw.sum(axis=1)[filled], kind="stable")]
        n = min(n, len(ranked))
        return self[ranked[((np.arange(n) + 0.5) * len(ranked) / n).astype(int)]]


def measure(
    dwi: np.ndarray,
    table: GradientTable,
    sigma: np.ndarray | float,
    *,
    raw: np.ndarray | None = None,
    residual_sigma: np.ndarray | float | None = None,
    pool_s0: bool = True,
    threads: int = 1,
) -> Measured:
    """Divide (V, N) voxels by S0, and measure their noise.

    Parameters
    ----------
    sigma : (V,) thermal noise per real channel, in image units.
    raw, residual_sigma : for a denoised ``dwi``, the voxels before denoising and the noise left.
    pool_s0 : shrink each S0 towards the others, as far as noise explains their differences.
        Otherwise S0 is the mean of the b0s.
    """
    if not table.is_b0.any() or not table.shells:
        raise InputError("an SH fit needs a b0 and a shell of six or more directions")
    dwi = np.asarray(dwi, np.float32)
    before = dwi if raw is None else np.asarray(raw, np.float32)
    thermal = np.broadcast_to(np.asarray(sigma, np.float32), len(dwi))
    # No voxel is darker in its b0 than on average, but a noisy one can seem so.
    s0 = np.maximum(dwi[:, table.is_b0].mean(axis=1), dwi.mean(axis=1))
    filled = s0 > 1e-12 * np.abs(s0).max()
    if not filled.any():
        raise InputError("no voxel in the mask holds any signal; check the mask")
    s0[~filled] = 0
    variance = _s0_variance(dwi[:, table.is_b0], before[:, table.is_b0], thermal, filled)
    if pool_s0:
        s0[filled], variance[filled] = _pooled(s0[filled], variance[filled])
    divisor = np.where(filled, s0, np.float32(np.inf))
    signal = dwi / divisor[:, None]
    before = signal if raw is None else before / divisor[:, None]

    floor = np.clip(thermal / divisor, *_NOISE_RANGE)
    scatter = np.clip(floor * _scatter_ratio(before, table, floor, filled, threads), *_NOISE_RANGE)
    residual = scatter
    if raw is not None:
        kept = _LEAST_KEPT if residual_sigma is None else residual_sigma / (thermal + 1e-30)
        kept = np.broadcast_to(np.clip(kept, _LEAST_KEPT, 1).astype(np.float32), len(dwi))
        removed = _removed_share(signal, before, table, floor, kept, filled) * floor**2
        residual = np.sqrt(np.maximum(scatter**2 - removed, (kept * scatter) ** 2))
    # Interpolation cannot hide more than this, so a higher sigma is a wrong one.
    noise = Noise(np.minimum(floor, 2 * scatter), scatter, residual)
    return Measured(table, signal, before, s0, np.sqrt(variance) / divisor, noise)


def _s0_variance(
    b0s: np.ndarray, raw_b0s: np.ndarray, sigma: np.ndarray, filled: np.ndarray
) -> np.ndarray:
    """The variance of the mean b0: its share of sigma^2, less what denoising took away."""
    n_b0s, thermal = b0s.shape[1], np.mean(sigma[filled] ** 2, dtype=float) + 1e-30
    share = 1.0
    if n_b0s > 1:
        share = min(share, raw_b0s[filled].var(axis=1, ddof=1).mean(dtype=float) / thermal)
    removed = np.mean((raw_b0s - b0s)[filled].mean(axis=1) ** 2, dtype=float) / thermal
    return sigma**2 * np.float32(max(share / n_b0s - removed, 0))


def _pooled(s0: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Empirical Bayes under a normal population, from which outliers are exempt."""
    centre = np.median(s0)
    observed = (_MAD_TO_SD * np.median(np.abs(s0 - centre))) ** 2
    total = max(observed - np.median(variance), 0) + variance + 1e-30
    surprise = np.minimum((s0 - centre) ** 2 / 2, 50 * total) / total
    pull = variance / total / (1 + 0.003 * np.exp(surprise))
    return s0 + pull * (centre - s0), variance * (1 - pull)


def _removed_share(
    signal: np.ndarray,
    raw: np.ndarray,
    table: GradientTable,
    sigma: np.ndarray,
    kept: np.ndarray,
    filled: np.ndarray,
) -> np.ndarray:
    """(V,) the share of thermal variance that denoising took out of degrees 2 and 4.

    It is measured in groups of voxels, by the share of all noise that the denoiser ``kept``.
    """
    voxels = np.flatnonzero(filled)
    voxels = voxels[np.argsort(kept[voxels], kind="stable")][:: 1 + len(voxels) // 20_000]
    shares = []
    for shell in table.shells:
        after, before = (values[voxels][:, shell.volumes] for values in (signal, raw))
        removed = (before - after) @ np.linalg.qr(sh_basis(shell.bvecs, 4))[0]
        variance = _thermal_variance(after, sigma[voxels, None])
        by_degree = [part for part in (removed[:, 1:6], removed[:, 6:]) if part.size]
        shares += [np.mean(part**2, axis=1) / variance for part in by_degree]
    share = np.minimum(np.mean(shares, axis=0), 3)
    groups = np.array_split(np.arange(len(voxels)), np.clip(len(voxels) // 200, 1, 8))
    if np.ptp(kept) == 0:
        return np.full(len(kept), share.mean(), np.float32)
    centres, means = ([values[g].mean() for g in groups] for values in (kept[voxels], share))
    return np.interp(kept, centres, means).astype(np.float32)


def _thermal_variance(smooth: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """(V,) the mean variance of Rician magnitudes whose means are about (V, n) ``smooth``."""
    true = np.sqrt(np.maximum(smooth**2 - 1.4 * sigma**2, 0))
    return magnitude_variance(true, sigma).mean(axis=1)


def _scatter_ratio(
    signal: np.ndarray, table: GradientTable, sigma: np.ndarray, filled: np.ndarray, threads: int
) -> np.ndarray:
    """(V,) the scatter about an SH fit, relative to what ``sigma`` accounts for."""
    from scipy.special import gammaincinv, polygamma

    fits = [_ResidualFit(shell) for shell in table.shells if shell.n_directions >= 11]
    if not fits:
        return np.ones(len(signal), np.float32)
    freedom = sum(fit.freedom for fit in fits)

    def compare(voxels: slice) -> np.ndarray:
        return np.sum([fit.powers(signal[voxels], sigma[voxels, None]) for fit in fits], axis=0)

    ratio, leak = np.hstack(map_blocks(compare, len(signal), threads=threads)) / freedom
    ratio = np.maximum(ratio, 1e-8)
    calm = filled & (leak <= np.median(leak[filled]))
    chi_square_median = 2 * gammaincinv(freedom / 2, 0.5) / freedom
    level = np.median(ratio[calm]) / chi_square_median
    # A residual can be fine detail of the signal, and only what cannot be that raises the level.
    level = min(level, max(1, level - np.median(leak[calm])))
    if fits[-1].order == 2:
        return np.full(len(signal), np.sqrt(min(level, 1)), np.float32)

    # The more that the voxels differ beyond chance, the more each one's own residual counts.
    chance = polygamma(1, freedom / 2)
    real = max(np.log(np.maximum(ratio[calm] / level, 0.02)).var() - chance, 0)
    own = real / (real + chance)
    ratio = np.minimum(ratio, np.maximum(level, ratio - leak))
    return np.sqrt(own * ratio + (1 - own) * level).astype(np.float32)


class _ResidualFit:
    """The least-squares fit of a shell at the highest order that leaves a useful residual."""

    def __init__(self, shell: Shell) -> None:
        self.volumes = shell.volumes
        self.order = min(8, highest_order(shell.n_directions - 5))
        # Orthonormal columns, each degree's being what it adds to the degrees below.
        self.basis = np.linalg.qr(sh_basis(shell.bvecs, self.order))[0].astype(np.float32)
        self.top = degrees(self.order) == self.order
        self.freedom = len(self.volumes) - len(self.top)

    def powers(self, signal: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """(2, V) residual power and the most that could be signal, in units of noise variance."""
        values = signal[:, self.volumes]
        coefficients = values @ self.basis
        fitted = coefficients[:, :6] @ self.basis[:, :6].T
        values -= coefficients @ self.basis.T
        variance = _thermal_variance(fitted, sigma)
        top = np.sum(coefficients[:, self.top] ** 2, axis=1) / variance
        residual = np.einsum("vn,vn->v", values, values) / variance
        return np.stack([residual, _LEAK * np.maximum(top - self.top.sum(), 0)])
