"""Real, even spherical harmonics in MRtrix3's basis, the only one used here.

Coefficient ``l(l+1)/2 + m`` belongs to degree ``l`` and ``-l <= m <= l``. The basis is orthonormal.
"""

import numpy as np

from hardiflow.errors import InputError

__all__ = [
    "degrees",
    "gfa",
    "highest_order",
    "laplace_beltrami",
    "n_coefficients",
    "order_of",
    "sh_basis",
    "zonal_basis",
]


def n_coefficients(order: int) -> int:
    """The length of a series of this even order."""
    return (order + 1) * (order + 2) // 2


def highest_order(n_directions: int) -> int:
    """The highest even order with no more than this many coefficients."""
    return 2 * int((np.sqrt(8 * n_directions + 1) - 3) // 4)


def order_of(length: int) -> int:
    """The order of a series with this many coefficients."""
    order = highest_order(length)
    if order < 0 or n_coefficients(order) != length:
        raise InputError(f"{length} coefficients are not an even SH series (1, 6, 15, 28, 45, ...)")
    return order


def degrees(order: int) -> np.ndarray:
    """The degree ``l`` of each coefficient."""
    even = np.arange(0, order + 1, 2)
    return np.repeat(even, 2 * even + 1)


def laplace_beltrami(order: int) -> np.ndarray:
    """The roughness penalty ``l^2 (l+1)^2`` of each coefficient."""
    degree = degrees(order).astype(float)
    return (degree * (degree + 1)) ** 2


def sh_basis(directions: np.ndarray, order: int) -> np.ndarray:
    """Evaluate the basis at (..., 3) unit vectors; returns (..., n_coefficients)."""
    x, y, z = np.moveaxis(np.asarray(directions, float), -1, 0)
    basis = np.empty((n_coefficients(order), *z.shape))
    # cosine + i sine = (x + iy)^m carries the factor sin^m(theta) of the Legendre functions.
    cosine, sine = np.ones_like(z), np.zeros_like(z)
    diagonal = np.sqrt(1 / (4 * np.pi))
    for m in range(order + 1):
        if m:
            cosine, sine = cosine * x - sine * y, cosine * y + sine * x
            diagonal *= -np.sqrt((2 * m + 1) / (2 * m))
        before, legendre = np.zeros_like(z), np.full_like(z, diagonal * (np.sqrt(2) if m else 1))
        for degree in range(m, order + 1):
            if degree > m:
                up = np.sqrt((4 * degree**2 - 1) / (degree**2 - m**2))
                back = np.sqrt(((degree - 1) ** 2 - m**2) / (4 * (degree - 1) ** 2 - 1))
                before, legendre = legendre, up * (z * legendre - back * before)
            if degree % 2 == 0:
                centre = degree * (degree + 1) // 2
                basis[centre - m] = legendre * sine
                basis[centre + m] = legendre * cosine
    return np.ascontiguousarray(np.moveaxis(basis, 0, -1))


def zonal_basis(cosines: np.ndarray, order: int) -> np.ndarray:
    """The ``m = 0`` harmonics at (...) cosines to the axis; returns (..., order / 2 + 1)."""
    even = np.arange(0, order + 1, 2)
    legendre = np.polynomial.legendre.legvander(cosines, order)[..., even]
    return legendre * np.sqrt((2 * even + 1) / (4 * np.pi))


def gfa(coefficients: np.ndarray) -> np.ndarray:
    """Generalised fractional anisotropy (std / rms over the sphere) of (..., K) series."""
    varying = np.einsum("...k,...k->...", coefficients[..., 1:], coefficients[..., 1:])
    total = varying + coefficients[..., 0] ** 2
    return np.sqrt(varying / np.where(total > 0, total, 1))
