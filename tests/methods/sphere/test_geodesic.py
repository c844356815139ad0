import numpy as np
import pytest

from hardiflow.errors import UsageError
from hardiflow.methods.gradients import count_directions
from hardiflow.methods.sphere.directions import axis_angle
from hardiflow.methods.sphere.geodesic import geodesic_directions


@pytest.mark.parametrize(("count", "axes"), [(6, 6), (12, 6), (46, 46), (81, 81), (252, 126)])
def test_the_directions_have_the_moments_of_the_sphere(count, axes):
    directions = geodesic_directions(count)
    assert (len(directions), count_directions(directions)) == (count, axes)
    cosines = directions @ np.array([2, -3, 6]) / 7
    assert [np.mean(cosines**2), np.mean(cosines**4)] == pytest.approx([1 / 3, 1 / 5])


def test_the_icosahedron_has_its_known_angle():
    first, *others = geodesic_directions(6)
    np.testing.assert_allclose(axis_angle(first, np.array(others)), np.degrees(np.arctan(2)))


@pytest.mark.parametrize("count", [-1, 1, 2, 64])
def test_other_counts_are_refused(count):
    with pytest.raises(UsageError, match="6, 21, 46"):
        geodesic_directions(count)
