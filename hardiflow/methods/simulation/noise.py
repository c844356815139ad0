"""Noise in magnitude images."""

import numpy as np

__all__ = ["add_magnitude_noise"]


def add_magnitude_noise(
    signal: np.ndarray, sigma: np.ndarray | float, rng: np.random.Generator, *, coils: int = 1
) -> np.ndarray:
    """Rician noise for one coil; noncentral chi for the sum of squares of independent ones.

    ``sigma`` is the standard deviation in each real channel, and broadcasts to ``signal``.
    """
    spread = np.asarray(sigma, np.float32)
    power = (signal + spread * rng.standard_normal(signal.shape, np.float32)) ** 2
    for _ in range(2 * coils - 1):
        power += (spread * rng.standard_normal(signal.shape, np.float32)) ** 2
    return np.sqrt(power)
