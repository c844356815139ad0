import numpy as np
import pytest

from hardiflow.methods.evaluation.agreement import compare_peaks, fit_delta, peak_angles

X, Y, Z = np.eye(3)


def draw_angles(delta, count, rng):
    """By rejection from directions that are uniform in a cap."""
    angles = np.degrees(
        np.arccos(rng.uniform(np.cos(np.radians(min(90, 4 * delta))), 1, 40 * count))
    )
    return angles[rng.random(len(angles)) < np.exp(-((angles / delta) ** 2))][:count]


def turned(degrees):
    return np.cos(np.radians(degrees)) * X + np.sin(np.radians(degrees)) * Y


@pytest.mark.parametrize("delta", [0.5, 6, 30, 60])
def test_delta_is_recovered(delta):
    angles = draw_angles(delta, 10_000, np.random.default_rng(0))
    assert fit_delta(angles) == pytest.approx(delta, rel=0.04)


def test_swapped_peaks_hardly_move_delta():
    angles = np.append(draw_angles(5, 7000, np.random.default_rng(0)), np.linspace(60, 90, 3000))
    assert fit_delta(angles) == pytest.approx(5, rel=0.04)


def test_delta_of_identical_of_unrelated_and_of_few_angles():
    assert fit_delta(np.zeros(50)) == 0
    assert np.isnan(fit_delta(np.degrees(np.arccos(np.linspace(0, 1, 5000)))))
    assert np.isnan(fit_delta(np.array([3.0, 4.0])))


def test_matching_ignores_sign_storage_order_and_small_peaks():
    nothing = np.full(3, np.nan)
    a = np.array([[X, 0.5 * Z], [X, 0.9 * Y], [X, 0.2 * Y], [0 * X, 0 * X]])
    b = np.array(
        [
            [0.5 * Z, nothing, -2 * turned(10)],
            [Y, 0.9 * X, nothing],
            [X, 0.5 * Y, nothing],
            [X, Y, Z],
        ]
    )
    expected = [[10, np.nan], [90, 0], [0, np.nan], [np.nan, np.nan]]
    np.testing.assert_allclose(peak_angles(a, b), expected, atol=1e-5)
    np.testing.assert_allclose(peak_angles(a, b, nearest=True)[1], [0, 0], atol=1e-5)
    np.testing.assert_allclose(peak_angles(a, b, threshold=0.1)[:, 1], [0, 0, 0, np.nan], atol=1e-5)


def test_each_fa_bin_has_its_own_cone():
    fa = np.float32([0.15] * 3 + [0.7] * 3 + [1.0])
    a = np.array([[X, 0.5 * Z]] * 7)
    b = np.array([[turned(angle)] for angle in (10, 20, 60, 1, 2, 3, 5)])
    rows = compare_peaks(a, b, fa)
    first = [(row.fa_low, row.fa_high, row.voxels, row.cone_angle) for row in rows[:4]]
    np.testing.assert_allclose(
        first, [(0.1, 0.2, 3, 20), (0.7, 0.8, 3, 2), (0.9, 1, 1, 5), (0, 1, 7, 5)]
    )
    assert (rows[-1].peak, rows[-1].voxels, rows[-1].only_a, rows[-1].only_b) == (2, 0, 7, 0)
