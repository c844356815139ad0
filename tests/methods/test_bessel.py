import numpy as np
import pytest
from scipy.special import ive

from hardiflow.methods._bessel import bessel_ratio, rician_ratios


@pytest.mark.parametrize("order", [1, 2.5, 8, 32, 64])
def test_ratio_matches_scipy(order):
    x = np.geomspace(1e-2, 1e8, 300)
    ours = [bessel_ratio(np.float32(order), np.float32(value)) for value in x]
    np.testing.assert_allclose(ours, ive(order, x) / ive(order - 1, x), atol=1e-4)


def test_limits():
    np.testing.assert_allclose(rician_ratios(np.float32([0, 1e30])), [0, 1], atol=1e-6)
