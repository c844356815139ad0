import numpy as np
import pytest
from scipy.optimize import minimize

from hardiflow.errors import InputError
from hardiflow.methods.orientation.peaks import find_peaks
from hardiflow.methods.sphere.directions import axis_angle, random_directions
from hardiflow.methods.sphere.harmonics import n_coefficients, sh_basis

X, Y, Z = np.eye(3)


def lobes(*weighted_axes, order=8):
    return sum(weight * sh_basis(axis, order) for weight, axis in weighted_axes)[None]


def count(peaks):
    return int(peaks.any(axis=2).sum())


@pytest.mark.parametrize("order", [2, 4, 8, 16])
def test_a_delta_peaks_on_its_axis_at_its_known_height(order):
    axes = np.vstack([random_directions(200, np.random.default_rng(0)), np.eye(3), -np.eye(3)])
    main = find_peaks(sh_basis(axes, order))[:, 0].astype(float)
    assert axis_angle(main, axes).max() < 0.01
    height = n_coefficients(order) / (4 * np.pi)
    np.testing.assert_allclose(np.linalg.norm(main, axis=1), height, rtol=1e-5)


def test_a_general_optimiser_cannot_improve_the_peaks_of_random_series():
    series = np.random.default_rng(1).standard_normal((8, 45))
    for own, peaks in zip(series, find_peaks(series).astype(float), strict=True):
        heights = np.linalg.norm(peaks, axis=1)
        assert heights.min() > 0
        assert (np.diff(heights) <= 0).all()
        for peak, height in zip(peaks, heights, strict=True):
            best = minimize(lambda x, c=own: -sh_basis(x / np.linalg.norm(x), 8) @ c, peak / height)
            assert axis_angle(best.x, peak) < 0.05
            assert -best.fun == pytest.approx(height, rel=1e-4)


def test_the_limits_drop_lesser_peaks_and_never_the_highest():
    series = lobes((1, X), (0.6, Y), (0.3, Z))
    assert count(find_peaks(series, threshold=0.25)) == 3
    assert count(find_peaks(series, threshold=0.5)) == 2
    assert count(find_peaks(series, threshold=0.25, floor=2)) == 2
    assert count(find_peaks(series, floor=100)) == 1
    assert find_peaks(series, max_peaks=1).shape == (1, 1, 3)
    near = lobes((1, X), (0.9, np.array([np.cos(0.9), np.sin(0.9), 0])))
    assert count(find_peaks(near, threshold=0.5, separation=40)) == 2
    assert count(find_peaks(near, threshold=0.5, separation=65)) == 1


def test_a_pedestal_counts_only_if_heights_are_from_zero():
    series = lobes((1, X))
    series[0, 0] += 100
    assert count(find_peaks(series, threshold=0.5)) == 3
    assert count(find_peaks(series, threshold=0.5, above_minimum=True)) == 1


def test_empty_flat_and_negative_functions_have_no_peak():
    series = np.zeros((3, 45))
    series[1, 0] = 1
    series[2] = lobes((1, X))[0] - 100 * np.eye(45)[0]
    assert not find_peaks(series).any()
    assert not find_peaks(np.ones((2, 1))).any()
    assert find_peaks(np.empty((0, 45))).shape == (0, 3, 3)


def test_a_length_that_is_no_series_is_refused():
    with pytest.raises(InputError, match="44 coefficients"):
        find_peaks(np.ones((1, 44)))
