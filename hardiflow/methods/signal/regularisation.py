"""Choosing lambda: by ground truth validation (GTV), by the L-curve or by cross-validation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hardiflow.errors import InputError
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.signal.tikhonov import supported_order, tikhonov_matrix
from hardiflow.methods.simulation.calibration import Calibration
from hardiflow.methods.simulation.multitensor import Tissue
from hardiflow.methods.simulation.series import true_series
from hardiflow.methods.sphere.directions import hemisphere
from hardiflow.methods.sphere.harmonics import degrees, laplace_beltrami, order_of, sh_basis

__all__ = [
    "FITNESSES",
    "LambdaCurve",
    "fitness_error",
    "gcv_lambda",
    "gtv_lambda",
    "gtv_table",
    "lcurve_lambda",
]

_LAMBDAS = np.geomspace(1e-6, 0.5, 58)
_SPARE = 5  # directions beyond the number of coefficients


@dataclass(frozen=True, eq=False)
class LambdaCurve:
    """The ``chosen`` lambda, and the criterion's mean (``errors``) at each of ``lambdas``."""

    chosen: float
    lambdas: np.ndarray
    errors: np.ndarray


def _signal_distance(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    difference = estimate - truth
    return np.sqrt(np.einsum("vk,vk->v", difference, difference))


def _odf(series: np.ndarray) -> np.ndarray:
    order = order_of(series.shape[1])
    at_equator = np.polynomial.legendre.legvander(0.0, order)[0, degrees(order)]
    return series * (2 * np.pi * at_equator).astype(series.dtype)


def _odf_distance(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return _signal_distance(_odf(estimate), _odf(truth))


def _decorrelation(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    # 1 - r, written so that nothing cancels.
    first, second = (s / (np.linalg.norm(s, axis=1)[:, None] + 1e-30) for s in (estimate, truth))
    return _signal_distance(first, second) ** 2 / 2


def _divergence(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    basis = sh_basis(hemisphere(100), order_of(truth.shape[1])).astype(np.float32)
    first, second = (np.maximum(_odf(series) @ basis.T, 1e-6) for series in (estimate, truth))
    first, second = (odf / odf.sum(axis=1, keepdims=True) for odf in (first, second))
    return np.einsum("vd,vd->v", first - second, np.log(first / second)) / 2


_FITNESSES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "hardi": _signal_distance,
    "odf": _odf_distance,
    "correlation": _decorrelation,
    "skl": _divergence,
}
#: The names of the fitness functions of Neuman (2014), eqs. 3.2, 3.3, 3.5 and 3.6.
FITNESSES = tuple(_FITNESSES)


def fitness_error(estimate: np.ndarray, truth: np.ndarray, fitness: str = "hardi") -> np.ndarray:
    """(V,) how far (V, K) series lie from the true ones, by one of `FITNESSES`."""
    if fitness not in _FITNESSES:
        raise InputError(f"the fitness is one of {', '.join(FITNESSES)}, not '{fitness}'")
    return _FITNESSES[fitness](estimate, truth)


def gtv_lambda(
    calibration: Calibration,
    *,
    order: int = 8,
    fitness: str = "hardi",
    average: str = "errors",
    trials: int = 10_000,
    seed: int = 0,
) -> list[LambdaCurve]:
    """For each shell, the lambda in (0, 0.5] that best recovers simulated voxels.

    With ``average="errors"`` it has the least mean error. With ``"lambdas"`` it is the mean of
    each trial's best lambda, as in Neuman (2014), section 3.2; nearly isotropic voxels, whose best
    lambda is the highest, dominate that mean in a real scan.
    """
    if average not in ("errors", "lambdas"):
        raise InputError(f"GTV averages 'errors' or 'lambdas', not '{average}'")
    simulated = calibration.draw(trials, np.random.default_rng(seed))
    curves = []
    for shell in calibration.table.shells:
        truth = true_series(simulated.tissue, shell.bvalue, order)
        values = simulated.noisy[:, shell.volumes]
        fits = (values @ tikhonov_matrix(shell.bvecs, order, weight) for weight in _LAMBDAS)
        errors = np.array([fitness_error(fit, truth, fitness) for fit in fits])
        mean = errors.mean(axis=1, dtype=float)
        chosen = _lowest(mean) if average == "errors" else _LAMBDAS[errors.argmin(axis=0)].mean()
        curves.append(LambdaCurve(float(chosen), _LAMBDAS.copy(), mean))
    return curves


def gtv_table(
    bvecs: np.ndarray,
    tissue: Tissue,
    *,
    bvalues: Sequence[float],
    snrs: Sequence[float],
    **options: Any,
) -> np.ndarray:
    """The (b-values, SNRs) lambdas for this tissue along (n, 3) directions.

    The noise is Rician, of S0 / SNR. The ``options`` are those of `gtv_lambda`.
    """
    tables = [GradientTable.from_shells({bvalue: bvecs}) for bvalue in bvalues]
    simulators = [[Calibration.from_tissue(t, tissue, snr=snr) for snr in snrs] for t in tables]
    return np.array([[gtv_lambda(s, **options)[0].chosen for s in row] for row in simulators])


def gcv_lambda(values: np.ndarray, bvecs: np.ndarray, *, order: int = 8) -> LambdaCurve:
    """The lambda of least generalised cross-validation error over (V, n) values of one shell."""
    residual, _, freedom = _trade_off(values, bvecs, order)
    errors = np.sqrt(len(bvecs) * residual) / freedom
    return LambdaCurve(_lowest(errors), _LAMBDAS.copy(), errors)


def lcurve_lambda(values: np.ndarray, bvecs: np.ndarray, *, order: int = 8) -> LambdaCurve:
    """The lambda at the corner of log roughness against log residual, over (V, n) values.

    An SH fit is well posed, so the curve has no sharp bend whose curvature would mark it. With both
    axes scaled from 0 to 1, the corner is the point nearest to the origin; ``errors`` is how far.
    """
    logarithms = np.log(_trade_off(values, bvecs, order)[:2])
    logarithms -= logarithms.min(axis=1, keepdims=True)
    distance = np.hypot(*logarithms / (logarithms.max(axis=1, keepdims=True) + 1e-12))
    return LambdaCurve(_lowest(distance), _LAMBDAS.copy(), distance)


def _trade_off(values: np.ndarray, bvecs: np.ndarray, order: int) -> np.ndarray:
    """Mean squared residual, mean roughness and residual degrees of freedom at each lambda.

    A fit that can pass through every value has no residual to judge by, so its order is lowered.
    """
    if len(bvecs) <= 6:
        raise InputError("the L-curve and GCV need more than six directions; use --lambda gtv")
    order = max(supported_order(bvecs, order, spare=min(_SPARE, len(bvecs) - 6)), 2)
    moments = values.T.astype(float) @ values / len(values)
    basis, penalty = sh_basis(bvecs, order), laplace_beltrami(order)
    rows = []
    for weight in _LAMBDAS:
        fit = np.linalg.solve(basis.T @ basis + weight * np.diag(penalty), basis.T)
        rest = np.eye(len(bvecs)) - basis @ fit
        roughness = penalty @ np.sum(fit @ moments * fit, axis=1)
        rows.append((np.sum(rest @ moments * rest), roughness, np.trace(rest)))
    return np.maximum(rows, 1e-30).T


def _lowest(errors: np.ndarray) -> float:
    """The lambda at the minimum, refined by a parabola through its neighbours."""
    best = int(np.argmin(errors))
    if best in (0, len(errors) - 1):
        return float(_LAMBDAS[best])
    before, at, after = errors[best - 1 : best + 2]
    shift = (before - after) / (2 * (before - 2 * at + after) + 1e-300)
    return float(_LAMBDAS[best] * (_LAMBDAS[1] / _LAMBDAS[0]) ** shift)
