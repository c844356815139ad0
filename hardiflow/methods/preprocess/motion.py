"""Head motion and eddy currents, by registering each volume to a prediction of it.

The idea of a predicted target is that of Andersson and Sotiropoulos (2016). Distortion by
susceptibility is not corrected.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import fdtrc

from hardiflow.errors import InputError
from hardiflow.methods._parallel import iterate_blocks, progress_listener
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.preprocess._contrasts import register_contrasts
from hardiflow.methods.preprocess._dropouts import replace_dropouts
from hardiflow.methods.preprocess._prediction import FEWEST_VOLUMES, contrast_groups
from hardiflow.methods.preprocess._resampling import noise_variance_kept, resample
from hardiflow.methods.preprocess._shell import Shell
from hardiflow.methods.preprocess._space import (
    EDDY,
    ROTATION,
    TRANSLATION,
    Space,
    matrix_pose,
    pose_matrix,
    scaling,
)

__all__ = ["Motion", "correct_volumes", "estimate_motion"]

_SMALLEST_SIDE = 16  # voxels, along two axes
_FEWEST_VOXELS = 500
_NEGLIGIBLE = 0.04  # voxels; a smaller movement is not worth an interpolation
_VOLUMES_FOR_AXIS = 32


@dataclass(frozen=True, eq=False)
class Motion:
    """How each of N volumes shows the head, relative to the first b0.

    Attributes
    ----------
    matrices : (N, 4, 4) from a voxel of the still head to its place in the volume.
    translations : (N, 3) movement of the head, in mm along the world's axes.
    rotations : (N, 3) its rotation vectors, in radians, about the middle of the image.
    eddy : (N, 4) displacement along the phase-encoding axis: for each mm along the three voxel
        axes, then the same everywhere, in mm.
    dropped : (N, slices) True for each slice that lost signal.
    table : the gradients as they were applied.
    phase_axis, slice_axis : voxel axes, from 0 to 2.
    axes_estimated : (3,) the voxel axes that were long enough to show movement.
    """

    matrices: np.ndarray
    translations: np.ndarray
    rotations: np.ndarray
    eddy: np.ndarray
    dropped: np.ndarray
    table: GradientTable
    phase_axis: int
    slice_axis: int
    axes_estimated: np.ndarray

    @property
    def moved(self) -> np.ndarray:
        """(N,) True for each volume that has to be resampled."""
        return np.any(self.matrices != np.eye(4), axis=(1, 2))

    def rotated_table(self) -> GradientTable:
        """The gradients as the head felt them, which go with the corrected image."""
        turned = Rotation.from_rotvec(self.rotations).apply(self.table.bvecs, inverse=True)
        return GradientTable(self.table.bvals, turned)

    def noise_kept(self, shape: tuple[int, ...]) -> np.ndarray:
        """A 3D map of the share of the noise's standard deviation left in the weighted volumes."""
        weighted = self.matrices[~self.table.is_b0]
        some = weighted[:: max(1, len(weighted) // 24)]
        return np.sqrt(sum(noise_variance_kept(matrix, shape) for matrix in some) / len(some))


def estimate_motion(
    image: np.ndarray,
    table: GradientTable,
    mask: np.ndarray,
    affine: np.ndarray,
    *,
    phase_axis: int | None = None,
    slice_axis: int = 2,
    eddy_currents: bool = True,
    outlier_threshold: float | None = 5.0,
    threads: int = 1,
) -> Motion:
    """Estimate a rigid movement and a linear eddy-current distortion for each volume.

    Parameters
    ----------
    image : (X, Y, Z, N), best before denoising and in Fortran order.
    mask : the whole head or phantom.
    phase_axis : the voxel axis of phase encoding. By default the one that explains the data best.
    eddy_currents : false estimates rigid movement alone.
    outlier_threshold : a slice has dropped if it is this many standard deviations darker than its
        prediction. None looks for no dropped slices.
    """
    if image.shape != (*mask.shape, len(table)):
        raise InputError(f"an image {image.shape} does not fit its mask and {len(table)} gradients")
    in_plane = [axis for axis in (1, 0, 2) if axis != slice_axis]
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    axis = in_plane[0] if phase_axis is None else phase_axis
    space = Space(mask, spacing, axis, slice_axis, eddy_currents)
    poses = np.zeros((len(table), 9))
    dropped = np.zeros((len(table), mask.shape[slice_axis]), bool)
    if sorted(mask.shape)[1] < _SMALLEST_SIDE or mask.sum() < _FEWEST_VOXELS:
        still = _describe(space, poses, table, affine, dropped)
        return replace(still, axes_estimated=np.zeros(3, bool))

    def shell_of(group: np.ndarray) -> Shell:
        return Shell(space, [image[..., v] for v in group], table.subset(group), threads)

    groups, report = contrast_groups(table), progress_listener.get()
    largest = max(reversed(groups), key=len)[:_VOLUMES_FOR_AXIS]
    rival = replace(space, phase_axis=in_plane[1])
    undecided = phase_axis is None and rival.free[EDDY].any() and len(largest) > 1
    if undecided and shell_of(largest).prefers(rival):
        space = rival

    means, expected = [], np.zeros(9)
    for done, group in enumerate(groups, start=1):
        shell = shell_of(group)
        shell.align(outlier_threshold)
        poses[group], dropped[group] = shell.poses, shell.dropped
        expected = np.maximum(expected, shell.poses.std(axis=0))
        means.append(shell.mean_image())
        report(0.8 * done / len(groups))
    for group, frame in zip(groups, _tie_shells(space, groups, means, expected), strict=True):
        poses[group] = _compose(space, poses[group], frame)

    reference = poses[groups[0][0]].copy()
    reference[EDDY] = 0
    poses = _compose(space, poses, np.linalg.inv(pose_matrix(reference, space.phase_axis)))
    poses[np.linalg.norm(poses * space.leverage, axis=1) < _NEGLIGIBLE * spacing.min()] = 0
    return _describe(space, poses, table, affine, dropped)


def correct_volumes(image: np.ndarray, motion: Motion, *, threads: int = 1) -> Iterator[np.ndarray]:
    """Yield each volume of an (X, Y, Z, N) image with its dropped slices replaced, resampled once.

    Interpolation is by cubic B-splines. Signal that eddy currents spread out is gathered again.
    """
    volumes = list(np.moveaxis(image, 3, 0))

    def correct(one: slice) -> np.ndarray:
        matrix = motion.matrices[one.start]
        mended = replace_dropouts(
            volumes, motion.table, motion.matrices, motion.slice_axis, motion.dropped, one.start
        )
        return resample(mended, matrix) * np.float32(np.linalg.det(matrix))

    return iterate_blocks(correct, len(volumes), block=1, threads=threads)


def _tie_shells(
    space: Space, groups: list[np.ndarray], means: list[np.ndarray], expected: np.ndarray
) -> list[np.ndarray]:
    """Each group's rigid frame, found against the nearest full shell below it, or the b0s."""
    frames, target = [np.eye(4)], 0
    for index in range(1, len(groups)):
        offset = register_contrasts(
            space, means[target], means[index], expected, from_b0=not target
        )
        frames.append(pose_matrix(offset, space.phase_axis) @ frames[target])
        if len(groups[index]) >= FEWEST_VOLUMES:
            target = index
    return frames


def _compose(space: Space, poses: np.ndarray, rigid: np.ndarray) -> np.ndarray:
    axis = space.phase_axis
    return np.array([matrix_pose(pose_matrix(pose, axis) @ rigid, axis) for pose in poses])


def _describe(
    space: Space,
    poses: np.ndarray,
    table: GradientTable,
    affine: np.ndarray,
    dropped: np.ndarray,
) -> Motion:
    """Put poses in the world's terms, about the middle of the image."""
    matrices = np.array([space.voxel_matrix(pose) for pose in poses])
    centred = scaling(1 / space.spacing, (np.array(space.mask.shape) - 1) / 2)
    poses = np.array(
        [matrix_pose(np.linalg.solve(centred, m @ centred), space.phase_axis) for m in matrices]
    ).round(12)
    shift = _eddy_shift(poses[:, space.phase_axis], table) * space.eddy
    poses[:, space.phase_axis] -= shift
    axes = affine[:3, :3] / space.spacing
    return Motion(
        matrices,
        poses[:, TRANSLATION] @ axes.T,
        poses[:, ROTATION] @ axes.T * np.sign(np.linalg.det(axes)),
        np.column_stack([poses[:, EDDY], shift]),
        dropped,
        table,
        space.phase_axis,
        space.slice_axis,
        space.thick,
    )


def _eddy_shift(shifts: np.ndarray, table: GradientTable) -> np.ndarray:
    """The part of the shifts along the phase axis that follows the gradient, and is no movement."""
    gradients = np.sqrt(table.bvals)[:, None] * table.bvecs
    # Steps from volume to volume are blind to slow drift, which is movement.
    design, steps = np.diff(gradients, axis=0), np.diff(shifts)
    fit = np.linalg.lstsq(design, steps)[0]
    explained, left = np.sum((design @ fit) ** 2), np.sum((steps - design @ fit) ** 2)
    freedom = len(steps) - 3
    by_chance = fdtrc(3, freedom, explained / 3 * freedom / (left + 1e-12))
    return gradients @ fit if by_chance < 1e-4 and explained > left else np.zeros(len(table))
