"""The simulated voxels from which the localised prior is learned."""

from dataclasses import dataclass

import numpy as np

from hardiflow.methods.gradients import Shell
from hardiflow.methods.signal._frames import change_of_frame
from hardiflow.methods.signal.measurement import Noise
from hardiflow.methods.simulation._population import any_tissue, diffusivity_scale, scheme_frame
from hardiflow.methods.simulation.calibration import Calibration
from hardiflow.methods.simulation.multitensor import Tissue, multi_tensor_signal
from hardiflow.methods.simulation.series import true_series
from hardiflow.methods.simulation.tissue import randomly_rotated, select_tissue
from hardiflow.methods.sphere.harmonics import degrees, sh_basis

_RARE_SIZE = 0.15  # of the library, for each part that is unlike the scan


@dataclass(frozen=True, eq=False)
class Part:
    """n voxels of one kind on one shell, and their ``share`` of the prior."""

    share: float
    truth: np.ndarray
    values: np.ndarray
    noise: Noise


def build_library(
    calibration: Calibration, shell: Shell, *, order: int, size: int, rng: np.random.Generator
) -> list[Part]:
    """The scan's tissue; any tissue, isotropic included; and series that follow no model.

    The last two take over in a lesion, or at a noise level that the scan's sample did not show.
    """
    table, frame = calibration.table, scheme_frame(calibration.table)
    population, n_rare = len(calibration.noise.sigma), max(round(_RARE_SIZE * size), 500)

    def observe(share: float, truth: np.ndarray, clean: np.ndarray, noise: Noise) -> Part:
        return Part(share, truth, noise.corrupt(clean, rng)[0], noise)

    def simulate(tissue: Tissue) -> tuple[np.ndarray, np.ndarray]:
        tissue = randomly_rotated(tissue, rng, frame=frame)
        clean = multi_tensor_signal(tissue, table.subset(shell.volumes))
        return true_series(tissue, shell.bvalue, order), clean

    def noise_near(voxels: np.ndarray, spread: float) -> Noise:
        noise = calibration.noise[voxels]
        level, excess = np.exp(spread * rng.standard_normal((2, len(voxels)), np.float32))
        factor = level * np.sqrt(excess)
        return Noise(noise.sigma * level, noise.scatter * factor, noise.residual * factor)

    voxels = rng.integers(population, size=size)
    own = simulate(select_tissue(calibration.tissue, voxels))
    scale = diffusivity_scale(multi_tensor_signal(calibration.tissue, table), table)
    other = simulate(any_tissue(n_rare, scale, rng))
    shapeless = _any_series(n_rare, order, rng) @ change_of_frame(frame.T, order)
    on_shell = shapeless @ sh_basis(shell.bvecs, order).T.astype(np.float32)
    return [
        observe(0.96, *own, noise_near(voxels, 0.1)),
        observe(0.03, *other, noise_near(rng.integers(population, size=n_rare), 0.5)),
        observe(0.01, shapeless, on_shell, noise_near(rng.integers(population, size=n_rare), 0.5)),
    ]


def _any_series(n: int, order: int, rng: np.random.Generator) -> np.ndarray:
    """Random series of any level, anisotropy and smoothness."""
    degree = degrees(order)
    level = np.exp(rng.uniform(np.log(0.1), np.log(4), (n, 1)))
    decay = rng.uniform(0.15, 0.6, (n, 1)) ** (degree / 2 - 1)
    series = rng.standard_normal((n, len(degree))) * decay * level * 0.2 * rng.random((n, 1)) ** 2
    series[:, :1] = level
    return series.astype(np.float32)
