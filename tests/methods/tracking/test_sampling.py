"""The probabilistic trackers' steps, against their densities integrated by SciPy."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from hardiflow.errors import UsageError
from hardiflow.methods.sphere.directions import axis_angle
from hardiflow.methods.tracking.cone import Cone
from hardiflow.methods.tracking.prob import ProbabilisticTracker
from hardiflow.methods.tracking.rules import Rules
from hardiflow.methods.tracking.seeds import point_seeds
from hardiflow.methods.tracking.tensor_prob import ProbabilisticTensorTracker
from tests.methods.tracking.fields import centred_affine, fod_of, joined

MASK = np.ones((5, 5, 5), bool)
AFFINE = centred_affine(MASK.shape)
FRAME = centred_affine(MASK.shape, sides=(1, 1, 1), turn=(25, 40, 70))[:3, :3]


def one_step(**rules):
    return Rules(step=1, max_length=1.5, min_length=0, stop_threshold=1e-3, **rules)


def first_steps(tracker, count=20_000):
    """(count, 3) in the frame of the field's axes."""
    ends = joined(tracker.track(point_seeds([0, 0, 0], endless=True), count=count)).ends
    return (ends[:, 0] - ends[:, 1]) @ FRAME


def cdf_of(density, limit):
    angles = np.linspace(0, limit, 5000)
    total = integrate.cumulative_trapezoid(density(angles) * np.sin(angles), angles, initial=0)
    return lambda angle: np.interp(angle, angles, total / total[-1])


def cone_tracker(eigenvalues):
    tensor = (FRAME * eigenvalues @ FRAME.T)[(0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)]
    tensors = np.tile(1e-3 * tensor, (MASK.size, 1))
    return ProbabilisticTensorTracker(tensors, MASK, AFFINE, rules=one_step(angle=90), midpoint=0.3)


@pytest.mark.parametrize("axial", [1.2, 1.6, 2.0, 6.0])
def test_the_cones_angles_follow_gorczewskis_density(axial):
    fa = (axial - 1) / np.sqrt(axial**2 + 2)
    border = np.radians(2 + (np.degrees(np.arccos(0.05)) - 2) / (1 + np.exp((fa - 0.3) / 0.05)))

    def cdf(sigma):
        return cdf_of(lambda angle: np.exp(-((angle / sigma) ** 2)), np.pi / 2)

    sigma = optimize.brentq(lambda sigma: cdf(sigma)(border) - 0.95, 0.01, 50)
    assert Cone().sigma(fa) == pytest.approx(sigma, rel=0.01)
    steps = first_steps(cone_tracker([axial, 1, 1]))
    angles = np.radians(axis_angle(steps, np.array([1, 0, 0])))
    assert stats.kstest(angles, cdf(sigma)).statistic < 0.012
    assert (angles < border).mean() == pytest.approx(0.95, abs=0.006)
    azimuths = np.arctan2(np.abs(steps[:, 2]), np.abs(steps[:, 1]))
    assert stats.kstest(azimuths, stats.uniform(0, np.pi / 2).cdf).statistic < 0.012


def test_the_cone_flattens_by_the_sixth_power_of_the_minor_eigenvalues_ratio():
    steps = first_steps(cone_tracker([2, 1.2, 1]))
    azimuths = np.arctan2(1.2**6 * np.abs(steps[:, 2]), np.abs(steps[:, 1]))
    assert stats.kstest(azimuths, stats.uniform(0, np.pi / 2).cdf).statistic < 0.012


@pytest.mark.parametrize(("sharpness", "limit"), [(1, 20), (1, 60), (2.5, 45)])
def test_prob_draws_in_proportion_to_the_fod(sharpness, limit):
    peaks = np.tile(FRAME[:, 0], (MASK.size, 1, 1))
    tracker = ProbabilisticTracker(
        fod_of(peaks), peaks, MASK, AFFINE, rules=one_step(angle=limit), sharpness=sharpness
    )
    angles = np.radians(axis_angle(first_steps(tracker), np.array([1, 0, 0])))
    expected = cdf_of(lambda angle: np.cos(angle) ** (8 * sharpness), np.radians(limit))
    assert stats.kstest(angles, expected).statistic < 0.012


def test_an_impossible_cone_is_refused():
    with pytest.raises(UsageError, match="width above 0"):
        Cone(width=0)
