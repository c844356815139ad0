"""Descoteaux, Angelino, Fitzgibbons and Deriche (2005): analytical Q-ball and its sharpening."""

from dataclasses import replace

import numpy as np

from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.orientation.qball import qball_odf
from hardiflow.methods.orientation.sharpening import dft_factors, laplacian_factors
from hardiflow.methods.signal.tikhonov import USUAL_LAMBDA, tikhonov_matrix
from hardiflow.methods.simulation.crossings import crossing_tissue
from hardiflow.methods.simulation.multitensor import Tissue, multi_tensor_signal
from hardiflow.methods.simulation.noise import add_magnitude_noise
from hardiflow.methods.sphere.geodesic import geodesic_directions
from hardiflow.methods.sphere.harmonics import gfa, sh_basis
from hardiflow.validation._mesh import mesh_peaks
from hardiflow.validation.experiment import Comparison, Experiment, Plot, Result, Run

_AXES = geodesic_directions(81)
_ORDER_AT_SNR = {35: 8, 15: 6, 5: 4}
_KINDS = {"1 fibre": 1, "2 fibres": 2, "3 fibres": 3, "isotropic": 0}
#: Table 2 by b and SNR. The rows at 1000 are printed there as b = 1500.
_GFA = {
    (3000, 35): (0.34, 0.23, 0.16, 0.03),
    (3000, 15): (0.29, 0.21, 0.15, 0.05),
    (3000, 5): (0.12, 0.11, 0.08, 0.06),
    (1000, 35): (0.18, 0.12, 0.07, 0.007),
    (1000, 15): (0.18, 0.11, 0.07, 0.02),
    (1000, 5): (0.15, 0.11, 0.08, 0.04),
    (500, 35): (0.10, 0.06, 0.04, 0.005),
    (500, 15): (0.10, 0.06, 0.04, 0.01),
    (500, 5): (0.09, 0.07, 0.05, 0.03),
}
_METHODS = ("plain", "Laplacian", "DFT")
#: Table 1 by b, SNR and order: the percentages of `_METHODS`, then alpha and k.
_DETECTION = {
    (3000, 35, 8): (86.7, 99.1, 98.6, 1, 10),
    (3000, 35, 6): (84.7, 98.2, 98.2, 5, 30),
    (3000, 35, 4): (77.2, 88.0, 86.7, 10, 200),
    (3000, 15, 8): (87.0, 84.3, 90.8, 0.1, 5),
    (3000, 15, 6): (84.2, 96.2, 96.3, 0.5, 30),
    (3000, 15, 4): (75.9, 86.8, 84.8, 5, 200),
    (3000, 5, 6): (78.5, 60.0, 71.7, 0.1, 5),
    (3000, 5, 4): (75.5, 81.1, 80.9, 0.1, 200),
    (1000, 35, 8): (65.1, 86.9, 82.3, 1, 10),
    (1000, 35, 6): (64.1, 82.1, 79.6, 5, 30),
    (1000, 35, 4): (62.4, 81.6, 75.8, 10, 200),
    (1000, 15, 8): (64.8, 56.5, 59.9, 0.1, 5),
    (1000, 15, 6): (64.9, 85.0, 82.9, 0.5, 30),
    (1000, 15, 4): (61.7, 80.5, 74.9, 10, 200),
    (1000, 5, 6): (63.7, 58.4, 76.2, 0.1, 5),
    (1000, 5, 4): (60.5, 81.6, 79.4, 0.1, 200),
}


def anisotropy(run: Run) -> Result:
    """Table 2: the GFA of voxels with no to three fibres."""
    rng, n = run.rng(), 10_000 if run.full else 1000
    tissues = [_voxels(np.full(n, fibres), rng) for fibres in _KINDS.values()]
    ours = np.array(
        [
            [gfa(_odf(tissue, b, snr, _ORDER_AT_SNR[snr], rng)).mean() for tissue in tissues]
            for b, snr in _GFA
        ]
    )
    published = np.array(list(_GFA.values()))
    labels = [f"b={b}, SNR {snr}" for b, snr in _GFA]
    comparisons = [
        Comparison(
            label,
            " / ".join(f"{value:g}" for value in theirs),
            " / ".join(f"{value:.3f}" for value in row),
            bool(np.abs(row - theirs)[:3].max() <= 0.015),
        )
        for label, theirs, row in zip(labels, published, ours, strict=True)
    ]
    as_printed = gfa(_odf(tissues[0], 1500, 35, 8, rng)).mean()
    comparisons.append(
        Comparison.within("b=1500 as printed, SNR 35, 1 fibre", 0.18, as_printed, 0.015, digits=3)
    )
    curves, rings = (dict(zip(_KINDS, table.T, strict=True)) for table in (ours, published))
    return Result(
        "descoteaux-gfa",
        "Descoteaux, table 2: GFA of the Q-ball ODF",
        f"Mean GFA of {n:,} voxels with 1 / 2 / 3 fibres / none; 81 directions, lambda 0.006, "
        "order 8, 6 and 4 at SNR 35, 15 and 5. The paper's rows for b=1500 are read as b=1000. It "
        "gives no isotropic diffusivity; ours is the fibres' mean. A row is reproduced if the "
        "three with fibres are within 0.015, which is 0.01 and the table's rounding.",
        comparisons,
        [Plot("GFA", "", "GFA", labels, curves, rings)],
    )


def detection(run: Run) -> Result:
    """Table 1: how often the fibres are found, with and without sharpening."""
    rng, n = run.rng(), 10_000 if run.full else 1500
    fibres = rng.integers(1, 4, n)
    tissue, comparisons, strict, lenient = _voxels(fibres, rng), [], [], []
    labels = [f"b={b}, SNR {snr}, order {order}" for b, snr, order in _DETECTION]
    for label, ((b, snr, order), (*published, alpha, k)) in zip(
        labels, _DETECTION.items(), strict=True
    ):
        odf = _odf(tissue, b, snr, order, rng)
        factors = (np.ones(1), laplacian_factors(order, alpha), dft_factors(order, k))
        found = np.array([_count_peaks(odf * factor, order) for factor in factors])
        strict.append(100 * np.mean(found == fibres, axis=1))
        lenient.append(100 * np.mean(np.minimum(found, fibres) / np.maximum(found, fibres), axis=1))
        gaps, our_gaps = (np.subtract.outer(row, row) for row in (published, strict[-1]))
        comparisons.append(
            Comparison(
                label,
                _percentages(published),
                f"{_percentages(strict[-1])} ({_percentages(lenient[-1])})",
                bool((our_gaps[gaps > 1] > 0).all()),
            )
        )
    theirs = dict(zip(_METHODS, np.transpose(list(_DETECTION.values())), strict=False))
    return Result(
        "descoteaux-detection",
        "Descoteaux, table 1: fibre detection",
        f"Percent of {n:,} voxels of 1 to 3 fibres with exactly the right number of peaks: plain / "
        "Laplacian / DFT, at the paper's weights. A peak is a mesh maximum above half of the "
        "min-max range. The paper does not define success; in brackets is a lenient score, the "
        "smaller of the true and the found count over the larger. A row is reproduced if the "
        "strict score ranks the methods as the paper does wherever it has them over a point apart.",
        comparisons,
        [
            Plot(
                title, "", "%", labels, dict(zip(_METHODS, np.transpose(rows), strict=True)), theirs
            )
            for title, rows in (("Exact count", strict), ("Lenient score", lenient))
        ],
    )


def accuracy(run: Run) -> Result:
    """Figure 3: how like the exact ODF the estimate is, by b-value."""
    rng, n = run.rng(), 5000 if run.full else 1000
    tissue, bvalues = _voxels(rng.integers(1, 4, n), rng), [500, *range(1000, 10_001, 1000)]
    cosines = tissue.directions @ _AXES.T
    lobes = (cosines**2 / tissue.axial + (1 - cosines**2) / tissue.radial) ** -0.5
    exact = np.einsum("vf,vfm->vm", tissue.fractions, lobes) @ tikhonov_matrix(_AXES, 8, 0)

    def similarity(odf: np.ndarray) -> float:
        norms = np.linalg.norm(odf, axis=1) * np.linalg.norm(exact, axis=1)
        return float(np.mean(np.sum(odf * exact, axis=1) / norms))

    curves = {
        f"SNR {snr}": np.array([similarity(_odf(tissue, b, snr, 8, rng)) for b in bvalues])
        for snr in (35, 20, 10)
    }
    best, highest = bvalues[curves["SNR 35"].argmax()], curves["SNR 35"].max()
    return Result(
        "descoteaux-accuracy",
        "Descoteaux, figure 3: the estimated against the exact ODF",
        f"Normalised inner product over {n:,} voxels, at order 8 and SNR 35. Lambda is 0.006, "
        "where the paper chose it for each trial.",
        [
            Comparison("Best inner product", "> 0.99", f"{highest:.4f}", bool(highest > 0.99)),
            Comparison("Best b-value", "2000 to 6000", f"{best}", 2000 <= best <= 6000),
        ],
        [Plot("Likeness to the exact ODF", "b (s/mm²)", "inner product", bvalues, curves)],
    )


def _voxels(fibres: np.ndarray, rng: np.random.Generator) -> Tissue:
    """Section 6.1: 45 degrees apart or more; two fibres weigh 0.3 to 0.7, and three 0.2 to 0.4."""
    n = len(fibres)
    pair, trios = rng.uniform(0.3, 0.7, n), rng.uniform(0.2, 0.4, (5 * n + 50, 2))
    trios = np.column_stack([trios, 1 - trios.sum(axis=1)])
    options = (
        np.zeros((n, 3)),
        np.tile([1, 0, 0], (n, 1)),
        np.column_stack([pair, 1 - pair, np.zeros(n)]),
        trios[trios[:, 2] <= 0.4][:n],
    )
    layout = crossing_tissue(n, rng, least_angle=45)
    fractions = np.choose(fibres[:, None], options)
    return replace(layout, fractions=fractions, axial=1.7e-3, radial=0.2e-3)


def _odf(tissue: Tissue, b: float, snr: float, order: int, rng: np.random.Generator) -> np.ndarray:
    clean = multi_tensor_signal(tissue, GradientTable.from_shells({b: _AXES}, n_b0=0))
    noisy = add_magnitude_noise(clean, 1 / snr, rng)
    return qball_odf(noisy @ tikhonov_matrix(_AXES, order, USUAL_LAMBDA))


def _count_peaks(odf: np.ndarray, order: int) -> np.ndarray:
    values = odf @ sh_basis(_AXES, order).T
    peaks = mesh_peaks(values - values.min(axis=1, keepdims=True), _AXES, threshold=0.5, most=12)
    return peaks.any(axis=2).sum(axis=1)


def _percentages(values: np.ndarray | list[float]) -> str:
    return " / ".join(f"{value:.1f}" for value in values)


EXPERIMENTS: tuple[Experiment, ...] = (anisotropy, detection, accuracy)
