"""Gradient tables between the world frame and the frame of a ``.bvec``, and clean table files."""

import numpy as np

from hardiflow.errors import InputError
from hardiflow.io.files import AnyPath, write_text
from hardiflow.methods.gradients import GradientTable


def bvec_axes(affine: np.ndarray) -> np.ndarray:
    """The (3, 3) orthogonal matrix whose columns are the axes of a ``.bvec`` in world RAS.

    They are the voxel axes, with the first negated when the affine's determinant is positive.
    World vectors are ``bvecs @ axes.T``, and ``world @ axes`` goes back.
    """
    left, _, right = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    axes = left @ right
    return axes * (-1, 1, 1) if np.linalg.det(axes) > 0 else axes


def load_table(path: AnyPath) -> GradientTable:
    """Read the file that nodes pass on: rows of x y z b in the world frame, as MRtrix3's ``.b``."""
    try:
        x, y, z, bvals = np.loadtxt(path, ndmin=2).T
        return GradientTable(bvals, np.column_stack([x, y, z]))
    except ValueError as error:
        raise InputError(f"{path}: not a clean table of 'x y z b' rows: {error}") from error


def save_table(path: AnyPath, table: GradientTable) -> None:
    """Write what `load_table` reads."""
    write_text(path, _format_rows(np.column_stack([table.bvecs, table.bvals])))


def save_bval_bvec(bval: AnyPath, bvec: AnyPath, table: GradientTable, affine: np.ndarray) -> None:
    """Write the BIDS and FSL pair for an image with this affine."""
    write_text(bval, _format_rows(table.bvals[None]))
    write_text(bvec, _format_rows((table.bvecs @ bvec_axes(affine)).T))


def _format_rows(rows: np.ndarray) -> str:
    tidy = np.round(rows, 9) + 0.0  # adding zero turns -0 into 0
    return "".join(" ".join(f"{value:.10g}" for value in row) + "\n" for row in tidy)
