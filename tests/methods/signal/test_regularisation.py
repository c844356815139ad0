import numpy as np
import pytest

from benchmarks import signal_cases as cases
from hardiflow.errors import InputError
from hardiflow.methods.signal.regularisation import (
    FITNESSES,
    fitness_error,
    gcv_lambda,
    gtv_lambda,
    gtv_table,
    lcurve_lambda,
)
from hardiflow.methods.signal.tikhonov import Tikhonov, tikhonov_matrix
from hardiflow.methods.simulation.calibration import Calibration
from hardiflow.methods.simulation.tissue import paper_tissue
from hardiflow.methods.sphere.directions import hemisphere
from hardiflow.methods.sphere.harmonics import sh_basis

TISSUE = paper_tissue(5000, np.random.default_rng(0))


def test_the_penalised_fit_is_dipys():
    from dipy.core.sphere import Sphere
    from dipy.reconst.shm import sf_to_sh

    values, bvecs = np.random.default_rng(1).random((3, 40)), hemisphere(40)
    basis = {"sh_order_max": 8, "basis_type": "tournier07", "legacy": False}
    expected = sf_to_sh(values, Sphere(xyz=bvecs), smooth=0.006, **basis)
    assert values @ tikhonov_matrix(bvecs, 8, 0.006) == pytest.approx(expected, abs=1e-5)


def test_least_squares_lowers_the_order_and_recovers_such_a_series():
    table, series = cases.scheme(1000, 20), np.random.default_rng(2).random((4, 15))
    values = series @ sh_basis(table.bvecs[1:], 4).T
    fit = Tikhonov(table, [0]).fit_shell(0, values, table.bvecs[1:], None)
    assert fit.coefficients == pytest.approx(series, abs=1e-5)


@pytest.mark.parametrize("fitness", FITNESSES)
@pytest.mark.parametrize(("directions", "bvalue", "snr"), [(64, 1500, 26), (61, 3000, 20)])
def test_gtv_gives_the_lambda_of_the_thesis(fitness, directions, bvalue, snr):
    simulator = Calibration.from_tissue(cases.scheme(bvalue, directions), TISSUE, snr=snr)
    (curve,) = gtv_lambda(simulator, fitness=fitness, trials=1500)
    assert 0.002 / 1.6 < curve.chosen < 0.002 * 1.6


@pytest.mark.parametrize("average", ["errors", "lambdas"])
def test_lambda_falls_with_snr_and_with_b(average):
    options = {"bvalues": [1000, 3000], "snrs": [10, 20, 35], "average": average, "trials": 500}
    lambdas = gtv_table(hemisphere(64), TISSUE, **options)
    assert np.all(np.diff(lambdas, axis=0) < 0) and np.all(np.diff(lambdas, axis=1) < 0)


@pytest.mark.parametrize(("directions", "bvalue", "snr"), [(64, 1000, 10), (30, 3000, 35)])
def test_gtv_is_no_worse_than_the_lcurve_and_gcv_is_close(directions, bvalue, snr):
    rng, table = np.random.default_rng(3), cases.scheme(bvalue, directions)
    case = cases.tensor_case(paper_tissue(1500, rng), table)
    voxels = case.measured(snr, rng)
    curves = gtv_lambda(Calibration.from_tissue(table, TISSUE, snr=snr), trials=1500)
    curves += [rule(voxels.signal[:, 1:], table.bvecs[1:]) for rule in (lcurve_lambda, gcv_lambda)]
    fits = (Tikhonov(table, [curve.chosen]).fit(voxels)[0] for curve in curves)
    gtv, lcurve, gcv = (case.errors(fit.coefficients).mean() for fit in fits)
    assert gtv <= lcurve and gcv < 1.03 * gtv
    assert 0.002 < curves[1].chosen < 0.05


def test_fitness_functions_against_their_definitions():
    truth, estimate = np.zeros((2, 1, 6))
    truth[0, 0], estimate[0, [0, 3]] = 1, (1, 0.1)
    found = {name: fitness_error(estimate, truth, name)[0] for name in FITNESSES}
    assert found["hardi"] == pytest.approx(0.1)
    assert found["odf"] == pytest.approx(0.1 * np.pi)  # 2 pi P2(0) = -pi
    assert found["correlation"] == pytest.approx(1 - 1 / np.sqrt(1.01))
    assert found["skl"] == pytest.approx(0.05**2 / 2, rel=0.05)  # half the ODF's relative variance


def test_rules_that_need_a_residual_refuse_six_directions():
    with pytest.raises(InputError, match="use --lambda gtv"):
        gcv_lambda(np.ones((5, 6)), hemisphere(6))
