"""Gorczewski (2011): tracking on digital phantoms, and the cone of probabilistic tracking."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.orientation.peaks import find_peaks
from hardiflow.methods.orientation.qball import numeric_qball_matrix, unit_mass
from hardiflow.methods.signal.tensor import fit_tensor
from hardiflow.methods.simulation.phantom import Phantom, build_phantom
from hardiflow.methods.simulation.phantom_shapes import named_geometry
from hardiflow.methods.sphere.geodesic import geodesic_directions
from hardiflow.methods.tracking.det import DeterministicTracker
from hardiflow.methods.tracking.fact import FactTracker
from hardiflow.methods.tracking.rules import Rules
from hardiflow.methods.tracking.seeds import point_seeds
from hardiflow.methods.tracking.tensor import TensorTracker
from hardiflow.methods.tracking.tensor_prob import ProbabilisticTensorTracker
from hardiflow.methods.tracking.tracker import Tracker
from hardiflow.validation.experiment import Comparison, Experiment, Plot, Result, Run

_VOXEL = 2.0  # mm
_RULES = Rules(step=_VOXEL / 2, deflection=0, angle=float(np.degrees(0.3)), min_length=0)
_TRACKERS = ("fact", "det", "tensor")
#: Each phantom's name in the results, and the percent of streamlines that the thesis saw arrive.
_PHANTOMS = {
    "straight": ("Straight", 100),
    "diagonal": ("Diagonal", 100),
    "gap": ("Straight, with a gap of low FA", 0),
    "spiral": ("Spiral", 100),
    "crossing": ("Two bundles crossing", 100),
    "crossing3": ("Three bundles crossing", 100),
}
_FAS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.8)


def digital_phantoms(run: Run) -> Result:
    """Section 4.1: streamlines started at one end of a bundle, counted at the other."""
    size, n = (128, 1000) if run.full else (64, 100)
    comparisons, curves = [], {name: np.zeros(len(_PHANTOMS)) for name in _TRACKERS}
    for index, (shape, (label, published)) in enumerate(_PHANTOMS.items()):
        phantom = build_phantom(named_geometry(shape, size=size, radius=size / 12))
        trackers = _trackers(phantom, run)
        drifts = {}
        for name, tracker in trackers.items():
            curves[name][index], drifts[name] = _follow(tracker, phantom, n, run)
        arrived = [curve[index] for curve in curves.values()]
        ours = " / ".join(f"{percent:.0f}%" for percent in arrived)
        comparisons.append(Comparison(label, f"{published}%", ours, bool(arrived[0] == published)))
        if shape == "spiral":
            ours = " / ".join(f"{drift:.2f}" for drift in drifts.values())
            quantity = "Spiral: drift from the centre line in one turn, voxels"
            comparisons.append(Comparison(quantity, "2", ours, drifts["fact"] <= 2))
    published_curve = {"fact": [percent for _, percent in _PHANTOMS.values()]}
    return Result(
        "gorczewski-phantoms",
        "Gorczewski, section 4.1: digital phantoms",
        f"Share of {n} streamlines, seeded in a bundle's core at one end, that reach the other: "
        f"fact / det / tensor. The phantoms are {size // 2} voxels across and free of noise, with "
        "252 directions at b=2000; steps are half a voxel and turn by at most 0.3 rad. The thesis "
        "gave its tracker the true directions; fact and det get ours from numerical Q-ball. "
        "Reproduced refers to fact, which is the thesis's tracker; less drift counts.",
        comparisons,
        [Plot("Streamlines that arrive", "", "%", list(_PHANTOMS), curves, published_curve)],
    )


def probabilistic_cone(run: Run) -> Result:
    """Section 4.6.2: how streamlines spread with FA, and in a region of flat tensors."""
    n = 10_000 if run.full else 1000
    spreads = []
    for fa in _FAS:
        excess = fa / np.sqrt(3 - 2 * fa**2)  # of a cylindrical tensor with mean one
        spreads.append(np.hypot(*_spread((1 + 2 * excess, 1 - excess, 1 - excess), n, run)))
    along, across = _spread((1.25, 1.15, 0.6), n, run)
    return Result(
        "gorczewski-cone",
        "Gorczewski, section 4.6.2: probabilistic tracking",
        f"{n:,} streamlines of tensor-prob from one point in parallel fibres; the spread is their "
        "RMS distance from the axis, per square root of the length travelled, in voxels. The "
        "thesis shows pictures.",
        [
            Comparison(
                f"Spread at FA {_FAS[0]} to {_FAS[-1]}",
                "narrows to one fibre",
                ", ".join(f"{spread:.3f}" for spread in spreads),
                bool((np.diff(spreads) < 0).all() and spreads[-1] < 0.1 * spreads[0]),
            ),
            Comparison(
                "Spread in flat tensors: in their plane, and across it",
                "only in the plane",
                f"{along:.3f}, {across:.3f}",
                bool(across < 0.25 * along),
            ),
        ],
        [Plot("Spread of streamlines", "FA", "spread", _FAS, {"tensor-prob": spreads})],
    )


def _trackers(phantom: Phantom, run: Run) -> dict[str, Tracker]:
    directions = geodesic_directions(252)
    table = GradientTable.from_shells({2000: directions})
    # Gaps belong to the mask, so that it is the threshold that has to stop a streamline.
    whole = build_phantom(replace(phantom.geometry, gaps=())) if phantom.geometry.gaps else phantom
    mask = whole.fractions[..., 0] > 0
    signal = phantom.signal(table)[mask]
    odf = unit_mass(signal[:, 1:] @ numeric_qball_matrix(directions, width=8))
    peaks = find_peaks(odf, threshold=0.3, above_minimum=True, threads=run.threads)
    tensors = fit_tensor(signal, table, threads=run.threads).elements
    grid = mask, phantom.affine
    return {
        "fact": FactTracker(peaks, *grid, fod=odf, rules=_RULES),
        "det": DeterministicTracker(odf, peaks, *grid, rules=_RULES),
        "tensor": TensorTracker(tensors, *grid, rules=replace(_RULES, stop_threshold=0.1)),
    }


def _follow(tracker: Tracker, phantom: Phantom, n: int, run: Run) -> tuple[float, float]:
    """The percent of seeds whose streamline reaches the far end, and its mean drift in voxels."""
    bundle, rng = phantom.geometry.bundles[0], run.rng()
    along = np.linalg.norm(np.diff(bundle.centre, axis=0), axis=1).cumsum()
    first, last = np.searchsorted(along, [2 * _VOXEL, along[-1] - 2 * _VOXEL])
    sideways = np.cross(bundle.tangents[first], rng.standard_normal((n, 3)))
    radii = 0.4 * bundle.radius * np.sqrt(rng.random((n, 1)))
    offsets = radii * sideways / np.linalg.norm(sideways, axis=1, keepdims=True)
    tree, drifts = KDTree(bundle.centre), {}
    for batch in tracker.track(point_seeds(bundle.centre[first] + offsets), threads=run.threads):
        for seed, line in zip(np.asarray(batch.seeds), batch, strict=True):
            distance, nearest = tree.query(line)
            if nearest.max() >= last:
                drifts[seed] = abs(distance[np.abs(nearest - last).argmin()] - radii[seed, 0])
    return 100 * len(drifts) / n, float(np.mean([*drifts.values()] or np.nan)) / _VOXEL


def _spread(eigenvalues: tuple[float, float, float], n: int, run: Run) -> tuple[float, float]:
    """The spread along y and along z, in a uniform field of tensors that point along x."""
    mask = np.ones((41, 41, 41), bool)
    tensors = np.tile(np.array([*eigenvalues, 0, 0, 0]) * 0.7e-3, (mask.size, 1))
    rules = Rules(deflection=0, min_length=0, max_length=30, stop_threshold=0.1)
    tracker = ProbabilisticTensorTracker(tensors, mask, np.eye(4), rules=rules, midpoint=0.3)
    centre = np.full(3, 20.0)
    batches = list(tracker.track(point_seeds(centre, endless=True), count=n, seed=run.seed))
    offsets = np.concatenate([batch.ends - centre for batch in batches])
    travelled = sum(batch.lengths.sum() for batch in batches)
    _, y, z = np.sqrt(np.sum(offsets**2, axis=(0, 1)) / travelled)
    return float(y), float(z)


EXPERIMENTS: tuple[Experiment, ...] = (digital_phantoms, probabilistic_cone)
