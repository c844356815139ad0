import numpy as np
import pytest
from scipy.optimize import minimize, nnls

from hardiflow.errors import InputError
from hardiflow.methods.evaluation.orientation import score_peaks
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.orientation.csd import Weights, csd, msmt
from hardiflow.methods.orientation.detail import neighbour_coherence, restore_detail
from hardiflow.methods.orientation.peaks import find_peaks
from hardiflow.methods.orientation.response import Response, tensor_response
from hardiflow.methods.signal.tikhonov import tikhonov_matrix
from hardiflow.methods.simulation.crossings import crossing_tissue
from hardiflow.methods.simulation.multitensor import multi_tensor_signal
from hardiflow.methods.simulation.noise import add_magnitude_noise
from hardiflow.methods.simulation.series import true_series
from hardiflow.methods.sphere.directions import hemisphere
from hardiflow.methods.sphere.harmonics import sh_basis

UNIT = np.sqrt(4 * np.pi)
ONE_SHELL = GradientTable.from_shells({2500: hemisphere(64)})
SHELLS = GradientTable.from_shells({1000: hemisphere(50), 2500: hemisphere(64)}, n_b0=3)
FIBRE = tensor_response([1000, 2500])
TISSUES = Response(
    FIBRE.bvalues, FIBRE.wm, *(UNIT * np.exp(-FIBRE.bvalues * d) for d in (0.9e-3, 3e-3))
)
AMPLITUDES = sh_basis(hemisphere(300), 8)


def crossings(n):
    like_response = {"axial": (1.7e-3, 1.7e-3), "radial": (0.2e-3, 0.2e-3), "isotropic_share": 0}
    return crossing_tissue(n, np.random.default_rng(0), least_angle=60, **like_response)


def measure(tissue, table):
    """Noisy signals, and each shell's least-squares series."""
    signal = add_magnitude_noise(multi_tensor_signal(tissue, table), 0.04, np.random.default_rng(1))
    return signal, [signal[:, s.volumes] @ tikhonov_matrix(s.bvecs, 8, 0) for s in table.shells]


@pytest.mark.parametrize("order", [6, 8, 10])
def test_noise_free_crossings_are_recovered(order):
    tissue = crossings(150)
    fod = csd(true_series(tissue, 2500, 8), FIBRE, ONE_SHELL, order=order)
    scores = score_peaks(find_peaks(fod), tissue.directions, tissue.fractions, threshold=0.2)
    assert scores.success_rate == 1
    assert scores.angular_error < 1.5
    assert scores.fraction_error < 0.03
    np.testing.assert_allclose(UNIT * fod[:, 0], 1, atol=0.05)


@pytest.mark.parametrize("weights", [Weights(), Weights(4, 0.01)])
def test_csd_minimises_the_objective_of_the_measurements(weights):
    signal, (series,) = measure(crossings(3), ONE_SHELL)
    design = sh_basis(hemisphere(64), 8) * FIBRE.kernel(8)[2]
    penalty = weights.constraint * 50 * FIBRE.wm[2, 0] / 300 * AMPLITUDES
    ridge = np.sqrt(weights.ridge * 2e-4 * np.sum(design[:, 0] ** 2)) * np.eye(45)

    def objective(fod, values):
        misfit, negative = design @ fod - values, np.minimum(penalty @ fod, 0)
        value = misfit @ misfit + negative @ negative + np.sum((ridge @ fod) ** 2)
        return value, 2 * (design.T @ misfit + penalty.T @ negative + ridge @ ridge @ fod)

    ours = csd(series, FIBRE, ONE_SHELL, weights=weights, tolerance=1e-4)
    for fod, values in zip(ours, signal[:, 1:], strict=True):
        best = minimize(objective, np.zeros(45), args=(values,), jac=True, tol=1e-9)
        np.testing.assert_allclose(fod, best.x, atol=2e-3)


def test_msmt_solves_the_quadratic_programme():
    signal, series = measure(crossings(5), SHELLS)
    rows = np.searchsorted(TISSUES.bvalues, SHELLS.bvals)
    fibre = sh_basis(SHELLS.bvecs, 8) * TISSUES.kernel(8)[rows]
    design = np.column_stack([fibre, TISSUES.gm[rows], TISSUES.csf[rows]])
    bounds = np.block([[AMPLITUDES, np.zeros((300, 2))], [np.zeros((2, 45)), np.eye(2)]])
    inverse = np.linalg.pinv(design)

    fit = msmt(series, TISSUES, SHELLS, b0=signal[:, :3].mean(axis=1), tolerance=1e-3)
    for voxel, values in enumerate(signal):
        # The dual of the programme is a non-negative least-squares problem.
        multipliers = nnls((bounds @ inverse).T, -values, maxiter=10_000)[0]
        best = inverse @ (values + (bounds @ inverse).T @ multipliers)
        np.testing.assert_allclose(fit.fod[voxel], best[:45], atol=2e-3)
        amounts = [fit.fractions[tissue][voxel] for tissue in ("gm", "csf")]
        np.testing.assert_allclose(amounts, UNIT * best[45:], atol=2e-3)


@pytest.mark.parametrize("weights", [Weights(np.inf, 0), Weights(1, 0.1)])
def test_msmt_finds_the_tissue_fractions(weights):
    truth = np.vstack([np.random.default_rng(2).dirichlet([1, 1, 1], 40), np.eye(3)])
    fibres = crossings(len(truth))
    series = [truth[:, :1] * true_series(fibres, b, 8) for b in (1000, 2500)]
    for row, values in enumerate(series, start=1):
        values[:, 0] += truth[:, 1:] @ (TISSUES.gm[row], TISSUES.csf[row])
    fractions = msmt(series, TISSUES, SHELLS, weights=weights).fractions
    errors = np.column_stack([fractions[name] for name in ("wm", "gm", "csf")]) - truth
    assert np.abs(errors).mean() < 0.03
    assert np.abs(errors[-2:]).max() < 0.03


def test_a_soft_constraint_allows_no_negative_tissue():
    """This decays faster at high b than any mixture, which white matter below zero would fit."""
    series = [UNIT * np.exp(-b * 1.2e-3) * np.eye(1, 45) for b in (1000, 2500)]
    fit = msmt(series, TISSUES, SHELLS, weights=Weights(0.3, 0.1))
    assert UNIT * fit.fod[0, 0] > -0.002
    assert sum(fit.fractions.values()) == pytest.approx(1, abs=0.03)


def test_one_shell_leaves_grey_matter_out():
    series = [true_series(crossings(2), 2500, 8)]
    assert list(msmt(series, TISSUES, ONE_SHELL).fractions) == ["wm", "csf"]


def test_sparsity_clears_false_lobes_and_keeps_the_scale():
    tissue = crossings(400)
    _, (series,) = measure(tissue, ONE_SHELL)
    plain, sparse = (csd(series, FIBRE, ONE_SHELL, sparsity=share) for share in (0, 0.45))
    extra = [
        score_peaks(find_peaks(fod, max_peaks=6), tissue.directions, tissue.fractions).n_plus
        for fod in (plain, sparse)
    ]
    assert extra[1] < extra[0] / 2
    single = tissue.fractions[:, 1] == 0
    assert UNIT * sparse[single, 0].mean() == pytest.approx(1, abs=0.05)


def test_threads_and_image_units_change_nothing():
    _, (series,) = measure(crossings(2100), ONE_SHELL)
    series[7] = 0
    fod = csd(series, FIBRE, ONE_SHELL)
    assert not fod[7].any()
    np.testing.assert_array_equal(csd(series, FIBRE, ONE_SHELL, threads=3), fod)
    scaled = Response(FIBRE.bvalues, 1024 * FIBRE.wm, normalised=False)
    np.testing.assert_allclose(csd(1024 * series, scaled, ONE_SHELL), fod, atol=1e-4)


def test_unusable_arguments_are_refused():
    series = np.ones((2, 45))
    with pytest.raises(InputError, match="not for b = 2500"):
        csd(series, tensor_response([1000]), ONE_SHELL)
    with pytest.raises(InputError, match="isotropic"):
        csd(series, Response(FIBRE.bvalues, FIBRE.wm[:, :1]), ONE_SHELL)
    with pytest.raises(InputError, match="1 SH series were given for 2 shells"):
        msmt([series], TISSUES, SHELLS)
    with pytest.raises(InputError, match="negative"):
        Weights(ridge=-1)


def test_detail_moves_the_high_degrees_towards_the_measurements():
    truth = true_series(crossings(30), 2500, 8)
    blurred = truth * (np.arange(45) < 15)
    blurred[0, 1:] = 0
    bvecs = hemisphere(64)
    floored = truth @ sh_basis(bvecs, 8).T + 0.1
    restored = restore_detail(blurred, floored, bvecs, share=0.5)
    np.testing.assert_array_equal(restored[:, :6], blurred[:, :6])
    np.testing.assert_array_equal(restored[0], blurred[0])
    np.testing.assert_allclose(restored[1:, 15:], truth[1:, 15:] / 2, atol=0.005)


def test_coherence_is_the_share_of_the_signal_that_neighbours_have_in_common():
    rng = np.random.default_rng(0)
    mask = rng.random((12, 12, 12)) > 0.2
    noise = rng.standard_normal((mask.sum(), 15))
    assert neighbour_coherence(noise, mask) < 0.03
    assert neighbour_coherence(noise + 2, mask) == pytest.approx(0.8, abs=0.02)
    assert neighbour_coherence(noise[:1], np.ones((1, 1, 1), bool)) == 0
