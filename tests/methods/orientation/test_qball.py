"""The ODFs of one shell: Q-ball, the solid-angle ODF and sharpening."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.reconst.shm import CsaOdfModel, QballModel
from scipy.integrate import quad
from scipy.special import eval_legendre

from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.orientation.csa import csa_odf, csa_odf_of_series
from hardiflow.methods.orientation.qball import numeric_qball_matrix, qball_odf, unit_mass
from hardiflow.methods.orientation.sharpening import dft_factors, laplacian_factors
from hardiflow.methods.signal.tikhonov import tikhonov_matrix
from hardiflow.methods.simulation.multitensor import Tissue, multi_tensor_signal
from hardiflow.methods.simulation.noise import add_magnitude_noise
from hardiflow.methods.simulation.series import true_series
from hardiflow.methods.simulation.tissue import paper_tissue
from hardiflow.methods.sphere.directions import hemisphere
from hardiflow.methods.sphere.harmonics import degrees, gfa, sh_basis

pytestmark = pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
BVECS, PROBES = hemisphere(64), hemisphere(100)
TABLE = GradientTable.from_shells({2000: BVECS})


@pytest.fixture(scope="module")
def signal():
    rng = np.random.default_rng(0)
    values = add_magnitude_noise(multi_tensor_signal(paper_tissue(50, rng), TABLE), 0.05, rng)
    values[:, 0] = 1
    return values


def by_dipy(model, signal):
    gradients = gradient_table(TABLE.bvals, bvecs=TABLE.bvecs)
    return model(gradients, 8, smooth=0.006).fit(signal)


def test_qball_matches_dipy(signal):
    ours = qball_odf(signal[:, 1:] @ tikhonov_matrix(BVECS, 8, 0.006))
    fit = by_dipy(QballModel, signal)
    theirs = fit.odf(Sphere(xyz=PROBES)) / (fit.shm_coeff[:, :1] * np.sqrt(4 * np.pi))
    np.testing.assert_allclose(ours @ sh_basis(PROBES, 8).T, theirs, atol=1e-6)
    np.testing.assert_allclose(gfa(ours), fit.gfa, atol=1e-5)


def test_csa_matches_dipy(signal):
    ours = csa_odf(signal[:, 1:], BVECS) @ sh_basis(PROBES, 8).T
    np.testing.assert_allclose(
        ours, by_dipy(CsaOdfModel, signal).odf(Sphere(xyz=PROBES)), atol=1e-5
    )


def test_csa_of_a_tensor_is_its_solid_angle_odf():
    axis, axial, radial = np.array([0.6, 0, 0.8]), 1.2e-3, 0.6e-3
    series = true_series(Tissue(axis[None, None], np.ones((1, 1)), axial, radial), 1000, 12)
    along = (PROBES @ axis) ** 2
    exact = (along / axial + (1 - along) / radial) ** -1.5 / (4 * np.pi * radial * axial**0.5)
    np.testing.assert_allclose(csa_odf_of_series(series)[0] @ sh_basis(PROBES, 12).T, exact, 2e-3)


def test_numeric_qball_tends_to_the_analytical_one_and_smooths_with_its_width():
    tissue, dense = paper_tissue(20, np.random.default_rng(0)), hemisphere(300)
    values = multi_tensor_signal(tissue, GradientTable.from_shells({2000: dense}, n_b0=0))
    narrow, wide = (unit_mass(values @ numeric_qball_matrix(dense, width=w)) for w in (4, 20))
    np.testing.assert_allclose(narrow, qball_odf(true_series(tissue, 2000, 8)), atol=2e-3)
    assert (gfa(wide) < 0.9 * gfa(narrow)).all()


def test_empty_voxels_stay_empty():
    empty = np.zeros((1, 45), np.float32)
    assert not qball_odf(empty).any()
    assert not csa_odf_of_series(empty).any()


def test_laplacian_sharpening_subtracts_the_finite_difference_laplacian():
    series, step = np.random.default_rng(0).standard_normal(45), 1e-3
    around = PROBES[:, None] + step * np.vstack([np.eye(3), -np.eye(3)])
    around /= np.linalg.norm(around, axis=2, keepdims=True)
    basis = sh_basis(PROBES, 8)
    laplacian = ((sh_basis(around, 8) @ series).sum(axis=1) - 6 * basis @ series) / step**2
    sharpened = basis @ (series * laplacian_factors(8, 0.5))
    np.testing.assert_allclose(sharpened, basis @ series - 0.5 * laplacian, atol=5e-3)


@pytest.mark.parametrize("sharpness", [5, 30, 200])
def test_dft_turns_one_response_into_the_other(sharpness):
    def response(k):
        def integrand(t, degree):
            return eval_legendre(degree, t) / np.sqrt(1 - (1 - 1 / k**2) * t**2)

        terms = np.array([quad(integrand, 0, 1, (degree,), limit=200)[0] for degree in degrees(8)])
        return terms / terms[0]

    np.testing.assert_allclose(
        response(3) * dft_factors(8, sharpness, fibre=3), response(sharpness), 1e-4
    )
