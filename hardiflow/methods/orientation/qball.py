"""Q-ball imaging: the Funk-Radon transform of one shell, analytical and numerical."""

import numpy as np

from hardiflow.methods.sphere.directions import hemisphere
from hardiflow.methods.sphere.harmonics import degrees, order_of, sh_basis

__all__ = ["funk_radon", "numeric_qball_matrix", "qball_odf", "unit_mass"]

_POLES = 400  # enough for order 16


def funk_radon(order: int) -> np.ndarray:
    """The (K,) factors 2 pi P_l(0) that integrate a series over each direction's equator."""
    return 2 * np.pi * np.polynomial.legendre.legvander(0.0, order)[0, degrees(order)]


def unit_mass(series: np.ndarray) -> np.ndarray:
    """Scale (..., K) series to integrate to one. Those with no positive mass become zero."""
    mass = series[..., :1] * (4 * np.pi) ** 0.5
    return series / np.where(mass > 1e-12, mass, np.inf)


def qball_odf(signal: np.ndarray) -> np.ndarray:
    """The (..., K) ODF of unit mass from the SH series of a shell (Descoteaux et al. 2007)."""
    return unit_mass(signal * funk_radon(order_of(signal.shape[-1])).astype(np.float32))


def numeric_qball_matrix(
    bvecs: np.ndarray, *, width: float, order: int = 8, equator_points: int = 42
) -> np.ndarray:
    """The (n, K) matrix from values along ``bvecs`` to the series of their sums over equators.

    Each point of an equator is a mean of the measurements, weighted by exp(-(angle / width)^2)
    with ``width`` in degrees (Gorczewski 2011, section 3.1.2).
    """
    poles = hemisphere(_POLES)
    first = np.cross(poles, np.eye(3)[np.argmin(np.abs(poles), axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    second = np.cross(poles, first)
    sums = np.zeros((len(poles), len(bvecs)))
    for turn in 2 * np.pi * np.arange(equator_points) / equator_points:
        points = np.cos(turn) * first + np.sin(turn) * second
        squared = (np.degrees(np.arccos(np.minimum(np.abs(points @ bvecs.T), 1))) / width) ** 2
        weights = np.exp(squared.min(axis=1, keepdims=True) - squared)
        sums += weights / weights.sum(axis=1, keepdims=True)
    sums *= 2 * np.pi / equator_points
    return (np.linalg.pinv(sh_basis(poles, order)) @ sums).T.astype(np.float32)
