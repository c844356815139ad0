"""Fields of known directions for every tracker, like Gorczewski's digital phantoms."""

import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from hardiflow.methods.sphere.directions import hemisphere
from hardiflow.methods.sphere.harmonics import sh_basis
from hardiflow.methods.tracking.det import DeterministicTracker
from hardiflow.methods.tracking.fact import FactTracker
from hardiflow.methods.tracking.prob import ProbabilisticTracker
from hardiflow.methods.tracking.rules import Rules
from hardiflow.methods.tracking.streamlines import Streamlines
from hardiflow.methods.tracking.tensor import TensorTracker
from hardiflow.methods.tracking.tensor_prob import ProbabilisticTensorTracker

DETERMINISTIC = ("det", "fact", "tensor")
ALL = (*DETERMINISTIC, "prob", "tensor-prob")


def centred_affine(shape, sides=(2, 2, 2), turn=(0, 0, 0)):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", turn, degrees=True).as_matrix() * sides
    affine[:3, 3] = -affine[:3, :3] @ (np.subtract(shape, 1) / 2)
    return affine


def centres_of(shape, affine):
    return apply_affine(affine, np.argwhere(np.ones(shape)))


def tube(centres, axis, radius=6, half_length=16):
    """(V, 3) the unit axis inside a cylinder around the origin, and zero outside."""
    axis = np.divide(axis, np.linalg.norm(axis))
    along = centres @ axis
    across = np.linalg.norm(centres - np.outer(along, axis), axis=1)
    return np.outer((across <= radius) & (np.abs(along) <= half_length), axis)


def fod_of(peaks, order=8):
    """The SH of sum(|peak| cos(angle to it) ** order), which that order holds exactly."""
    samples = hemisphere(500)
    sizes = np.linalg.norm(peaks, axis=2, keepdims=True)
    lobes = sizes * (peaks / np.maximum(sizes, 1e-9) @ samples.T) ** order
    return lobes.sum(axis=1) @ np.linalg.pinv(sh_basis(samples, order)).T


def tensors_of(peaks):
    matrices = 3e-4 * np.eye(3) + 1.4e-3 * np.einsum("vpi,vpj->vij", peaks, peaks)
    return matrices[:, (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)]


def make_tracker(name, peaks, shape, affine, **rules):
    """A tracker on the (V, P, 3) or (V, 3) peaks of a whole grid."""
    peaks = peaks.reshape(len(peaks), -1, 3)
    shared = {"mask": np.ones(shape, bool), "affine": affine, "rules": Rules(**rules)}
    if name == "fact":
        return FactTracker(peaks, **shared)
    if name.startswith("tensor"):
        kind = TensorTracker if name == "tensor" else ProbabilisticTensorTracker
        return kind(tensors_of(peaks), **shared)
    kind = DeterministicTracker if name == "det" else ProbabilisticTracker
    return kind(fod_of(peaks), peaks, **shared)


def joined(batches):
    batches = list(batches)
    names = ("points", "counts", "seeds")
    return Streamlines(*(np.concatenate([getattr(b, name) for b in batches]) for name in names))
