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
    assert np.std(measure(varied, TABLE, 40).s0 - 1000 * scale[:, 0]) < 40
    assert np.array_equal(measure(RAW, TABLE, 40, refine=False).s0, RAW[:, 0])


def test_the_noise_left_is_that_in_the_low_degrees():
    # Both denoisers take away three quarters of the variance, but one spares degrees 0 to 4.
    low, noise = np.linalg.qr(sh_basis(TABLE.bvecs[1:], 4))[0], (RAW - CLEAN)[:, 1:]
    for left, expected in (
        (noise @ low @ low.T, 1),
        (noise * (np.arange(1500) % 4 == 0)[:, None], 0.5),
    ):
        denoised = np.column_stack([RAW[:, 0], CLEAN[:, 1:] + left])
        found = measure(denoised, TABLE, 40, raw=RAW, residual_sigma=16, refine=False).noise
        assert np.median(found.residual / found.scatter) == pytest.approx(expected, abs=0.06)


def test_pooling_keeps_two_tissues_and_a_lesion_apart():
    scale = np.repeat(np.float32([1, 1.15, 2]), [300, 1195, 5])[:, None]
    noisy = add_magnitude_noise(CLEAN * scale, 40, np.random.default_rng(4))
    errors = measure(noisy, TABLE, 40).s0 - 1000 * scale[:, 0]
    assert errors.std() < 25 and abs(errors[:300].mean()) < 15 and abs(errors[-5:].mean()) < 60


def test_denoising_is_undone_only_where_it_spared_degree_2():
    low = np.linalg.qr(sh_basis(TABLE.bvecs[1:], 2))[0]
    cut = np.column_stack([RAW[:, 0], RAW[:, 1:] @ low @ low.T])
    helpful = CLEAN + 0.3 * (RAW - CLEAN)
    for denoised, expected in ((cut, RAW), (helpful, helpful)):
        voxels = measure(denoised, TABLE, 40, raw=RAW)
        np.testing.assert_allclose(voxels.signal * voxels.s0[:, None], expected, atol=0.01)


def test_the_noise_left_is_believed_when_the_raw_values_are_gone():
    low = np.linalg.qr(sh_basis(TABLE.bvecs[1:], 4))[0]
    denoised = np.column_stack([RAW[:, 0], RAW[:, 1:] @ low @ low.T])
    noise = measure(denoised, TABLE, 40, residual_sigma=20).noise
    assert np.median(noise.sigma) == pytest.approx(0.04, rel=0.03)
    assert 0.02 < np.median(noise.residual) < 0.04
    white = measure(CLEAN + (RAW - CLEAN) / 2, TABLE, 40, residual_sigma=20).noise
    assert np.median(white.residual) == pytest.approx(0.02, rel=0.05)


def test_an_empty_mask_or_a_table_without_b0_is_refused():
    with pytest.raises(InputError, match="holds any signal"):
        measure(0 * RAW, TABLE, 40)
    with pytest.raises(InputError, match="needs a b0"):
        measure(RAW[:, 1:], TABLE.subset(~TABLE.is_b0), 40)
