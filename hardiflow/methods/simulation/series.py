"""The exact SH series of multi-tensor voxels."""

import numpy as np

from hardiflow.methods.simulation.multitensor import Tissue
from hardiflow.methods.sphere.harmonics import degrees, sh_basis

__all__ = ["true_series"]


def true_series(tissue: Tissue, bvalue: float, order: int) -> np.ndarray:
    """The (V, K) float32 series of noise-free S/S0 at one b-value, by the Funk-Hecke theorem."""
    nodes, weights = (half[16:] for half in np.polynomial.legendre.leggauss(32))
    legendre = np.polynomial.legendre.legvander(nodes, order)[:, degrees(order)]
    transform = (4 * np.pi * weights[:, None] * legendre).astype(np.float32)
    fractions = tissue.fractions
    axial, radial = (np.broadcast_to(d, fractions.shape) for d in (tissue.axial, tissue.radial))
    series = np.zeros((len(fractions), transform.shape[1]), np.float32)
    isotropic = (1 - fractions.sum(axis=1)) * np.exp(-bvalue * np.asarray(tissue.isotropic))
    series[:, 0] = np.sqrt(4 * np.pi) * isotropic
    for fibre in range(fractions.shape[1]):
        has = np.flatnonzero(fractions[:, fibre])
        along, across = axial[has, fibre, None], radial[has, fibre, None]
        profile = np.exp((-bvalue * (across + (along - across) * nodes**2)).astype(np.float32))
        profile *= fractions[has, fibre, None]
        series[has] += profile @ transform * sh_basis(tissue.directions[has, fibre], order)
    return series
