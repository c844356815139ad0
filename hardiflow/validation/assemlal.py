"""Assemlal, Tschumperlé and Brun (2008): the variational spherical polar Fourier fit."""

from typing import Any

import numpy as np

from hardiflow.methods.evaluation.orientation import psnr
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.orientation.spf import SpfBasis, typical_diffusivity
from hardiflow.methods.orientation.spf_fit import fit_spf_variational
from hardiflow.methods.simulation.noise import add_magnitude_noise
from hardiflow.methods.simulation.phantom import build_phantom
from hardiflow.methods.simulation.phantom_shapes import named_geometry
from hardiflow.methods.sphere.geodesic import geodesic_directions
from hardiflow.methods.sphere.harmonics import gfa
from hardiflow.validation.experiment import Comparison, Experiment, Plot, Result, Run

_SIGMAS = (0.02, 0.04, 0.06, 0.08, 0.1, 0.15, 0.2)
_PAPER_SIGMA = 0.1  # gives about the input PSNR of the paper's figures 2 and 3, 18.5 dB
_WEIGHTS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
_DEFAULT = _WEIGHTS.index(1)


class _Phantom:
    """Two bundles that cross in water, under the paper's medium-resolution protocol."""

    def __init__(self, run: Run) -> None:
        size = 56 if run.full else 28
        phantom = build_phantom(named_geometry("crossing", size=size, radius=size / 4))
        self.run, self.mask = run, phantom.mask
        self.table = GradientTable.from_shells(dict.fromkeys((1000, 3000), geodesic_directions(42)))
        signal = phantom.signal(self.table, isotropic=2.5e-3)[self.mask]
        self.clean = signal / signal[:, :1]
        fibres = self.clean[phantom.fibre_mask[self.mask]]
        self.basis = SpfBasis(typical_diffusivity(fibres, self.table), radial_order=2, order=4)

    def noisy(self, sigma: float) -> np.ndarray:
        return add_magnitude_noise(self.clean, sigma, self.run.rng())

    def fit(self, signal: np.ndarray, sigma: float, **options: Any) -> np.ndarray:
        options |= {"angular_damping": 0, "radial_damping": 0, "threads": self.run.threads}
        return fit_spf_variational(signal, self.table, self.basis, sigma, mask=self.mask, **options)

    def psnr(self, coefficients: np.ndarray) -> float:
        return psnr(np.clip(self.basis.predict(coefficients, self.table), 0, 1), self.clean)


def likelihood(run: Run) -> Result:
    """Figure 4a: the Rician against the Gaussian likelihood."""
    phantom = _Phantom(run)
    noisy = {sigma: phantom.noisy(sigma) for sigma in _SIGMAS}
    given = np.array([psnr(signal, phantom.clean) for signal in noisy.values()])
    curves = {
        name: [phantom.psnr(phantom.fit(noisy[s], s, likelihood=name.lower())) for s in _SIGMAS]
        for name in ("Rician", "Gaussian")
    }
    return Result(
        "assemlal-likelihood",
        "Assemlal, figure 4a: Rician against Gaussian likelihood",
        f"PSNR of the fitted signal in {len(phantom.clean):,} voxels of two bundles that cross in "
        "water; 42 directions at b=1000 and 3000, angular order 4, no damping and no spatial "
        "term. Our radial order 2 has the freedom of the paper's 1, as we fix the origin. The "
        "paper gives curves and no numbers.",
        [
            Comparison(
                f"SNR {1 / sigma:.0f} (input {before:.1f} dB)",
                "Rician above Gaussian",
                f"{rician:.1f} against {gaussian:.1f} dB",
                rician > gaussian,
            )
            for sigma, before, rician, gaussian in zip(
                _SIGMAS, given, *curves.values(), strict=True
            )
        ],
        [Plot("Likelihood", "PSNR of the input (dB)", "PSNR of the fit (dB)", given, curves)],
    )


def regularisation(run: Run) -> Result:
    """Figures 3 and 4b: the spatial term."""
    phantom, sigma = _Phantom(run), _PAPER_SIGMA
    noisy = phantom.noisy(sigma)
    plain = phantom.fit(noisy, sigma)
    curves = {
        name: [
            phantom.psnr(phantom.fit(noisy, sigma, regulariser=name, weight=w)) for w in _WEIGHTS
        ]
        for name in ("quadratic", "tv", "hypersurface")
    }
    without = phantom.psnr(plain)
    comparisons = [
        Comparison(
            f"PSNR with the {name} term, at its best weight",
            "a modest gain",
            f"{max(curve):.1f} against {without:.1f} dB ({curve[_DEFAULT]:.1f} at weight 1)",
            max(curve) > without,
        )
        for name, curve in curves.items()
    ]
    exact, gaussian, smooth = (
        gfa(phantom.basis.odf(fit))
        for fit in (
            phantom.fit(phantom.clean, sigma, likelihood="gaussian"),
            phantom.fit(noisy, sigma, likelihood="gaussian"),
            phantom.fit(noisy, sigma, regulariser="hypersurface"),
        )
    )
    before, after = (float(np.abs(values - exact).mean()) for values in (gaussian, smooth))
    comparisons.append(
        Comparison(
            "Mean error of GFA, variational against least squares",
            "lower",
            f"{after:.3f} against {before:.3f}",
            after < before,
        )
    )
    curves["none"] = [without] * len(_WEIGHTS)
    return Result(
        "assemlal-regularisation",
        "Assemlal, figures 3 and 4b: spatial regularisation",
        f"The same phantom with an input PSNR of {psnr(noisy, phantom.clean):.1f} dB (the paper's "
        "is 18.5), and the Rician likelihood. GFA is that of the ODF, "
        "against the noise-free fit's.",
        comparisons,
        [Plot("Spatial term", "weight", "PSNR of the fit (dB)", _WEIGHTS, curves, log_x=True)],
    )


EXPERIMENTS: tuple[Experiment, ...] = (likelihood, regularisation)
