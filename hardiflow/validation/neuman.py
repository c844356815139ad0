"""The simulations of Neuman (2014), chapters 3 to 5, with the thesis's fixed tissue."""

from typing import Any

import numpy as np

from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.signal.bayes_global import GlobalBayes
from hardiflow.methods.signal.bayes_local import LocalBayes
from hardiflow.methods.signal.elimination import VARIANTS, Elimination
from hardiflow.methods.signal.estimator import Estimator
from hardiflow.methods.signal.regularisation import (
    FITNESSES,
    fitness_error,
    gtv_lambda,
    gtv_table,
    lcurve_lambda,
)
from hardiflow.methods.signal.tikhonov import Tikhonov
from hardiflow.methods.simulation.calibration import Calibration, Simulated
from hardiflow.methods.simulation.series import true_series
from hardiflow.methods.simulation.tissue import paper_tissue, thesis_configuration
from hardiflow.methods.sphere.directions import hemisphere
from hardiflow.validation.experiment import Comparison, Experiment, Plot, Result, Run

_ORDER = 8
_BVALUES = (1000, 2000, 3000, 4000)
_SNRS = (10, 20, 35, 50)
_PUBLISHED_LAMBDA = 0.002
_FACTOR = 1.6
_TISSUE = "Order 8, fibres of (1.7, 0.2, 0.2)e-3 mm²/s, Rician noise."


def optimal_lambda(run: Run) -> Result:
    """Section 3.2, and the values used in sections 3.4 and 4.4."""
    options: dict[str, Any] = {"average": "lambdas", "trials": _trials(run), "seed": run.seed}
    comparisons = []
    for directions, bvalue, snr in ((64, 1500, 26), (61, 3000, 20)):
        simulator = _simulator(run, bvalue, snr, directions=directions)
        for fitness in FITNESSES:
            ours = gtv_lambda(simulator, fitness=fitness, **options)[0].chosen
            close = 1 / _FACTOR <= ours / _PUBLISHED_LAMBDA <= _FACTOR
            quantity = f"Lambda: {directions} directions, b = {bvalue}, SNR {snr}, {fitness}"
            comparisons.append(Comparison(quantity, "0.002", f"{ours:.4f}", close))

    def lambdas(fibres: int | None, bvalues: tuple[int, ...]) -> np.ndarray:
        tissue = paper_tissue(10_000, run.rng(), fibres=fibres)
        return gtv_table(hemisphere(64), tissue, bvalues=bvalues, snrs=_SNRS, **options)

    grid = lambdas(None, _BVALUES)
    by_fibres = np.vstack([lambdas(fibres, (3000,)) for fibres in (1, 2, 3)])
    comparisons += [
        _always("Lambda falls as the SNR rises", np.diff(grid, axis=1) < 0),
        _always("Lambda falls from b = 1000 to 3000", np.diff(grid[:3], axis=0) < 0),
        _always("Lambda rises with the number of fibres", np.diff(by_fibres, axis=0) > 0),
    ]
    over_snr = {f"b = {bvalue}": row for bvalue, row in zip(_BVALUES, grid, strict=True)}
    fibres = dict(zip(("1 fibre", "2 fibres", "3 fibres"), by_fibres, strict=True))
    return Result(
        "neuman-gtv",
        "Neuman 2014, section 3.2: the optimal lambda",
        f"{_TISSUE} The mean of the best lambda of {_trials(run)} trials. A value counts as "
        f"reproduced within a factor of {_FACTOR}, as the thesis reads it off a figure.",
        comparisons,
        [
            Plot("1 to 3 fibres", "SNR", "lambda", _SNRS, over_snr),
            Plot("b = 3000", "SNR", "lambda", _SNRS, fibres),
        ],
    )


def against_the_lcurve(run: Run) -> Result:
    """Section 3.3."""
    ratios = np.empty((len(_BVALUES), len(_SNRS)))
    for row, column in np.ndindex(ratios.shape):
        simulator = _simulator(run, _BVALUES[row], _SNRS[column])
        voxels, table = _unseen(run, simulator), simulator.table
        (shell,) = table.shells
        corner = lcurve_lambda(voxels.noisy[:, shell.volumes], shell.bvecs).chosen
        ours, theirs = _gtv_fit(run, simulator), Tikhonov(table, [corner])
        ratios[row, column] = _error(ours, voxels) / _error(theirs, voxels)
    curves = {f"b = {bvalue}": row for bvalue, row in zip(_BVALUES, ratios, strict=True)}
    return Result(
        "neuman-lcurve",
        "Neuman 2014, section 3.3: GTV against the L-curve",
        f"{_TISSUE} 64 directions, 1 to 3 fibres. Mean error on voxels that GTV has not seen; "
        "within 0.5% is a tie.",
        [
            _always("GTV is no worse than the L-curve", ratios <= 1.005),
            _always("Its lead is larger at SNR 50 than at 10", ratios[:, -1] < ratios[:, 0]),
        ],
        [Plot("GTV relative to the L-curve", "SNR", "ratio of errors", _SNRS, curves)],
    )


def elimination(run: Run) -> Result:
    """Section 4.3."""
    names, snrs = ("ols", *VARIANTS), (10, 30)
    ratios = np.empty((len(names), len(snrs), len(_BVALUES)))
    for row, column in np.ndindex(ratios.shape[1:]):
        simulator = _simulator(run, _BVALUES[column], snrs[row])
        voxels, smooth = _unseen(run, simulator), _gtv_fit(run, simulator)
        fits = [Elimination(simulator.table, smooth.lambdas, [0.01], name) for name in VARIANTS]
        errors = [_error(fit, voxels) for fit in (Tikhonov(simulator.table, [0]), *fits)]
        ratios[:, row, column] = np.array(errors) / _error(smooth, voxels)
    ols, be, rbe, sbe, ibe = ratios
    plots = [
        Plot(
            f"SNR {snr}",
            "b (s/mm²)",
            "error relative to GTV Tikhonov",
            _BVALUES,
            dict(zip(names, ratios[:, row], strict=True)),
        )
        for row, snr in enumerate(snrs)
    ]
    return Result(
        "neuman-elimination",
        "Neuman 2014, section 4.3: backward elimination",
        f"{_TISSUE} 64 directions, 1 to 3 fibres, alpha 0.01, SNR 10 and 30, b from 1000 to 4000. "
        "We refit after each dropped term. Where the thesis's text says SBE, its figures show IBE.",
        [
            _always("BE has less error than least squares", be < ols),
            _always("Tikhonov has less error than BE", be > 1),
            _always("IBE is the best of the four", ibe < np.minimum.reduce([be, rbe, sbe])),
            _always("RBE is worse than BE at SNR 30", rbe[1] > be[1]),
            _always("IBE beats Tikhonov at SNR 30 from b = 2000", ibe[1, 1:] < 1),
        ],
        plots,
    )


def priors(run: Run) -> Result:
    """Section 5.2."""
    comparisons, plots, numbers = [], [], range(1, 9)
    for bvalue, snr in ((1000, 35), (3000, 20)):
        simulator, rng = _simulator(run, bvalue, snr), run.rng()
        fits = [
            _gtv_fit(run, simulator),
            GlobalBayes.train(simulator, members=1, seed=run.seed),
            LocalBayes.train(simulator, seed=run.seed),
        ]
        cases = (
            simulator.observe(thesis_configuration(n, _trials(run), rng), rng) for n in numbers
        )
        smooth, broad, local = np.array([[_error(f, case) for f in fits] for case in cases]).T
        where = f"b = {bvalue}, SNR {snr}"
        comparisons += [
            _always(f"The global prior beats Tikhonov on crossings: {where}", (broad < smooth)[2:]),
            _always(f"The local prior beats Tikhonov on crossings: {where}", (local < smooth)[2:]),
            _always(f"The local prior is best on one fibre: {where}", (local < broad)[:2]),
        ]
        curves = {"global prior": broad / smooth, "local prior": local / smooth}
        label = "error relative to GTV Tikhonov"
        plots.append(Plot(where, "configuration", label, [str(n) for n in numbers], curves))
    return Result(
        "neuman-priors",
        "Neuman 2014, figures 5.4 and 5.5: Bayesian regression",
        f"{_TISSUE} 64 directions. Configurations 1, 3, 5 and 7 are one fibre, two at 90°, two at "
        "45° and three at 90°; each even one adds an isotropic part. The priors are learned from "
        "random voxels of 1 to 3 fibres. Our local prior is a mixture, not a search.",
        comparisons,
        plots,
    )


def _trials(run: Run) -> int:
    return 10_000 if run.full else 1000


def _simulator(run: Run, bvalue: float, snr: float, *, directions: int = 64) -> Calibration:
    table = GradientTable.from_shells({bvalue: hemisphere(directions)})
    return Calibration.from_tissue(table, paper_tissue(10_000, run.rng()), snr=snr)


def _unseen(run: Run, simulator: Calibration) -> Simulated:
    return simulator.draw(_trials(run), np.random.default_rng([run.seed, 1]))


def _gtv_fit(run: Run, simulator: Calibration) -> Tikhonov:
    (curve,) = gtv_lambda(simulator, trials=_trials(run), seed=run.seed)
    return Tikhonov(simulator.table, [curve.chosen])


def _error(estimator: Estimator, voxels: Simulated) -> float:
    truth = true_series(voxels.tissue, estimator.table.shells[0].bvalue, _ORDER)
    return float(fitness_error(estimator.fit_simulated(voxels)[0], truth).mean())


def _always(claim: str, holds: np.ndarray) -> Comparison:
    return Comparison(claim, "yes", f"in {holds.sum()} of {holds.size} cases", bool(holds.all()))


EXPERIMENTS: tuple[Experiment, ...] = (optimal_lambda, against_the_lcurve, elimination, priors)
