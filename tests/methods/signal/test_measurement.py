import numpy as np
import pytest

from benchmarks import signal_cases as cases
from hardiflow.errors import InputError
from hardiflow.methods.signal.measurement import measure
from hardiflow.methods.simulation.noise import add_magnitude_noise
from hardiflow.methods.sphere.harmonics import sh_basis

TABLE = cases.scheme(1000)
CLEAN = 1000 * cases.dispersed_case(TABLE, 1500, np.random.default_rng(0)).clean
RAW = add_magnitude_noise(CLEAN, 40, np.random.default_rng(1))


@pytest.mark.parametrize("claimed", [20, 40, 60])
def test_the_scatter_is_the_true_noise_whatever_sigma_is_claimed(claimed):
    noise = measure(RAW, TABLE, claimed).noise
    assert np.median(noise.scatter) == pytest.approx(0.04, rel=0.05)


def test_s0_is_pooled_only_as_far_as_noise_explains():
    scale = np.random.default_rng(2).uniform(0.5, 2, (len(CLEAN), 1)).astype(np.float32)
    varied = add_magnitude_noise(CLEAN * scale, 40, np.random.default_rng(3))
    assert np.std(measure(RAW, TABLE, 40).s0) < 15
    assert measure(varied, TABLE, 40).s0 == pytest.approx(varied[:, 0], rel=0.02)
    assert np.array_equal(measure(RAW, TABLE, 40, pool_s0=False).s0, RAW[:, 0])


def test_the_noise_left_is_that_in_the_low_degrees():
    # Both denoisers take away three quarters of the variance, but one spares degrees 0 to 4.
    low, noise = np.linalg.qr(sh_basis(TABLE.bvecs[1:], 4))[0], (RAW - CLEAN)[:, 1:]
    for left, expected in (
        (noise @ low @ low.T, 1),
        (noise * (np.arange(1500) % 4 == 0)[:, None], 0.5),
    ):
        denoised = np.column_stack([RAW[:, 0], CLEAN[:, 1:] + left])
        found = measure(denoised, TABLE, 40, raw=RAW, residual_sigma=16).noise
        assert np.median(found.residual / found.scatter) == pytest.approx(expected, abs=0.06)


def test_an_empty_mask_or_a_table_without_b0_is_refused():
    with pytest.raises(InputError, match="holds any signal"):
        measure(0 * RAW, TABLE, 40)
    with pytest.raises(InputError, match="needs a b0"):
        measure(RAW[:, 1:], TABLE.subset(~TABLE.is_b0), 40)
