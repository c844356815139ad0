import numpy as np
import pytest

from hardiflow.errors import InputError
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.signal.tensor import fit_tensor
from hardiflow.methods.simulation.multitensor import Tissue, multi_tensor_signal
from hardiflow.methods.sphere.directions import axis_angle, hemisphere, random_directions

TABLE = GradientTable.from_shells({1000: hemisphere(30)})


def test_maps_match_closed_forms():
    axes = random_directions((20, 1), np.random.default_rng(0))
    signal = 500 * multi_tensor_signal(Tissue(axes, np.ones((20, 1)), 1.7e-3, 0.2e-3), TABLE)
    fit = fit_tensor(signal, TABLE)
    assert np.allclose(fit.eigenvalues, [1.7e-3, 0.2e-3, 0.2e-3], atol=1e-8)
    assert axis_angle(fit.v1, axes[:, 0]).max() < 0.1
    assert np.allclose(fit.fa, 1.5 / np.sqrt(1.7**2 + 2 * 0.2**2), atol=1e-4)
    assert np.allclose(fit.ra, np.sqrt(1 + 2 * 0.5**2) / (np.sqrt(3) * 0.7), atol=1e-4)
    assert np.allclose(fit.vr, 1.7 * 0.2 * 0.2 / 0.7**3, atol=1e-4)


def test_empty_and_negative_voxels_give_finite_maps():
    signal = np.zeros((3, len(TABLE)), np.float32)
    signal[1], signal[2, 0] = -5, 100
    fit = fit_tensor(signal, TABLE)
    assert all(np.isfinite(getattr(fit, name)).all() for name in ("fa", "ra", "vr", "dec"))
    assert fit.md[:2] == pytest.approx(0, abs=1e-9)


def test_directions_in_one_plane_are_refused():
    angles = np.linspace(0, 3, 12)
    flat = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    with pytest.raises(InputError, match="plane"):
        fit_tensor(np.ones((1, 13)), GradientTable.from_shells({1000: flat}))
