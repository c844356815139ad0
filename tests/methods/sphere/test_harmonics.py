import numpy as np
import pytest
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_tournier

from hardiflow.errors import InputError
from hardiflow.methods.sphere import harmonics
from hardiflow.methods.sphere.directions import (
    axis_angle,
    hemisphere,
    icosahedral,
    random_directions,
)


@pytest.mark.parametrize("order", [0, 2, 8, 16])
def test_basis_is_dipys_tournier(order):
    directions = np.vstack([np.eye(3), random_directions(50, np.random.default_rng(0))])
    _, theta, phi = cart2sphere(*directions.T)
    expected, _, degrees = real_sh_tournier(order, theta, phi, legacy=False)
    assert np.allclose(harmonics.sh_basis(directions, order), expected, atol=1e-10)
    assert np.array_equal(harmonics.degrees(order), degrees)
    zonal = [degree * (degree + 1) // 2 for degree in range(0, order + 1, 2)]
    assert np.allclose(harmonics.zonal_basis(directions[:, 2], order), expected[:, zonal])


def test_gfa_is_std_over_rms():
    series = np.random.default_rng(1).normal(size=15)
    values = harmonics.sh_basis(hemisphere(5000), 4) @ series
    expected = values.std() / np.sqrt(np.mean(values**2))
    assert harmonics.gfa(series) == pytest.approx(expected, abs=1e-3)


def test_orders_and_lengths():
    assert [harmonics.highest_order(n) for n in (5, 6, 14, 15, 44, 45)] == [0, 2, 2, 4, 6, 8]
    with pytest.raises(InputError, match="21 coefficients"):
        harmonics.order_of(21)


@pytest.mark.parametrize("n", [12, 30, 64, 300])
def test_hemisphere_is_near_the_densest_packing(n):
    axes = hemisphere(n)
    closest = (axis_angle(axes[:, None], axes[None]) + 90 * np.eye(n)).min()
    assert closest > 0.75 * np.degrees(np.sqrt(4 * np.pi / (np.sqrt(3) * n)))


def test_icosahedral_counts():
    assert [len(icosahedral(level)) for level in range(3)] == [6, 21, 81]
