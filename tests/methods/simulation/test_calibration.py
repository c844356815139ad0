import numpy as np
import pytest
from scipy import stats

from benchmarks import signal_cases as cases
from hardiflow.methods.signal.measurement import measure
from hardiflow.methods.signal.regularisation import gtv_lambda
from hardiflow.methods.signal.tikhonov import Tikhonov
from hardiflow.methods.simulation.calibration import calibrate, compare_with_scan
from hardiflow.methods.simulation.magnitude import magnitude_mean, magnitude_variance
from hardiflow.methods.simulation.multitensor import Tissue, multi_tensor_signal
from hardiflow.methods.simulation.noise import add_magnitude_noise
from hardiflow.methods.simulation.series import true_series
from hardiflow.methods.simulation.tissue import paper_tissue
from hardiflow.methods.sphere.directions import random_directions
from hardiflow.methods.sphere.harmonics import sh_basis


def test_the_signal_is_dipys_multi_tensor():
    from dipy.core.gradients import gradient_table
    from dipy.sims.voxel import multi_tensor

    table, axes = cases.scheme(2000, 20), random_directions((1, 2), np.random.default_rng(0))
    expected, _ = multi_tensor(
        gradient_table(table.bvals, bvecs=table.bvecs),
        np.array([[1.7e-3, 0.2e-3, 0.2e-3]] * 2 + [[0.7e-3] * 3]),
        angles=np.vstack([axes[0], [0, 0, 1]]),
        fractions=[50, 30, 20],
        snr=None,
    )
    ours = multi_tensor_signal(Tissue(axes, np.array([[0.5, 0.3]])), table)
    assert ours[0] == pytest.approx(expected, abs=1e-6)


def test_the_true_series_is_the_signals():
    table, tissue = cases.scheme(1500), paper_tissue(20, np.random.default_rng(1))
    amplitudes = true_series(tissue, 1500, 16) @ sh_basis(table.bvecs[1:], 16).T
    assert amplitudes == pytest.approx(multi_tensor_signal(tissue, table)[:, 1:], abs=1e-5)


def test_rician_moments_are_scipys():
    signal = np.linspace(0.01, 20, 60)
    mean, variance = stats.rice.stats(signal / 2, scale=2)
    assert magnitude_mean(signal, 2.0) == pytest.approx(mean, rel=0.002)
    assert magnitude_variance(signal, 2.0) == pytest.approx(variance, abs=4 * 0.003)


@pytest.mark.parametrize("kind", ["fanning", "weak", "fixed brain"])
def test_the_simulator_looks_like_the_scan_and_finds_its_best_lambda(kind):
    rng, table = np.random.default_rng(2), cases.scheme(4000 if kind == "fixed brain" else 1500)
    fibres = random_directions((1000, 1), rng), np.ones((1000, 1))
    case = {
        "fanning": cases.dispersed_case(table, 1000, rng),
        "weak": cases.tensor_case(Tissue(*fibres, 1.8e-3, 1.5e-3), table),
        "fixed brain": cases.tensor_case(Tissue(*fibres, 0.4e-3, 0.15e-3), table),
    }[kind]
    sigma = rng.uniform(0.015, 0.05, 1000)
    voxels = measure(add_magnitude_noise(case.clean, sigma[:, None], rng), table, sigma)
    simulator = calibrate(voxels)
    assert simulator.snr == pytest.approx(1 / np.median(sigma), rel=0.03)
    for feature in compare_with_scan(simulator, voxels).values():
        assert feature["Simulated"] == pytest.approx(feature["Measured"], rel=0.12)

    weights = [gtv_lambda(simulator, trials=2000)[0].chosen, *np.geomspace(1e-4, 0.5, 25)]
    fits = (Tikhonov(table, [weight]).fit(voxels)[0].coefficients for weight in weights)
    errors = [case.errors(fit).mean() for fit in fits]
    assert errors[0] < 1.02 * min(errors)


def test_the_order_of_the_voxels_does_not_matter():
    rng, table = np.random.default_rng(3), cases.scheme(1000, 20)
    voxels = cases.dispersed_case(table, 300, rng).measured(20, rng)
    first, second = (calibrate(v, voxels=100) for v in (voxels, voxels[::-1]))
    assert np.array_equal(first.tissue.fractions, second.tissue.fractions)
