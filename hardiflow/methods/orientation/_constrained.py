"""Least squares with a penalty on the negative lobes of an SH series, for many voxels at once.

Each voxel minimises ``x'Hx - 2 r'x + w |min(Cx, 0)|^2``. That is convex and piecewise quadratic,
and Newton's method on it is the iteration of Tournier et al. (2007). Two things make it fast.
A product of two harmonics is a short sum of harmonics of twice the order, so the matrix of the
active constraints follows from few moments. And neighbouring voxels share each SIMD instruction
of the Cholesky factorisation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from hardiflow.methods._parallel import kernel
from hardiflow.methods.sphere.directions import hemisphere
from hardiflow.methods.sphere.harmonics import n_coefficients, sh_basis

_LANES = 64
_ISOTROPIC_STIFFNESS = 30.0  # in units of the whole sphere's constraints
_SINGLE_PRECISION = 2e5  # the worst condition number that float32 is trusted with


@dataclass(frozen=True, eq=False)
class Constraints:
    """M amplitudes, of P unknowns, that should not be negative.

    Attributes
    ----------
    rows : (M, P) scaled so that the squares of a series' rows sum to its integral of squares.
    moments : (Q, M) takes the active rows to the moments of their outer products.
    products : the lower triangle of that (P, P) sum from the moments, as a CSR matrix's arrays.
    """

    rows: np.ndarray
    moments: np.ndarray
    products: tuple[np.ndarray, np.ndarray, np.ndarray]

    @classmethod
    def along(cls, axes: np.ndarray, order: int, isotropic: int) -> "Constraints":
        """For a series along (M, 3) axes, followed by ``isotropic`` single amounts."""
        (m, _), k, q = axes.shape, n_coefficients(order), n_coefficients(2 * order)
        rows = np.zeros((m + isotropic, k + isotropic))
        moments = np.zeros((q + isotropic, m + isotropic))
        rows[:m, :k] = sh_basis(axes, order) * np.sqrt(4 * np.pi / m)
        rows[m:, k:] = np.sqrt(_ISOTROPIC_STIFFNESS) * np.eye(isotropic)
        moments[:q, :m] = sh_basis(axes, 2 * order).T * (4 * np.pi / m)
        moments[q:, m:] = _ISOTROPIC_STIFFNESS * np.eye(isotropic)
        return cls(rows, moments, _products(order, isotropic))


@cache
def even_constraints(order: int, isotropic: int) -> Constraints:
    """Constraints along 300 even axes, or more where a high order needs them."""
    return Constraints.along(hemisphere(max(300, 3 * order**2)), order, isotropic)


@cache
def _products(order: int, isotropic: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gaunt's coefficients, by a quadrature that is exact for them."""
    heights, weights = (v[order + 1 :] for v in np.polynomial.legendre.leggauss(2 * order + 2))
    turns = np.linspace(0, 2 * np.pi, 4 * order + 1, endpoint=False)
    radii = np.sqrt(1 - heights**2)[:, None]
    points = np.stack(
        np.broadcast_arrays(radii * np.cos(turns), radii * np.sin(turns), heights[:, None]), axis=2
    )
    basis = sh_basis(points.reshape(-1, 3), 2 * order)
    weighted = basis * np.repeat(weights * 4 * np.pi / len(turns), len(turns))[:, None]
    k, q = n_coefficients(order), basis.shape[1]
    blocks = []
    for row in range(k + isotropic):
        block = np.zeros((row + 1, q + isotropic))
        if row < k:
            block[:, :q] = (basis[:, : row + 1] * basis[:, row, None]).T @ weighted
        else:
            block[row, q + row - k] = 1
        blocks.append(block)
    table = np.vstack(blocks)
    entries, columns = np.nonzero(np.abs(table) > 1e-10)
    starts = np.searchsorted(entries, np.arange(len(table) + 1))
    return starts, columns.copy(), table[entries, columns]


def solve_constrained(
    normal: np.ndarray,
    right: np.ndarray,
    start: np.ndarray,
    constraints: Constraints,
    weights: Sequence[float],
    *,
    iterations: int,
    tolerance: float,
) -> np.ndarray:
    """The (P, V) minimisers, for H of (P, P) and r and first guesses of (P, V).

    The penalty takes each of ``weights`` for one step, and then keeps the last. A voxel is done
    when its active set stays the same, or its step is under ``tolerance`` of its size.
    """
    scale = np.sqrt(np.diag(normal) + weights[-1])
    single = np.linalg.eigvalsh(normal / np.outer(scale, scale))[0] > 1 / _SINGLE_PRECISION
    dtype = np.float32 if single else np.float64
    rows, moments = constraints.rows.astype(dtype), constraints.moments.astype(dtype)
    starts, columns, gaunt = constraints.products
    triangle = normal[np.tril_indices(len(normal))].astype(dtype)
    right, current = np.ascontiguousarray(right, dtype), start.astype(dtype)
    solution, voxels = current.copy(), np.arange(right.shape[1])
    active = rows @ current < 0
    for step in range(iterations):
        factors = (weights[min(step, len(weights) - 1)] * gaunt).astype(dtype)
        updated = np.empty_like(right)
        _newton_step(
            triangle, starts, columns, factors, moments @ active.astype(dtype), right, updated
        )
        solution[:, voxels] = updated
        before, active = active, rows @ updated < 0
        if step + 1 >= len(weights):
            moved = np.square(updated - current).sum(axis=0)
            going = moved > tolerance**2 * np.square(updated).sum(axis=0)
            going &= (active != before).any(axis=0)
            if not going.any():
                break
            if not going.all():
                voxels = voxels[going]
                right, updated, active = (a.compress(going, 1) for a in (right, updated, active))
        current = updated
    return solution


@kernel
def _newton_step(
    triangle: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    factors: np.ndarray,
    moments: np.ndarray,
    right: np.ndarray,
    out: np.ndarray,
) -> None:
    size, n_voxels = right.shape
    entries = len(triangle)
    # The right-hand side is one more row of the triangle, so factorising also substitutes forward.
    matrix = np.zeros((entries + size, _LANES), right.dtype)
    local = np.zeros((len(moments), _LANES), right.dtype)
    for first in range(0, n_voxels, _LANES):
        width = min(_LANES, n_voxels - first)
        for row in range(len(moments)):
            for v in range(width):
                local[row, v] = moments[row, first + v]
        for row in range(size):
            for v in range(width):
                matrix[entries + row, v] = right[row, first + v]
        _assemble(triangle, starts, columns, factors, local, matrix)
        _factorise_and_solve(matrix, size)
        for row in range(size):
            for v in range(width):
                out[row, first + v] = matrix[entries + row, v]


@kernel
def _assemble(
    triangle: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    factors: np.ndarray,
    moments: np.ndarray,
    matrix: np.ndarray,
) -> None:
    for entry in range(len(triangle)):
        constant = triangle[entry]
        for v in range(_LANES):
            matrix[entry, v] = constant
        for term in range(starts[entry], starts[entry + 1]):
            factor, column = factors[term], columns[term]
            for v in range(_LANES):
                matrix[entry, v] += factor * moments[column, v]


@kernel
def _factorise_and_solve(matrix: np.ndarray, size: int) -> None:
    """Cholesky, in place, of a packed triangle whose last row turns into the solution."""
    total = np.empty(_LANES, matrix.dtype)
    one = np.float32(1)
    for i in range(size + 1):
        own = i * (i + 1) // 2
        for j in range(min(i + 1, size)):
            other = j * (j + 1) // 2
            for v in range(_LANES):
                total[v] = matrix[own + j, v]
            for k in range(0, j - 3, 4):
                a, b = own + k, other + k
                for v in range(_LANES):
                    total[v] -= (
                        matrix[a, v] * matrix[b, v] + matrix[a + 1, v] * matrix[b + 1, v]
                    ) + (matrix[a + 2, v] * matrix[b + 2, v] + matrix[a + 3, v] * matrix[b + 3, v])
            for k in range(j - j % 4, j):
                for v in range(_LANES):
                    total[v] -= matrix[own + k, v] * matrix[other + k, v]
            if j < i:
                for v in range(_LANES):
                    total[v] *= matrix[other + j, v]
            else:
                for v in range(_LANES):
                    total[v] = one / np.sqrt(total[v])
            for v in range(_LANES):
                matrix[own + j, v] = total[v]
    last = size * (size + 1) // 2
    for i in range(size - 1, -1, -1):
        own = i * (i + 1) // 2
        for v in range(_LANES):
            total[v] = matrix[last + i, v] * matrix[own + i, v]
        for v in range(_LANES):
            matrix[last + i, v] = total[v]
        for k in range(i):
            for v in range(_LANES):
                matrix[last + k, v] -= matrix[own + k, v] * total[v]
