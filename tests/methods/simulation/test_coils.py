import numpy as np
import pytest
from scipy import stats

from hardiflow.errors import InputError
from hardiflow.methods.simulation.coils import add_coil_noise, coil_sensitivities
from hardiflow.methods.simulation.noise import add_magnitude_noise

SIGNAL, SIGMA, EVEN = np.full(20_000, 0.3), 0.1, np.full(8, 8**-0.5)


def noisy(**options):
    return add_coil_noise(SIGNAL, SIGMA, np.random.default_rng(0), sensitivities=EVEN, **options)


@pytest.mark.parametrize("correlation", [0, 0.05, 0.5])
def test_matched_filter_is_rician_and_correlation_adds_to_its_variance(correlation):
    sigma = SIGMA * np.sqrt(1 + 7 * correlation)
    values = noisy(combination="smf", correlation=correlation)
    assert stats.kstest(values, stats.rice(0.3 / sigma, scale=sigma).cdf).pvalue > 1e-3


def test_sum_of_squares_of_independent_coils_is_noncentral_chi():
    plain = add_magnitude_noise(SIGNAL, SIGMA, np.random.default_rng(1), coils=8)
    for values in (noisy(correlation=0), plain):
        assert stats.kstest((values / SIGMA) ** 2, stats.ncx2(16, 9).cdf).pvalue > 1e-3


def test_correlation_keeps_the_power_of_a_sum_of_squares_and_widens_it():
    power = (noisy(correlation=0.4) / SIGMA) ** 2
    covariance = 0.6 * np.eye(8) + 0.4
    variance = 4 * np.sum(covariance**2) + 4 * 9 * EVEN @ covariance @ EVEN
    assert power.mean() == pytest.approx(16 + 9, rel=0.02)
    assert power.var() == pytest.approx(variance, rel=0.06)


@pytest.mark.parametrize("combination", ["sos", "smf"])
def test_uneven_coils_return_a_noise_free_signal(combination):
    rng, gains = np.random.default_rng(0), coil_sensitivities((5, 6, 2), 4)
    signal = rng.random((5, 6, 2, 3))
    assert gains[-1, 3, 0, 0] > 3 * gains[0, 3, 0, 0]
    combined = add_coil_noise(signal, 0, rng, sensitivities=gains, combination=combination)
    np.testing.assert_allclose(combined, signal, atol=1e-6)


@pytest.mark.parametrize("options", [{"combination": "sum"}, {"correlation": 1.5}])
def test_bad_options(options):
    with pytest.raises(InputError):
        noisy(**options)
