import numpy as np
import pytest
from nibabel.affines import apply_affine

from hardiflow.errors import InputError
from hardiflow.methods.tracking.density import TrackDensity
from hardiflow.methods.tracking.regions import Parcellation, Region, select_streamlines
from hardiflow.methods.tracking.streamlines import Streamlines
from tests.methods.tracking.fields import centred_affine

SHAPE = (7, 6, 5)
AFFINE = centred_affine(SHAPE, sides=(-2, 2.5, 3), turn=(15, 30, 45))
LINES = Streamlines.pack(np.random.default_rng(0).uniform(-14, 14, (300, 3, 3)))


def finely(line):
    """Voxel coordinates of a great many points along a streamline."""
    points = np.linspace(line[:-1], line[1:], 3000).reshape(-1, 3)
    return apply_affine(np.linalg.inv(AFFINE), points)


def cube_at(x, y, margin=0.0):
    """A cube of 2 mm around (x, y, 0), on a grid of its own."""
    affine = np.diag([2.0, 2, 2, 1])
    affine[:2, 3] = x, y
    return Region(np.ones((1, 1, 1), bool), affine, margin=margin)


def test_density_counts_each_streamline_once_in_every_voxel_along_its_segments():
    expected = np.zeros(SHAPE, int)
    for line in LINES:
        voxels, visited = np.rint(finely(line)).astype(int), np.zeros(SHAPE, bool)
        visited[tuple(voxels[((voxels >= 0) & (voxels < SHAPE)).all(axis=1)].T)] = True
        expected += visited
    density = TrackDensity(SHAPE, AFFINE)
    density.add(LINES)
    # Sampling misses the few corners that a segment barely cuts.
    assert (density.counts >= expected).all()
    assert density.counts.sum() < 1.01 * expected.sum()


def test_single_points_and_far_points_are_counted_where_they_are():
    density = TrackDensity((3, 3, 3), np.eye(4))
    lines = [[[1, 1, 1]], [[-1e6, 0, 0], [1e6, 0, 0]], [[9, 9, 9], [9, 9, 9]], [[0, 2.5, 0]]]
    density.add(Streamlines.pack(map(np.array, lines)))
    assert np.argwhere(density.counts).tolist() == [[0, 0, 0], [1, 0, 0], [1, 1, 1], [2, 0, 0]]


@pytest.mark.parametrize("margin", [0, 0.5, 4])
def test_a_margin_is_measured_from_the_faces_of_the_voxels(margin):
    mask = np.zeros(SHAPE, bool)
    mask[0, 0, 0] = mask[3:5, 2, 2] = True
    distances = []
    for line in LINES:
        beyond = np.maximum(np.abs(finely(line)[::3, None] - np.argwhere(mask)) - 0.5, 0)
        distances.append(np.linalg.norm(beyond * (2, 2.5, 3), axis=2).min())
    touched = Region(mask, AFFINE, margin=margin).touches(LINES)
    assert 10 < touched.sum() < 290
    assert np.array(distances)[touched].max() <= margin + 0.03
    assert np.array(distances)[~touched].min() > max(margin - 0.1, 0)


def test_and_or_not():
    a, b, c = cube_at(0, 0), cube_at(10, 0), cube_at(10, 10)
    paths = [[(0, 0), (10, 0)], [(0, 0), (10, 10)], [(-5, 0), (10, 0), (10, 15)], [(3, 5), (6, 9)]]
    lines = Streamlines.pack(np.pad(path, ((0, 0), (0, 1))) for path in paths)

    def kept(**logic):
        return np.flatnonzero(select_streamlines(lines, **logic)).tolist()

    assert kept(all_of=[a, b]) == [0, 2]
    assert kept(any_of=[b, c]) == [0, 1, 2]
    assert kept(all_of=[a], none_of=[b]) == [1]
    assert kept(all_of=[a, b], ends_only=True) == [0]
    assert kept(all_of=[cube_at(10, 18, margin=2.1)], ends_only=True) == [2]
    assert kept(all_of=[cube_at(50, 50, margin=1)], any_of=[a], none_of=[cube_at(0, 0, 1)]) == []


def test_labels_grow_into_unlabelled_voxels_only():
    image = np.array([0, 0, 7, 0, 0, 0, 1002, 7]).reshape(-1, 1, 1)
    atlas = Parcellation(image, np.diag([2, 1, 1, 1]), margin=2)
    points = np.outer(np.arange(9), (2, 0, 0))
    assert atlas.labels.tolist() == [7, 1002]
    assert atlas.locate(points).tolist() == [-1, 0, 0, 0, -1, 1, 1, 0, -1]
    with pytest.raises(InputError, match="whole numbers"):
        Parcellation(image / 2, np.eye(4))
