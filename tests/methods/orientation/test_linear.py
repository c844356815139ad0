import numpy as np
import pytest
from dipy.reconst.csdeconv import forward_sdt_deconv_mat

from hardiflow.errors import InputError
from hardiflow.methods.orientation.linear import LOW_PASS, cosine_lobe, sd, sdt
from hardiflow.methods.orientation.response import tensor_response
from hardiflow.methods.simulation.multitensor import Tissue
from hardiflow.methods.simulation.series import true_series
from hardiflow.methods.sphere.directions import hemisphere
from hardiflow.methods.sphere.harmonics import degrees, sh_basis

AXIS = np.array([1, 2, 2]) / 3
FIBRE = true_series(Tissue(AXIS[None, None], np.ones((1, 1))), 3000, 8)
RESPONSE = tensor_response([3000])


def test_sd_turns_the_response_into_a_delta():
    np.testing.assert_allclose(sd(FIBRE, RESPONSE)[0], sh_basis(AXIS, 8), atol=1e-4)


@pytest.mark.parametrize(
    ("low_pass", "weights"), [(LOW_PASS, [1, 1, 1, 0.8, 0.1]), ([1, 0.5], [1, 0.5, 0, 0, 0])]
)
def test_the_low_pass_weighs_each_degree(low_pass, weights):
    expected = sh_basis(AXIS, 8) * np.array(weights)[degrees(8) // 2]
    np.testing.assert_allclose(sd(FIBRE, RESPONSE, low_pass=low_pass)[0], expected, atol=1e-4)


@pytest.mark.parametrize("power", [2, 6, 8])
def test_cosine_turns_the_response_into_that_power(power):
    axes = hemisphere(100)
    lobe = sh_basis(axes, 8) @ cosine_lobe(FIBRE, RESPONSE, power=power)[0]
    np.testing.assert_allclose(lobe, (power + 1) / (4 * np.pi) * (axes @ AXIS) ** power, atol=1e-4)


@pytest.mark.parametrize("ratio", [0.05, 0.2, 0.6])
def test_the_transform_matches_dipy(ratio):
    series = FIBRE + 0.01 * np.random.default_rng(0).standard_normal((5, 45))
    kernel, funk_radon = forward_sdt_deconv_mat(ratio, degrees(8))
    theirs = np.linalg.solve(kernel, funk_radon @ series.T).T
    theirs /= theirs[:, :1] * np.sqrt(4 * np.pi)
    np.testing.assert_allclose(sdt(series, ratio=ratio), theirs, rtol=1e-5)


def test_the_transform_of_an_empty_voxel_is_empty():
    assert not sdt(np.zeros((1, 45)), ratio=0.2).any()


def test_impossible_kernels_are_refused():
    with pytest.raises(InputError, match=r"not 1\.5"):
        sdt(FIBRE, ratio=1.5)
    with pytest.raises(InputError, match="positive"):
        cosine_lobe(FIBRE, RESPONSE, power=0)
