"""Canales-Rodríguez et al. (2015): RUMBA-SD against damped Richardson-Lucy, and total variation."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Literal

import numpy as np

from hardiflow.methods.evaluation.orientation import score_peaks
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.orientation.dictionary import Dictionary, tensor_dictionary
from hardiflow.methods.orientation.richardson_lucy import TotalVariation, damped_lucy, rumba
from hardiflow.methods.simulation.coils import add_coil_noise, coil_sensitivities
from hardiflow.methods.simulation.multitensor import Tissue, multi_tensor_signal
from hardiflow.methods.simulation.phantom import build_phantom
from hardiflow.methods.simulation.phantom_shapes import named_geometry
from hardiflow.methods.simulation.tissue import randomly_rotated
from hardiflow.methods.sphere.directions import hemisphere
from hardiflow.validation._mesh import mesh_peaks
from hardiflow.validation.experiment import Comparison, Experiment, Plot, Result, Run

_SNR, _COILS, _AXIAL, _RADIAL = 15, 8, 1.7e-3, 0.3e-3
_NOISES: dict[str, Literal["smf", "sos"]] = {"Rician": "smf", "noncentral chi": "sos"}
_METHODS = ("RUMBA", "dRL")
_LONGER = "RUMBA+TV, 600 iterations"
_SETUP = (
    "70 directions, b=3000, SNR 15, 8 coils with a correlation of 0.05, 200 iterations, the true "
    "diffusivities in the dictionary; peaks are mesh maxima above 0.1 of the highest. A crossing "
    "is resolved if its two highest peaks lie within 20° of one fibre each."
)


def crossing_angle(run: Run) -> Result:
    """Figure 1: the smallest angle that each method resolves."""
    n, angles = (500, np.arange(25, 91, 2.5)) if run.full else (80, np.linspace(30, 70, 9))
    comparisons, plots = [], []
    for (noise, combination), published in zip(_NOISES.items(), (5, 10), strict=True):
        cases = [_two_fibres(float(angle), 0.5, n, run.rng()) for angle in angles]
        resolved, errors = _sweep(cases, combination, run)
        ours, theirs = (_first_resolved(angles, resolved[method]) for method in _METHODS)
        gain, angles_found = theirs - ours, f"{ours:.1f}° against {theirs:.1f}°"
        comparisons += [
            Comparison(f"{noise}: smallest angle", "RUMBA below dRL", angles_found, gain > 1),
            Comparison.within(
                f"{noise}: the gain, degrees", published, gain, published / 2, digits=1
            ),
        ]
        plots += [
            Plot(f"{noise} noise", "crossing angle (°)", "resolved (%)", angles, resolved),
            Plot(f"{noise} noise", "crossing angle (°)", "angular error (°)", angles, errors),
        ]
    return Result(
        "canales-angle",
        "Canales-Rodríguez, figure 1: the smallest crossing angle",
        f"{n} randomly turned voxels at each angle; {_SETUP} The angle given is that at which "
        "half are resolved. The gain is reproduced within half of its published size.",
        comparisons,
        plots,
    )


def minor_fibre(run: Run) -> Result:
    """Figure 2: finding the smaller of two fibres."""
    n, shares = (500, np.linspace(0.1, 0.5, 17)) if run.full else (80, np.linspace(0.1, 0.5, 5))
    comparisons, plots = [], []
    for noise, combination in _NOISES.items():
        cases = [_two_fibres(70, share, n, run.rng()) for share in shares]
        resolved, _ = _sweep(cases, combination, run)
        ours, theirs = (float(resolved[method].mean()) for method in _METHODS)
        found = f"{ours:.0f}% against {theirs:.0f}%"
        comparisons.append(
            Comparison(f"{noise}: found", "RUMBA above dRL", found, ours > theirs + 2)
        )
        plots.append(Plot(f"{noise} noise", "minor fraction", "resolved (%)", shares, resolved))
    return Result(
        "canales-fraction",
        "Canales-Rodríguez, figure 2: a minor fibre at 70°",
        f"Share resolved over minor fractions of 0.1 to 0.5, with {n} voxels at each; otherwise "
        "as for figure 1. Reproduced means a lead of over 2 points.",
        comparisons,
        plots,
    )


def total_variation(run: Run) -> Result:
    """Figures 3 to 5: two bundles that cross, with and without total variation."""
    angles, size = ([25, 30, 33, 36, 40, 45, 50, 60], 56) if run.full else ([33, 45], 32)
    curves: dict[str, list[float]] = {}
    for angle in angles:
        phantom = build_phantom(named_geometry("crossing", size=size, radius=size / 4, angle=angle))
        mask = phantom.fractions[..., 0] > 0.99
        crossing = phantom.bundle_fractions[mask].min(axis=1) > 0.45
        clean = phantom.signal(_dictionary().table, axial=_AXIAL, radial=_RADIAL)[mask]
        gains = coil_sensitivities(mask.shape, _COILS)[mask]
        noisy = add_coil_noise(clean, 1 / _SNR, run.rng(), sensitivities=gains, combination="smf")
        axes = [bundle.tangents[0] for bundle in phantom.geometry.bundles]
        truth = Tissue(np.tile(axes, (crossing.sum(), 1, 1)), np.full((crossing.sum(), 2), 0.5))
        for method in _METHODS:
            for suffix, tv in (("", None), ("+TV", TotalVariation(mask))):
                peaks = _peaks(method, noisy, 1, tv, run)[crossing]
                curves.setdefault(method + suffix, []).append(_resolved(peaks, truth))
        longer = _peaks("RUMBA", noisy, 1, TotalVariation(mask), run, iterations=600)[crossing]
        curves.setdefault(_LONGER, []).append(_resolved(longer, truth))
    comparisons = []
    for angle, method, claim in (
        (45, "RUMBA", "resolved with TV"),
        (45, "dRL", "better with TV"),
        (33, "RUMBA", "resolved with TV"),
        (33, "dRL", None),
    ):
        without, regularised = (curves[method + end][angles.index(angle)] for end in ("", "+TV"))
        holds = regularised >= 50 if method == "RUMBA" else regularised > without
        comparisons.append(
            Comparison(
                f"{angle}° phantom, {method}",
                claim or "no figure",
                f"{regularised:.0f}% with TV, {without:.0f}% without",
                holds if claim else None,
            )
        )
    eventually = f"{curves[_LONGER][angles.index(33)]:.0f}% with TV"
    comparisons.append(Comparison("33° phantom, RUMBA, 600 iterations", "no figure", eventually))
    return Result(
        "canales-tv",
        "Canales-Rodríguez, figures 3 to 5: total variation",
        f"Share of the crossing's voxels that are resolved, in two bundles {size // 4} voxels wide "
        "under Rician noise; otherwise as for figure 1. The paper shows pictures, and we take "
        "a phantom as resolved if half of those voxels are.",
        comparisons,
        [Plot("Two bundles, Rician noise", "crossing angle (°)", "resolved (%)", angles, curves)],
    )


@cache
def _dictionary() -> Dictionary:
    table = GradientTable.from_shells({3000: hemisphere(70)})
    return tensor_dictionary(table, axial=_AXIAL, radial=_RADIAL, gm=0.1e-3, csf=2.5e-3)


def _two_fibres(angle: float, share: float, n: int, rng: np.random.Generator) -> Tissue:
    axes = [[1, 0, 0], [np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0]]
    fractions = np.tile([1 - share, share], (n, 1))
    return randomly_rotated(Tissue(np.tile(axes, (n, 1, 1)), fractions, _AXIAL, _RADIAL), rng)


def _sweep(
    cases: Sequence[Tissue], combination: Literal["smf", "sos"], run: Run
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each method's percent resolved and angular error in each case."""
    clean = np.stack([multi_tensor_signal(case, _dictionary().table) for case in cases])
    gains = coil_sensitivities(clean.shape[:2], _COILS)
    rng = run.rng().spawn(1)[0]  # apart from the stream that turned the voxels
    noisy = add_coil_noise(clean, 1 / _SNR, rng, sensitivities=gains, combination=combination)
    coils, resolved, errors = _COILS if combination == "sos" else 1, {}, {}
    for method in _METHODS:
        peaks = np.split(_peaks(method, np.concatenate(noisy), coils, None, run), len(cases))
        pairs = list(zip(peaks, cases, strict=True))
        resolved[method] = np.array([_resolved(*pair) for pair in pairs])
        errors[method] = np.array(
            [score_peaks(p, case.directions, case.fractions).angular_error for p, case in pairs]
        )
    return resolved, errors


def _peaks(
    method: str,
    signal: np.ndarray,
    coils: int,
    tv: TotalVariation | None,
    run: Run,
    iterations: int = 200,
) -> np.ndarray:
    solve = partial(rumba, coils=coils) if method == "RUMBA" else damped_lucy
    fit = solve(signal, _dictionary(), iterations=iterations, tv=tv, threads=run.threads)
    return mesh_peaks(fit.fibres, fit.dictionary.axes, threshold=0.1, most=4)


def _resolved(peaks: np.ndarray, truth: Tissue) -> float:
    return 100 * score_peaks(peaks[:, :2], truth.directions, truth.fractions).success_rate


def _first_resolved(x: np.ndarray, percent: np.ndarray) -> float:
    """Where the curve last rises through 50%; NaN if it ends below that."""
    if percent[-1] < 50:
        return np.nan
    last = np.flatnonzero(np.r_[True, percent[1:] < 50])[-1]
    return float(np.interp(50, percent[last : last + 2], x[last : last + 2]))


EXPERIMENTS: tuple[Experiment, ...] = (crossing_angle, minor_fibre, total_variation)
