import numpy as np
import pytest

from hardiflow.errors import InputError
from hardiflow.methods.evaluation.orientation import psnr, score_at_best_threshold, score_peaks


def flat(*degrees):
    radians = np.radians(degrees)
    return np.column_stack([np.cos(radians), np.sin(radians), 0 * radians])[None]


def peaks(degrees, heights):
    return flat(*degrees) * np.array(heights)[:, None]


FIBRES = flat(0, 60, 90), np.array([[0.6, 0.2, 0]])


def test_the_measures_of_a_worked_voxel():
    scores = score_peaks(peaks([184, 50, 0], [2, 2, 0]), *FIBRES)
    assert (scores.success_rate, scores.n_plus, scores.n_minus) == (1, 0, 0)
    assert scores.angular_error == pytest.approx(7)
    assert scores.fraction_error == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("found", "n_plus", "n_minus", "error"),
    [
        (peaks([0, 60, 120], [3, 2, 1]), 1, 0, 0),
        (peaks([0], [1]), 0, 1, 30),
        (peaks([0, 85], [1, 1]), 0, 0, 12.5),
        (peaks([0, 60], [0, 0]), 0, 2, 90),
    ],
)
def test_each_kind_of_failure(found, n_plus, n_minus, error):
    scores = score_peaks(found, *FIBRES)
    assert (scores.success_rate, scores.n_plus, scores.n_minus) == (0, n_plus, n_minus)
    assert scores.angular_error == pytest.approx(error, abs=1e-5)


def test_one_peak_cannot_find_two_fibres():
    fibres = flat(0, 36), np.ones((1, 2))
    assert score_peaks(peaks([18, 100], [1, 1]), *fibres).success_rate == 0
    assert score_peaks(peaks([18, 100], [1, 1]), *fibres, tolerance=90).success_rate == 1


def test_a_voxel_without_fibres_is_right_only_without_peaks():
    found = np.vstack([peaks([0], [0]), peaks([0], [1])])
    scores = score_peaks(found, np.zeros((2, 3, 3)), np.zeros((2, 3)))
    assert (scores.success_rate, scores.n_plus) == (0.5, 0.5)


def test_the_best_threshold_drops_a_false_peak_and_keeps_a_weak_fibre():
    scores = score_at_best_threshold(peaks([0, 60, 120], [1, 0.35, 0.25]), *FIBRES)
    assert (scores.success_rate, scores.threshold) == (1, 0.3)


def test_peaks_of_other_voxels_are_refused():
    with pytest.raises(InputError, match="2 voxels"):
        score_peaks(np.ones((2, 3, 3)), *FIBRES)


def test_psnr():
    assert psnr(np.full(4, 0.6), np.full(4, 0.5)) == pytest.approx(20)
    assert psnr(np.ones(4), np.zeros(4), peak=100) == pytest.approx(40)
    assert psnr(np.ones(4), np.ones(4)) == np.inf
