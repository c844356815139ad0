import numpy as np
import pytest

from hardiflow.errors import InputError
from hardiflow.methods.evaluation.connections import score_connections

AFFINE = np.array([[0, -10, 0, 40], [10, 0, 0, 0], [0, 0, 10, 0], [0, 0, 0, 1.0]])
ENDS = np.zeros((5, 5, 1), int)
ENDS[0, 0], ENDS[4, 0], ENDS[0, 4], ENDS[4, 4] = 1, 2, 3, 4
ONE, TWO, THREE, MIDDLE = (40, 0, 0), (40, 40, 0), (0, 0, 0), (20, 20, 0)
BUNDLES = {"found": (2, 1), "missed": (3, 4)}


def test_each_kind_of_streamline_is_counted():
    lines = [
        *([ONE, TWO], [TWO, MIDDLE, ONE], [(44.9, -4.9, 0), TWO]),  # valid
        [ONE, TWO, THREE],  # invalid, although it passes the right region
        *([ONE, MIDDLE], [ONE, MIDDLE, ONE], [(34.9, 0, 0), TWO]),
        [(40, -10, 0), (40, 50, 0)],  # an index of -1 must not wrap round
        *([ONE, (40, 19, 0)], [ONE], []),  # too short
    ]
    score = score_connections(map(np.array, lines * 500), ENDS, AFFINE, BUNDLES)
    assert (score.streamlines, score.too_short, score.outside) == (4000, 1500, 500)
    assert (score.valid, score.invalid, score.unconnected) == (3 / 8, 1 / 8, 4 / 8)
    assert score.valid_bundles == {"found": 1500}
    assert score.invalid_bundles == {(1, 3): 500}
    assert score.missing_bundles == ("missed",)


def test_a_bundle_without_its_region_is_refused():
    with pytest.raises(InputError, match="region 9"):
        score_connections([], ENDS, AFFINE, {"a": (1, 9)})
