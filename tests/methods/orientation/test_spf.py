import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import erf, i0e

from hardiflow.errors import InputError
from hardiflow.methods.evaluation.orientation import psnr
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.orientation.spf import SpfBasis, typical_diffusivity
from hardiflow.methods.orientation.spf_fit import fit_spf, fit_spf_variational
from hardiflow.methods.simulation.multitensor import Tissue, multi_tensor_signal
from hardiflow.methods.simulation.noise import add_magnitude_noise
from hardiflow.methods.sphere.directions import hemisphere
from hardiflow.methods.sphere.harmonics import sh_basis

AXIS, PROBES, SCALE = np.array([0.36, 0.48, 0.8]), hemisphere(60), 0.8e-3
UNDAMPED = {"angular_damping": 0, "radial_damping": 0}
TWO_SHELLS = GradientTable.from_shells({1000: hemisphere(30), 3000: hemisphere(30)})


def tensor_signal(table, axial=1.7e-3, radial=0.3e-3, axis=AXIS):
    return multi_tensor_signal(Tissue(axis[None, None], np.ones((1, 1)), axial, radial), table)


def test_radial_functions_are_orthonormal():
    k = np.linspace(0, 12, 4000)
    radial = SpfBasis(SCALE, 5).radial(k**2 / (2 * SCALE))
    np.testing.assert_allclose((radial.T * k**2) @ radial * k[1], np.eye(6), atol=1e-6)


@pytest.mark.parametrize(
    ("axial", "radial", "tolerance"), [(SCALE, SCALE, 1e-4), (1.2e-3, 0.6e-3, 5e-3)]
)
def test_features_match_the_closed_forms_of_a_gaussian(axial, radial, tolerance):
    table = GradientTable.from_shells({250 * n**2: hemisphere(100) for n in range(1, 10)})
    basis, radius, bvalue = SpfBasis(SCALE, 6, 10), 1.5, 2000
    fit = fit_spf(tensor_signal(table, axial, radial), table, basis, **UNDAMPED)[0]

    along = (PROBES @ AXIS) ** 2
    precision = SCALE * (along / axial + (1 - along) / radial)
    at_origin = ((2 * np.pi / SCALE) ** 3 * axial * radial**2) ** -0.5
    odf = at_origin * np.sqrt(np.pi / (2 * precision))
    inside = erf(radius * np.sqrt(precision / 2))
    equator = (
        2 * np.pi * np.exp(-bvalue * radial) * i0e(bvalue * (axial - radial) * (1 - along) / 2)
    )
    for ours, exact in (
        (basis.odf(fit), odf),
        (basis.funk_radon(fit, bvalue), equator),
        (basis.isoprobability(fit, radius), at_origin * np.exp(-precision * radius**2 / 2)),
        (basis.slow(fit, radius), odf * inside),
        (basis.fast(fit, radius), odf * (1 - inside)),
    ):
        np.testing.assert_allclose(sh_basis(PROBES, 10) @ ours, exact, atol=tolerance * exact.max())


def test_one_shell_at_radial_order_zero_is_an_sh_fit():
    table, basis = GradientTable.from_shells({3000: PROBES}, n_b0=0), SpfBasis(SCALE, 0, 4)
    signal, harmonics = tensor_signal(table), sh_basis(PROBES, 4)
    fitted = basis.predict(fit_spf(signal, table, basis, **UNDAMPED), table)
    np.testing.assert_allclose(fitted, signal @ harmonics @ np.linalg.pinv(harmonics), atol=1e-5)


def test_the_signal_is_one_at_the_origin_from_every_side():
    basis = SpfBasis(SCALE, 2, 4)
    fit = fit_spf(tensor_signal(TWO_SHELLS), TWO_SHELLS, basis)
    np.testing.assert_allclose(
        basis.predict(fit, GradientTable(np.full(60, 1e-6), PROBES)), 1, 1e-5
    )


def test_typical_diffusivity():
    signal = np.vstack([tensor_signal(TWO_SHELLS, 2e-3, 2e-3), np.zeros((3, 61))])
    assert typical_diffusivity(signal, TWO_SHELLS) == pytest.approx(2e-3, rel=1e-4)


def test_the_variational_fit_reaches_the_minimum_of_its_energy():
    table, basis = GradientTable.from_shells({1000: hemisphere(12)}, n_b0=0), SpfBasis(SCALE, 0, 2)
    rng, sigma = np.random.default_rng(0), 0.1
    signal = add_magnitude_noise(np.repeat(tensor_signal(table), 5, axis=0), sigma, rng)
    matrix = basis.matrix(table)[:, 0]

    def gradient(field):
        return np.linalg.norm(np.diff(field, axis=0, append=field[-1:]), axis=1)

    start = fit_spf(signal, table, basis, **UNDAMPED)[:, 0].astype(float)
    scale = np.median(gradient(start))

    def energy(flat):
        field = flat.reshape(start.shape)
        fitted = field @ matrix.T
        misfit = (fitted - signal) ** 2 / (2 * sigma**2) - np.log(i0e(fitted * signal / sigma**2))
        return misfit.sum() + 3 * np.sum(2 * np.sqrt(1 + (gradient(field) / scale) ** 2) - 2)

    options = {"regulariser": "hypersurface", "mask": np.ones((5, 1, 1), bool), "tolerance": 0}
    ours = fit_spf_variational(signal, table, basis, sigma, iterations=100, **options, **UNDAMPED)
    best = minimize(energy, start.ravel()).x
    assert np.abs(best - start.ravel()).max() > 0.05
    np.testing.assert_allclose(ours.ravel(), best, atol=1e-3)


@pytest.fixture(scope="module")
def two_regions():
    mask = np.ones((16, 12, 12), bool)
    halves = [tensor_signal(TWO_SHELLS, axis=axis) for axis in np.eye(3)[:2]]
    clean = np.repeat(np.vstack(halves), mask.size // 2, axis=0)
    return mask, clean, add_magnitude_noise(clean, 0.12, np.random.default_rng(0))


def quality(two_regions, **options):
    mask, clean, noisy = two_regions
    basis = SpfBasis(SCALE, 2, 4)
    fit = fit_spf_variational(noisy, TWO_SHELLS, basis, 0.12, mask=mask, **options)
    return psnr(np.clip(basis.predict(fit, TWO_SHELLS), 0, 1), clean)


def test_rician_beats_gaussian_at_low_snr(two_regions):
    assert quality(two_regions) > quality(two_regions, likelihood="gaussian") + 0.3


@pytest.mark.parametrize("regulariser", ["quadratic", "tv", "hypersurface"])
def test_the_spatial_term_helps_whatever_the_threads(two_regions, regulariser):
    alone, threaded = (quality(two_regions, regulariser=regulariser, threads=n) for n in (1, 2))
    assert alone == threaded > quality(two_regions) + 2


@pytest.mark.parametrize("options", [{"likelihood": "chi"}, {"regulariser": "huber"}])
def test_bad_options(two_regions, options):
    with pytest.raises(InputError, match=next(iter(options))):
        quality(two_regions, **options)
