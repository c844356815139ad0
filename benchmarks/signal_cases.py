"""Simulated voxels with known SH series, and a slow reference, for the benchmark and tests."""

from dataclasses import dataclass

import numpy as np

from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.signal.estimator import ShellFit
from hardiflow.methods.signal.measurement import Measured, Noise
from hardiflow.methods.simulation.multitensor import Tissue, multi_tensor_signal
from hardiflow.methods.simulation.noise import add_magnitude_noise
from hardiflow.methods.simulation.series import true_series
from hardiflow.methods.simulation.tissue import paper_tissue, thesis_configuration
from hardiflow.methods.sphere.directions import hemisphere, random_directions
from hardiflow.methods.sphere.harmonics import sh_basis

ORDER = 8
_DENSE = 300  # directions from which the series of an arbitrary signal is taken


@dataclass(frozen=True)
class Case:
    """Noise-free voxels of one shell: ``clean`` (V, N) S/S0 and its (V, K) series ``truth``."""

    table: GradientTable
    clean: np.ndarray
    truth: np.ndarray

    def __add__(self, other: "Case") -> "Case":
        clean, truth = np.vstack([self.clean, other.clean]), np.vstack([self.truth, other.truth])
        return Case(self.table, clean, truth)

    def measured(self, snr: float, rng: np.random.Generator) -> Measured:
        """The voxels under Rician noise, with S0 and sigma known."""
        noisy = add_magnitude_noise(self.clean, 1 / snr, rng)
        return Measured.from_normalised(noisy, self.table, Noise.uniform(len(noisy), snr=snr))

    def errors(self, series: np.ndarray) -> np.ndarray:
        """(V,) the RMS error of S/S0 over the sphere."""
        padded = np.pad(series, ((0, 0), (0, self.truth.shape[1] - series.shape[1])))
        return np.linalg.norm(padded - self.truth, axis=1) / np.sqrt(4 * np.pi)

    def coverage(self, fit: ShellFit) -> float:
        """The share of true values, over voxels and directions, within 1.96 posterior sd."""
        errors = (fit.coefficients - self.truth) @ sh_basis(hemisphere(100), ORDER).T
        return float(np.mean(np.abs(errors) <= 1.96 * fit.sd[:, None]))


def scheme(bvalue: float, directions: int = 64) -> GradientTable:
    """One b0 and one even shell."""
    return GradientTable.from_shells({bvalue: hemisphere(directions)})


def tensor_case(tissue: Tissue, table: GradientTable) -> Case:
    """Multi-tensor voxels."""
    truth = true_series(tissue, table.shells[0].bvalue, ORDER)
    return Case(table, multi_tensor_signal(tissue, table), truth)


def thesis_case(table: GradientTable, n: int, rng: np.random.Generator) -> Case:
    """``n`` voxels of each of the thesis's eight configurations, then ``8 n`` random ones."""
    fixed = (tensor_case(thesis_configuration(k, n, rng), table) for k in range(2, 9))
    first = tensor_case(thesis_configuration(1, n, rng), table)
    return sum(fixed, first) + tensor_case(paper_tissue(8 * n, rng), table)


def isotropic_case(table: GradientTable, n: int, diffusivity: float = 0.7e-3) -> Case:
    """Voxels without a fibre."""
    return tensor_case(Tissue(np.ones((n, 1, 3)), np.zeros((n, 1)), isotropic=diffusivity), table)


def lesion_case(table: GradientTable, n: int, rng: np.random.Generator) -> Case:
    """Slow, disc-shaped diffusion, which no sum of the library's tensors gives."""
    return tensor_case(Tissue(random_directions((n, 1), rng), np.ones((n, 1)), 2e-5, 4e-4), table)


def dispersed_case(table: GradientTable, n: int, rng: np.random.Generator) -> Case:
    """One to three fanning bundles of sticks in a hindered space, with free water and a dot.

    Each bundle has a Bingham distribution of axes, so neither it nor its kernel is a tensor.
    """
    axes, bvalue = hemisphere(_DENSE), table.shells[0].bvalue
    weights = rng.uniform(0.4, 1, (n, 3)) * (np.arange(3) < rng.integers(1, 4, (n, 1)))
    main = random_directions((n, 3), rng)
    fan = np.cross(main, random_directions((n, 3), rng))
    fan /= np.linalg.norm(fan, axis=2, keepdims=True)
    concentration, spread = rng.uniform(6, 32, (n, 3, 1)), rng.uniform(0, 0.7, (n, 3, 1))
    density = np.exp(concentration * ((main @ axes.T) ** 2 + spread * (fan @ axes.T) ** 2 - 1))
    density = np.einsum("vf,vfa->va", weights, density / density.sum(axis=2, keepdims=True))
    density /= density.sum(axis=1, keepdims=True)

    directions = np.vstack([table.shells[0].bvecs, axes])
    along = (axes @ directions.T) ** 2
    inside, free, dot = (rng.uniform(*ends, (n, 1)) for ends in ((0.4, 0.8), (0, 0.2), (0, 0.04)))
    sticks = density @ np.exp(-bvalue * 2.2e-3 * along)
    hindered = density @ np.exp(-bvalue * (0.6e-3 + 1e-3 * along))
    signal = (1 - free - dot) * (inside * sticks + (1 - inside) * hindered)
    signal += free * np.exp(-bvalue * 3e-3) + dot
    clean = np.hstack([np.ones((n, 1)), signal[:, :-_DENSE]]).astype(np.float32)
    series = signal[:, -_DENSE:] @ np.linalg.pinv(sh_basis(axes, 14)).T
    return Case(table, clean, series[:, : sh_basis(axes, ORDER).shape[1]].astype(np.float32))


def searched_prior(library: Case, measured: Measured, *, share: float) -> np.ndarray:
    """The thesis's localised prior by brute force (section 5.1.2 and eq. 5.11).

    Each voxel's prior is the mean and variance of the nearest ``share`` of the library.
    """
    shell = measured.table.shells[0]
    basis = sh_basis(shell.bvecs, ORDER)
    entries = library.clean[:, shell.volumes]
    half_norms, kept = np.sum(entries**2, axis=1) / 2, round(share * len(entries))
    series = []
    for values, sigma in zip(measured.signal[:, shell.volumes], measured.noise.sigma, strict=True):
        nearest = library.truth[np.argpartition(half_norms - entries @ values, kept)[:kept]]
        precision = sigma**2 / (nearest.var(axis=0) + 1e-10)
        side = basis.T @ values + precision * nearest.mean(axis=0)
        series.append(np.linalg.solve(basis.T @ basis + np.diag(precision), side))
    return np.array(series)
