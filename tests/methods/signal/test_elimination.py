import numpy as np
import pytest
from scipy import stats

from benchmarks import signal_cases as cases
from hardiflow.errors import InputError
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.signal.elimination import Elimination
from hardiflow.methods.signal.tikhonov import Tikhonov
from hardiflow.methods.simulation.calibration import Calibration
from hardiflow.methods.simulation.tissue import paper_tissue
from hardiflow.methods.sphere.directions import random_directions
from hardiflow.methods.sphere.harmonics import laplace_beltrami, sh_basis


def refit_each_time(values, basis, alpha, weight):
    terms, penalty = list(range(basis.shape[1])), weight * laplace_beltrami(6)
    while True:
        design, freedom = basis[:, terms], len(values) - len(terms)
        fit = np.linalg.solve(design.T @ design + np.diag(penalty[terms]), design.T @ values)
        variance = np.sum((values - design @ fit) ** 2) / freedom
        t = np.abs(fit) / np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
        if len(terms) == 1 or 2 * stats.t.sf(t[1:].min(), freedom) < alpha:
            return np.eye(basis.shape[1])[:, terms] @ fit
        del terms[1 + np.argmin(t[1:])]


@pytest.fixture(scope="module")
def uneven():
    rng = np.random.default_rng(0)
    table = GradientTable.from_shells({2000: random_directions(50, rng)})
    return cases.tensor_case(paper_tissue(25, rng), table).measured(20, rng)


def fitted(voxels, variant, alpha=0.05, order=6):
    return Elimination(voxels.table, [0.004], [alpha], variant, order).fit(voxels)[0]


@pytest.mark.parametrize(("variant", "weight"), [("be", 0), ("rbe", 0.004)])
@pytest.mark.parametrize("alpha", [0.3, 0.01])
def test_downdating_is_an_exact_refit_on_an_uneven_scheme(uneven, variant, weight, alpha):
    basis = sh_basis(uneven.table.bvecs[1:], 6)
    expected = np.array([refit_each_time(v, basis, alpha, weight) for v in uneven.signal[:, 1:]])
    fit = fitted(uneven, variant, alpha)
    assert fit.coefficients == pytest.approx(expected, abs=1e-5)
    assert np.array_equal(fit.terms, np.count_nonzero(expected, axis=1))


def test_sbe_and_ibe_follow_equations_4_6_and_4_7(uneven):
    plain = fitted(uneven, "be").coefficients
    smooth = Tikhonov(uneven.table, [0.004], 6).fit(uneven)[0].coefficients
    assert fitted(uneven, "sbe").coefficients == pytest.approx(smooth * (plain != 0))
    assert fitted(uneven, "ibe").coefficients == pytest.approx(smooth * (plain == 0) + plain)


def test_isotropic_voxels_keep_order_zero_and_little_else():
    case = cases.isotropic_case(cases.scheme(1000), 500)
    fit = fitted(case.measured(30, np.random.default_rng(1)), "be", 0.001, 8)
    assert fit.coefficients[:, 0].mean() == pytest.approx(case.truth[0, 0], rel=0.01)
    assert np.mean(fit.terms == 1) > 0.9
    assert np.all(fitted(case.measured(np.inf, np.random.default_rng(1)), "be", 1e-9).terms == 1)


def test_the_order_falls_until_directions_outnumber_coefficients():
    rng = np.random.default_rng(2)
    voxels = cases.dispersed_case(cases.scheme(1000, 28), 5, rng).measured(30, rng)
    assert fitted(voxels, "be", order=8).coefficients.shape == (5, 15)
    assert fitted(voxels, "ibe", order=8).coefficients.shape == (5, 45)
    with pytest.raises(InputError, match="b = 1000 has 6"):
        Elimination(cases.scheme(1000, 6), [0.006], [0.05])


def test_gtv_keeps_more_terms_where_the_signal_has_more_detail():
    tissue, alphas = paper_tissue(2000, np.random.default_rng(3)), []
    for bvalue, snr in ((1000, 10), (4000, 60)):
        simulator = Calibration.from_tissue(cases.scheme(bvalue), tissue, snr=snr)
        alphas += Elimination.train(simulator, [0.003], trials=400).alphas
    assert alphas[0] <= 0.02 and alphas[1] >= 0.1
