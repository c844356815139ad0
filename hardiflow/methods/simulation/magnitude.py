"""The mean and variance of a Rician magnitude, fast enough for whole images."""

import numpy as np

__all__ = ["magnitude_mean", "magnitude_variance"]


def magnitude_mean(signal: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    """The expected magnitude of a true ``signal`` under noise of ``sigma`` per channel."""
    return np.sqrt(signal**2 + 2 * sigma**2 - magnitude_variance(signal, sigma))


def magnitude_variance(signal: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    """The variance of that magnitude: from 0.43 sigma^2 at no signal up to sigma^2.

    A rational fit to the factor of Koay and Basser (2006), good to 0.003.
    """
    power = (signal / sigma) ** 2
    return sigma**2 * (1 - (0.5708 + 0.04768 * power) / (1 + power * (0.4294 + 0.12192 * power)))
