import numpy as np
import pytest
from scipy import optimize, stats

from benchmarks import signal_cases as cases
from hardiflow.methods.signal.measurement import Measured, Noise, measure
from hardiflow.methods.signal.rician import RicianFit
from hardiflow.methods.signal.tikhonov import Tikhonov
from hardiflow.methods.simulation.noise import add_magnitude_noise
from hardiflow.methods.sphere.harmonics import laplace_beltrami, sh_basis

SIGMA = 0.06


def observed(case, coils):
    noisy = add_magnitude_noise(case.clean, SIGMA, np.random.default_rng(0), coils=coils)
    return Measured.from_normalised(noisy, case.table, Noise.uniform(len(noisy), snr=1 / SIGMA))


@pytest.mark.parametrize(("coils", "weight"), [(1, 0), (1, 0.005), (8, 0)])
def test_it_finds_the_maximum_of_scipys_likelihood(coils, weight):
    case = cases.dispersed_case(cases.scheme(1500, 40), 1, np.random.default_rng(1))
    voxels, basis = observed(case, coils), sh_basis(case.table.bvecs[1:], 2)

    def cost(series):
        squares, centre = (voxels.signal[0, 1:] / SIGMA) ** 2, (basis @ series / SIGMA) ** 2
        penalty = weight * laplace_beltrami(2) @ series**2 / (2 * SIGMA**2)
        return penalty - stats.ncx2.logpdf(squares, 2 * coils, centre).sum()

    expected = optimize.minimize(cost, case.truth[0, :6].astype(float)).x
    fit = RicianFit(case.table, [weight], 2, coils, tolerance=1e-5).fit(voxels)[0]
    assert fit.coefficients[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("coils", "diffusivity"), [(1, 0.75e-3), (8, 0.55e-3)])
def test_it_removes_the_floor_and_can_put_it_back(coils, diffusivity):
    case = cases.isotropic_case(cases.scheme(3000), 500, diffusivity)
    voxels, truth = observed(case, coils), case.truth[0, 0]
    estimator = RicianFit(case.table, [0.1], coils=coils)
    series = estimator.fit(voxels)[0].coefficients
    assert Tikhonov(case.table, [0.1]).fit(voxels)[0].coefficients[:, 0].mean() > 1.15 * truth
    assert series[:, 0].mean() == pytest.approx(truth, rel=0.02)
    predicted = estimator.predict(series, case.table.bvecs[1:], voxels.noise)
    assert predicted.mean() == pytest.approx(voxels.signal[:, 1:].mean(), rel=0.01)


def test_it_removes_the_floor_of_denoised_values():
    case = cases.isotropic_case(cases.scheme(3000), 500, 0.75e-3)
    raw = observed(case, 1).signal
    denoised = raw.mean(axis=0) + 0.2 * (raw - raw.mean(axis=0))
    voxels = measure(denoised, case.table, SIGMA, raw=raw)
    series = RicianFit(case.table, [0.1]).fit(voxels)[0].coefficients
    assert series[:, 0].mean() == pytest.approx(case.truth[0, 0], rel=0.02)
