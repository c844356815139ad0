"""A simulated head that moves in the scanner, with the truth. The tests use it too."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.simulation.noise import add_magnitude_noise

WHITE_MATTER_B0 = 1000.0


@dataclass(frozen=True)
class Head:
    """Maps of each tissue's b0 signal, and the (X, Y, Z, 3) world axes of the white matter."""

    white: np.ndarray
    grey: np.ndarray
    fluid: np.ndarray
    fibres: np.ndarray
    affine: np.ndarray

    @property
    def mask(self) -> np.ndarray:
        return self.white + self.grey + self.fluid > 0.5 * WHITE_MATTER_B0

    def volume(self, b: float, direction: np.ndarray) -> np.ndarray:
        """The still, noise-free image for one gradient."""
        white = self.white * np.exp(-b * (0.35e-3 + 1.25e-3 * (self.fibres @ direction) ** 2))
        return white + self.grey * np.exp(-b * 0.8e-3) + self.fluid * np.exp(-b * 3e-3)


@dataclass(frozen=True)
class Planted:
    """(N, 3) world translations in mm, rotation vectors in radians, and eddy-current shears."""

    translations: np.ndarray
    rotations: np.ndarray
    shears: np.ndarray


def folded_head(shape=(56, 64, 48), voxel=3.0, *, axes=None, seed=0) -> Head:
    """An egg with folds of fluid and grey matter, two ventricles and curving fibres."""
    rng = np.random.default_rng(seed)
    place = np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij"))

    def lumps(width):
        field = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
        return field / field.std()

    def step(value):
        return 0.5 + 0.5 * np.tanh(value)

    radius = np.linalg.norm(place, axis=0) * (1 + 0.1 * place[1] * place[2]) + 0.015 * lumps(4)
    depth = (0.8 - radius) * min(shape) / 2  # in voxels
    sulci = step(3 * (0.25 - np.abs(lumps(2)))) * step(3.5 - depth)
    beside = np.stack([(np.abs(place[0]) - 0.13) / 0.08, place[1] / 0.3, (place[2] - 0.1) / 0.1])
    ventricles = step(3 * (1 - np.linalg.norm(beside, axis=0)))
    fluid = np.maximum.reduce([sulci, ventricles, 0.6 * step(2 * (0.8 - depth))])
    grey = step(3.5 - depth + 1.5 * lumps(2))
    bias = step(2 * depth) * (1 + 0.2 * place[1] + 0.3 * radius**2) * WHITE_MATTER_B0
    # Fibres along the crossings of two families of surfaces run on without ending.
    fibres = np.cross(*(np.stack(np.gradient(lumps(6)), axis=-1) for _ in range(2)))
    axes = np.eye(3) if axes is None else axes
    fibres = fibres @ axes.T / np.linalg.norm(fibres, axis=-1, keepdims=True)
    affine = np.eye(4)
    affine[:3, :3] = voxel * axes
    tissue = bias * (1 - fluid)
    return Head(tissue * (1 - grey), 1.4 * tissue * grey, 3 * bias * fluid, fibres, affine)


def random_motion(table: GradientTable, rng, *, mm=3.0, degrees=3.0, shear=0.02) -> Planted:
    """Each volume but the first moves at random, by up to this much on each axis."""
    moves = rng.uniform(-1, 1, (2, len(table), 3))
    moves[:, 0] = 0
    currents = rng.uniform(-1, 1, (3, 3)) * 0.5 + np.eye(3)
    shears = table.bvecs @ (currents / np.linalg.norm(currents, axis=0))
    shears *= np.sqrt(table.bvals / table.bvals.max())[:, None]
    return Planted(mm * moves[0], np.radians(degrees) * moves[1], shear * shears)


def distort(volume, affine, translation, rotation, shear, phase_axis=1) -> np.ndarray:
    """Move an image about its middle, then shear and stretch it along the phase-encoding axis."""
    linear, middle = affine[:3, :3], (np.array(volume.shape) - 1) / 2
    spacing = np.linalg.norm(linear, axis=0)
    eddy = np.eye(3)
    eddy[phase_axis] += shear * spacing / spacing[phase_axis]
    back = np.linalg.inv(linear) @ Rotation.from_rotvec(rotation).inv().as_matrix()
    matrix = back @ linear @ np.linalg.inv(eddy)
    offset = middle - matrix @ middle - back @ translation
    moved = ndimage.affine_transform(volume, matrix, offset, order=3, mode="nearest")
    return np.maximum(moved / np.linalg.det(eddy), 0)


def acquire(head: Head, table, planted: Planted | None, *, snr, rng, phase_axis=1) -> np.ndarray:
    """The (X, Y, Z, N) scan. ``snr`` is that of white matter in the b0; None adds no noise."""
    image = np.empty((*head.white.shape, len(table)), np.float32, order="F")
    for v, (b, direction) in enumerate(zip(table.bvals, table.bvecs, strict=True)):
        if planted is None:
            volume = head.volume(b, direction)
        else:
            pose = planted.translations[v], planted.rotations[v], planted.shears[v]
            felt = Rotation.from_rotvec(pose[1]).apply(direction, inverse=True)
            volume = distort(head.volume(b, felt), head.affine, *pose, phase_axis)
        image[..., v] = add_magnitude_noise(volume, WHITE_MATTER_B0 / snr, rng) if snr else volume
    return image


def pose_errors(motion, planted: Planted) -> tuple[np.ndarray, np.ndarray]:
    """Each volume's error of translation in mm and of rotation in degrees, as 3D lengths."""
    turn = Rotation.from_rotvec(motion.rotations) * Rotation.from_rotvec(planted.rotations).inv()
    shift = np.linalg.norm(motion.translations - planted.translations, axis=1)
    return shift, np.degrees(turn.magnitude())
