from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks import signal_cases as cases
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.signal._frames import CanonicalFrames, change_of_frame
from hardiflow.methods.signal._gaussian import InvariantPrior, InvariantRegression
from hardiflow.methods.signal.bayes_global import GlobalBayes
from hardiflow.methods.signal.bayes_local import LocalBayes
from hardiflow.methods.signal.measurement import Measured, measure
from hardiflow.methods.signal.regularisation import gtv_lambda
from hardiflow.methods.signal.tikhonov import USUAL_LAMBDA, Tikhonov
from hardiflow.methods.simulation.calibration import Calibration, calibrate
from hardiflow.methods.simulation.tissue import paper_tissue, thesis_configuration
from hardiflow.methods.sphere.directions import hemisphere
from hardiflow.methods.sphere.harmonics import degrees, gfa, sh_basis

TURN = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix()
BOTH = pytest.mark.parametrize("prior", [LocalBayes, GlobalBayes])


def series(estimator, voxels):
    return estimator.fit(voxels)[0].coefficients


@cache
def fibre_fits(bvalue=3000, snr=20):
    """Estimators whose simulator holds nothing but the papers' fibres."""
    tissue = paper_tissue(10_000, np.random.default_rng(0))
    simulator = Calibration.from_tissue(cases.scheme(bvalue), tissue, snr=snr)
    smooth = Tikhonov(simulator.table, [gtv_lambda(simulator, trials=2000)[0].chosen])
    return {Tikhonov: smooth} | {p: p.train(simulator) for p in (LocalBayes, GlobalBayes)}


@pytest.mark.parametrize(("bvalue", "snr"), [(1000, 10), (1000, 35), (3000, 20)])
def test_priors_beat_gtv_tikhonov_with_honest_intervals(bvalue, snr):
    rng = np.random.default_rng(1)
    case = cases.thesis_case(cases.scheme(bvalue), 100, rng)
    voxels = case.measured(snr, rng)
    simulator = calibrate(voxels)
    smooth = Tikhonov(case.table, [gtv_lambda(simulator, trials=2000)[0].chosen])
    baseline = case.errors(series(smooth, voxels)).mean()
    for prior, target in ((LocalBayes, 0.7), (GlobalBayes, 0.9)):
        (fit,) = prior.train(simulator).fit(voxels)
        assert case.errors(fit.coefficients).mean() <= target * baseline
        assert 0.90 <= case.coverage(fit) <= 0.98


@pytest.mark.parametrize(("directions", "bvalue"), [(64, 1000), (20, 2000), (12, 1500)])
def test_local_prior_on_tissue_outside_its_library(directions, bvalue):
    rng = np.random.default_rng(2)
    case = cases.dispersed_case(cases.scheme(bvalue, directions), 600, rng)
    voxels = case.measured(25, rng)
    (fit,) = LocalBayes.train(calibrate(voxels)).fit(voxels)
    usual = series(Tikhonov(case.table, [USUAL_LAMBDA]), voxels)
    assert fit.coefficients.shape == (600, 45)
    assert case.errors(fit.coefficients).mean() <= 0.8 * case.errors(usual).mean()
    assert 0.90 <= case.coverage(fit) <= 0.98


def test_mixture_matches_the_brute_force_search():
    rng, table = np.random.default_rng(3), cases.scheme(3000)
    library = cases.tensor_case(paper_tissue(200_000, rng), table)
    case = cases.tensor_case(paper_tissue(200, rng), table)
    voxels = case.measured(20, rng)
    searched = min(
        case.errors(cases.searched_prior(library, voxels, share=share)).mean()
        for share in (0.01, 0.001)
    )
    assert searched < 0.75 * case.errors(series(fibre_fits()[Tikhonov], voxels)).mean()
    assert case.errors(series(fibre_fits()[LocalBayes], voxels)).mean() <= searched


@pytest.mark.parametrize(("bvalue", "snr"), [(3000, 20), (1000, 20)])
def test_no_fibre_is_invented_in_isotropic_voxels(bvalue, snr):
    fits, n = fibre_fits(bvalue, snr), 4000
    voxels = cases.isotropic_case(cases.scheme(bvalue), n).measured(snr, np.random.default_rng(4))
    local = series(fits[LocalBayes], voxels)
    assert gfa(local).mean() < gfa(series(fits[Tikhonov], voxels)).mean()
    # With no preferred direction, the lowest points spread evenly and the mean series is round.
    axes = hemisphere(300)[np.argmin(local @ sh_basis(hemisphere(300), 8).T, axis=1)]
    assert np.linalg.eigvalsh(axes.T @ axes / n) == pytest.approx(1 / 3, abs=0.03)
    assert gfa(local.mean(axis=0)) < 0.1 * gfa(local).mean()


@BOTH
def test_a_lesion_unlike_the_library_survives(prior):
    rng, fits = np.random.default_rng(5), fibre_fits()
    lesion = cases.lesion_case(cases.scheme(3000), 300, rng)
    voxels = lesion.measured(20, rng)
    fit, smooth = series(fits[prior], voxels), series(fits[Tikhonov], voxels)
    assert fit[:, 0].mean() == pytest.approx(lesion.truth[:, 0].mean(), rel=0.01)
    assert gfa(fit).mean() == pytest.approx(gfa(lesion.truth).mean(), rel=0.03)
    assert lesion.errors(fit).mean() < 1.05 * lesion.errors(smooth).mean()


def test_a_crossing_keeps_more_of_its_detail_than_under_tikhonov():
    rng, fits = np.random.default_rng(6), fibre_fits()
    case = cases.tensor_case(thesis_configuration(5, 500, rng), cases.scheme(3000))
    voxels, fine = case.measured(20, rng), degrees(8) >= 4
    local, smooth = (
        np.sum((series(fits[kind], voxels) * case.truth)[:, fine])
        / np.sum(case.truth[:, fine] ** 2)
        for kind in (LocalBayes, Tikhonov)
    )
    assert smooth + 0.05 < local < 1.1


@BOTH
def test_turning_the_scheme_turns_the_fit(prior):
    rng, table = np.random.default_rng(7), cases.scheme(2000, 30)
    voxels = cases.dispersed_case(table, 200, rng).measured(20, rng)
    turned_table = GradientTable(table.bvals, table.bvecs @ TURN.T)
    turned = Measured.from_normalised(voxels.signal, turned_table, voxels.noise)
    before, after = (series(prior.train(calibrate(v)), v) for v in (voxels, turned))
    axes = hemisphere(50)
    difference = before @ sh_basis(axes, 8).T - after @ sh_basis(axes @ TURN.T, 8).T
    assert np.sqrt(np.mean(difference**2)) < 0.002  # the noise is 0.05


@BOTH
def test_turning_the_tissue_turns_the_fit(prior):
    case = cases.tensor_case(paper_tissue(200, np.random.default_rng(8)), cases.scheme(3000))
    noise, turn = case.measured(20, np.random.default_rng(0)).noise, change_of_frame(TURN, 8)
    before, after = (
        fibre_fits()[prior].fit_shell(0, values, case.table.bvecs[1:], noise).coefficients
        for values in (
            s @ sh_basis(case.table.bvecs[1:], 8).T for s in (case.truth, case.truth @ turn)
        )
    )
    assert np.sqrt(np.mean((before @ turn - after) ** 2) * 45 / (4 * np.pi)) < 0.005


@pytest.mark.parametrize("voxels", [1, 300])
@pytest.mark.parametrize("directions", [30, 64])
def test_noise_free_voxels_and_tiny_masks(voxels, directions):
    case = cases.dispersed_case(cases.scheme(2000, directions), voxels, np.random.default_rng(9))
    measured = measure(500 * case.clean, case.table, 0.0)
    estimator = LocalBayes.train(calibrate(measured), library_size=5000, members=4)
    assert case.errors(series(estimator, measured)).mean() < 0.002


@BOTH
def test_empty_and_wild_voxels_are_finite_and_threads_change_nothing(prior):
    rng = np.random.default_rng(10)
    dwi = 100 * cases.thesis_case(cases.scheme(3000), 300, rng).measured(20, rng).signal
    dwi[0], dwi[1, 0], dwi[2, 1:], dwi[3], dwi[4, 9] = 0, 0, 0, -3, 1e9
    voxels = measure(dwi, cases.scheme(3000), 5.0)
    (one,), (two,) = (fibre_fits()[prior].fit(voxels, threads=n) for n in (1, 2))
    assert np.isfinite(one.coefficients).all() and np.isfinite(one.sd).all()
    assert not one.coefficients[[0, 3]].any()
    assert one.coefficients.tobytes() == two.coefficients.tobytes()


def test_one_member_is_the_textbook_posterior():
    rng, bvecs = np.random.default_rng(11), hemisphere(20)
    variances, basis = 0.3 / (1.0 + degrees(8)) ** 3, sh_basis(bvecs, 8)
    prior = InvariantPrior(np.ones(1), np.array([2.0]), variances[None])
    values = rng.normal(0.6, 0.05, (5, 20)).astype(np.float32)
    no_floor, scatter = np.full((2, 5), [[1e-4], [0.05]], np.float32)
    fit = InvariantRegression(bvecs, prior).fit(values, no_floor, scatter)
    covariance = np.linalg.inv(basis.T @ basis / 0.05**2 + np.diag(1 / variances))
    expected = (values @ basis / 0.05**2 + 2 * np.eye(45)[0] / variances) @ covariance
    assert fit.coefficients == pytest.approx(expected, abs=1e-4)
    assert fit.sd == pytest.approx(np.sqrt(np.trace(covariance) / (4 * np.pi)), rel=1e-3)


def test_the_pose_of_a_series_does_not_depend_on_its_rotation():
    original = np.random.default_rng(12).standard_normal((100, 45)).astype(np.float32)
    turned = original @ change_of_frame(TURN, 8)
    frames = CanonicalFrames(original)
    assert frames.enter(original) == pytest.approx(CanonicalFrames(turned).enter(turned), abs=1e-3)
    assert frames.leave(frames.enter(original)) == pytest.approx(original, abs=1e-4)
