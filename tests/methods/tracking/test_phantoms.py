import numpy as np
import pytest

from hardiflow.methods.tracking.det import DeterministicTracker
from hardiflow.methods.tracking.fact import FactTracker
from hardiflow.methods.tracking.seeds import grid_seeds, point_seeds, random_seeds
from tests.methods.tracking.fields import (
    ALL,
    DETERMINISTIC,
    centred_affine,
    centres_of,
    fod_of,
    joined,
    make_tracker,
    tube,
)

SHAPE = (20, 20, 20)
AFFINE = centred_affine(SHAPE)
CENTRES = centres_of(SHAPE, AFFINE)


def span(lines, axis):
    """(n, 2) how far along an axis each streamline begins and ends."""
    return np.sort(lines.ends @ np.divide(axis, np.linalg.norm(axis)), axis=1)


@pytest.mark.parametrize("name", DETERMINISTIC)
@pytest.mark.parametrize("axis", [(1, 0, 0), (0, 0, 1), (1, 1, 0), (1, 1, 1)])
def test_every_streamline_crosses_a_straight_bundle(name, axis):
    tracker = make_tracker(name, tube(CENTRES, axis), SHAPE, AFFINE, min_length=0)
    core = tube(CENTRES, axis, radius=4, half_length=14).any(axis=1).reshape(SHAPE)
    reach = span(joined(tracker.track(random_seeds(core, AFFINE), count=1000)), axis)
    assert reach[:, 0].max() < -12
    assert reach[:, 1].min() > 12
    assert np.abs(reach).max() < 18


@pytest.mark.parametrize("name", DETERMINISTIC)
def test_an_oblique_mirrored_grid_with_unequal_sides_changes_nothing(name):
    shape, axis = (28, 20, 14), (1, 2, 0.5)
    affine = centred_affine(shape, sides=(-1.5, 2, 3), turn=(20, -35, 50))
    tracker = make_tracker(name, tube(centres_of(shape, affine), axis), shape, affine)
    (line,) = joined(tracker.track(point_seeds([0, 0, 0])))
    assert np.abs(np.cross(line, axis)).max() < 0.1
    assert np.linalg.norm(line[-1] - line[0]) == pytest.approx(32, abs=4)


@pytest.mark.parametrize(("name", "deflection"), [("det", 20), ("fact", 0)])
def test_streamlines_go_straight_through_a_crossing_and_start_along_both_peaks(name, deflection):
    peaks = np.stack([tube(CENTRES, (1, 0, 0)), 0.6 * tube(CENTRES, (0, 1, 0))], axis=1)
    tracker = make_tracker(name, peaks, SHAPE, AFFINE, min_length=0, deflection=deflection)
    extents = np.ptp(joined(tracker.track(count=2000)).ends, axis=1)
    assert extents.max(axis=1).min() > 28
    assert np.sort(extents)[:, 1].max() < 3
    from_centre = joined(tracker.track(point_seeds([0, 0, 0])))
    assert np.ptp(from_centre.ends, axis=1).argmax(axis=1).tolist() == [0, 1]


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("step", [0.4, 1.0, 3.0])
def test_no_streamline_jumps_a_gap_of_one_voxel(name, step):
    peaks = tube(CENTRES, (1, 0, 0))
    peaks[CENTRES[:, 0] == 1] = 0
    tracker = make_tracker(name, peaks, SHAPE, AFFINE, step=step, min_length=0)
    reach = span(joined(tracker.track(count=1000)), (1, 0, 0))
    assert ((reach[:, 1] <= 0) | (reach[:, 0] >= 2)).all()
    assert (np.abs(reach - 1).min(axis=1) < 1.5 + step).mean() > 0.5


@pytest.mark.parametrize("name", DETERMINISTIC)
def test_a_gap_filled_with_a_perpendicular_direction_stops_streamlines(name):
    peaks = tube(CENTRES, (1, 0, 0))
    planted = np.abs(CENTRES[:, 0]) < 2
    peaks[planted] = np.roll(peaks[planted], 1, axis=1)
    tracker = make_tracker(name, peaks, SHAPE, AFFINE, min_length=0)
    seeds = grid_seeds((CENTRES[:, 0] == -13).reshape(SHAPE), AFFINE, per_axis=2)
    assert -4 < span(joined(tracker.track(seeds)), (1, 0, 0)).max() < 0


@pytest.mark.parametrize(("name", "voxels"), [("det", 0.05), ("tensor", 0.05), ("fact", 0.5)])
@pytest.mark.parametrize("radius", [8, 15])
def test_the_drift_in_a_full_turn_of_a_spiral(name, voxels, radius):
    x, y, _ = CENTRES.T
    tangents = np.column_stack([-y, x, np.full_like(x, 3.0)])  # 3 mm higher for each radian
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    tracker = make_tracker(name, tangents, SHAPE, AFFINE)
    (line,) = joined(tracker.track(point_seeds([radius, 0.3, -10])))
    turn = line[(line[:, 2] >= -10) & (line[:, 2] <= -10 + 6 * np.pi)]
    assert np.ptp(np.unwrap(np.arctan2(turn[:, 1], turn[:, 0]))) > 0.95 * 2 * np.pi
    assert np.abs(np.hypot(turn[:, 0], turn[:, 1]) - np.hypot(radius, 0.3)).max() < 2 * voxels


def test_an_odf_on_a_pedestal_gives_the_streamlines_of_its_fod():
    peaks, mask = tube(CENTRES, (1, 1, 0))[:, None], np.ones(SHAPE, bool)
    odf = 0.01 * fod_of(peaks)
    odf[:, 0] = 1 / np.sqrt(4 * np.pi)
    # Every voxel of an ODF has a highest point, even where there is no fibre.
    odf_peaks = 0.08 * np.where(peaks.any(axis=2, keepdims=True), peaks, (1, 0, 0))
    expected = joined(DeterministicTracker(fod_of(peaks), peaks, mask, AFFINE).track(count=200))
    for tracker in (
        DeterministicTracker(odf, odf_peaks, mask, AFFINE),
        FactTracker(odf_peaks, mask, AFFINE, fod=odf),
    ):
        assert (tracker.seed_mask.ravel() == peaks.any(axis=(1, 2))).all()
        lengths = joined(tracker.track(count=200)).lengths
        assert lengths.mean() == pytest.approx(expected.lengths.mean(), abs=1)
