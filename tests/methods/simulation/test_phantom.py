import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.sims.voxel import multi_tensor
from nibabel.affines import apply_affine
from scipy import stats
from scipy.spatial.transform import Rotation

from hardiflow.errors import InputError, UsageError
from hardiflow.methods.evaluation.connections import score_connections
from hardiflow.methods.gradients import GradientTable
from hardiflow.methods.simulation.phantom import build_phantom
from hardiflow.methods.simulation.phantom_geometry import Ball, Bundle, Geometry, spline_bundle
from hardiflow.methods.simulation.phantom_names import SHAPES
from hardiflow.methods.simulation.phantom_noise import add_image_noise
from hardiflow.methods.simulation.phantom_shapes import named_geometry
from hardiflow.methods.sphere.directions import axis_angle, hemisphere

TABLE = GradientTable.from_shells({1000: hemisphere(10), 3000: hemisphere(20)})


def voxel_at(phantom, point):
    return tuple(np.rint(apply_affine(np.linalg.inv(phantom.affine), point)).astype(int))


def test_volumes_are_those_of_a_cylinder_and_of_balls():
    tube = Bundle("tube", np.array([[-8, -6, -3], [8, 6, 3]]), 4)
    geometry = Geometry((tube,), (20, 22, 18), fluid=(Ball((0, -12, 5), 5, 0.5),))
    fibre, tissue, fluid = build_phantom(geometry, samples=4).fractions.sum(axis=(0, 1, 2)) * 8
    assert fibre == pytest.approx(np.pi * 16 * np.linalg.norm([16, 12, 6]), rel=0.01)
    assert fluid == pytest.approx(0.5 * 4 / 3 * np.pi * 125, rel=0.02)
    assert fibre + tissue + fluid == pytest.approx(4 / 3 * np.pi * 20 * 22 * 18, rel=0.003)


def test_a_crossing_has_the_signal_of_dipys_two_tensors():
    phantom = build_phantom(named_geometry("crossing", angle=60))
    centre = voxel_at(phantom, [0.5, 0.5, 0.5])
    expected, axes = multi_tensor(
        gradient_table(TABLE.bvals, bvecs=TABLE.bvecs),
        np.array([[1.7e-3, 0.2e-3, 0.2e-3]] * 2),
        angles=[(90, 0), (90, 60)],
        fractions=[50, 50],
        snr=None,
    )
    np.testing.assert_allclose(phantom.signal(TABLE)[centre], expected, atol=1e-5)
    np.testing.assert_allclose(np.sort(phantom.peaks[centre]), np.sort(axes.ravel() / 2), atol=1e-5)


def test_three_bundles_share_the_centre_and_touching_arcs_are_one_fibre():
    three, kissing = (build_phantom(named_geometry(name)) for name in ("crossing3", "kissing"))
    centre = voxel_at(three, [0.5, 0.5, 0.5])
    np.testing.assert_allclose(np.abs(three.peaks[centre].reshape(3, 3)).sum(0), 1 / 3, atol=1e-5)
    np.testing.assert_allclose(np.abs(kissing.peaks[centre]), [1, 0, 0, 0, 0, 0], atol=0.01)
    np.testing.assert_allclose(kissing.bundle_fractions[centre], 0.5, atol=1e-5)


def test_the_gap_cuts_the_whole_bundle():
    phantom = build_phantom(named_geometry("gap"))
    along = phantom.fractions[..., 0].sum(axis=(1, 2))
    assert not along[10:14].any()
    assert along[[5, 18]].min() > 15
    np.testing.assert_allclose(
        phantom.signal(TABLE)[12, 12, 12], 1.2 * np.exp(-0.7e-3 * TABLE.bvals), rtol=1e-5
    )


def test_an_oblique_mirrored_grid_keeps_the_world_directions():
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.4, -0.9, 0.3]).as_matrix() * (-2, 2, 3)
    affine[:3, 3] = -affine[:3, :3] @ (12, 12, 8)
    phantom = build_phantom(named_geometry("diagonal"), grid=((25, 25, 17), affine))
    assert axis_angle(phantom.peaks[phantom.fibre_mask], np.ones(3)).max() < 0.1
    assert phantom.fibre_mask[voxel_at(phantom, [9, 9, 9])]
    assert not phantom.fibre_mask[voxel_at(phantom, [-9, 9, 9])]


def test_the_spiral_follows_its_helix_for_a_full_turn():
    phantom = build_phantom(named_geometry("spiral"))
    for turn in np.linspace(-3, 3, 7):
        point = 32 * np.array([0.6 * np.cos(turn), 0.6 * np.sin(turn), 0.45 * turn / np.pi])
        tangent = np.array([-0.6 * np.sin(turn), 0.6 * np.cos(turn), 0.45 / np.pi])
        assert axis_angle(phantom.peaks[voxel_at(phantom, point)], tangent) < 4


@pytest.mark.parametrize("name", SHAPES)
def test_each_centre_line_joins_its_own_end_regions(name):
    phantom = build_phantom(named_geometry(name), voxel_size=2.5, samples=2)
    lines = [bundle.centre for bundle in phantom.geometry.bundles]
    score = score_connections(lines, phantom.ends, phantom.affine, phantom.connections)
    assert (score.valid, score.missing_bundles) == (1, ())


def test_bundles_that_branch_share_a_region():
    stem = [0, 0, -20]
    bundles = tuple(spline_bundle(str(x), [stem, [x, 0, 16]], 3) for x in (-12, 12))
    phantom = build_phantom(Geometry(bundles, (20, 20, 20)))
    assert phantom.connections == {"-12": (1, 2), "12": (1, 3)}


@pytest.mark.parametrize(
    ("mode", "slope"), [("incoming", (4, 1, 0)), ("outgoing", (0, 1, 0)), ("symmetric", (1, 1, 0))]
)
def test_a_spline_meets_the_sphere_squarely_and_takes_the_asked_tangent(mode, slope):
    bundle = spline_bundle("a", [[-20, 0, 0], [0, 5, 0], [0, 20, 0]], 2, tangents=mode)
    middle = np.linalg.norm(bundle.centre - [0, 5, 0], axis=1).argmin()
    np.testing.assert_allclose(bundle.centre[middle], [0, 5, 0], atol=0.06)
    assert (
        axis_angle(bundle.tangents[[0, middle, -1]], np.array([(1, 0, 0), slope, (0, 1, 0)])).max()
        < 1
    )


@pytest.mark.parametrize(
    ("model", "law"),
    [
        ("rician", stats.rice(2, scale=5)),
        ("smf", stats.rice(2, scale=5)),
        ("gaussian", stats.norm(10, 5)),
        ("chi", None),
        ("sos", None),
    ],
)
def test_noise_follows_its_law(model, law):
    clean = np.full((8, 8, 8, 10), 10.0)
    noisy = add_image_noise(clean, 5, model=model, coils=4, correlation=0).ravel()
    if law is None:
        noisy, law = (noisy / 5) ** 2, stats.ncx2(8, 4)
    assert stats.kstest(noisy, law.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: named_geometry("knot"), "choose from straight"),
        (lambda: named_geometry("spiral", angle=30), "no angle"),
        (lambda: named_geometry("straight", radius=15), "quarter of the size"),
        (lambda: build_phantom(named_geometry("gap"), voxel_size=0.01), "use larger ones"),
        (lambda: Bundle("a", np.ones((3, 3)), 1), "two different points"),
        (
            lambda: build_phantom(Geometry((Bundle("far", 50 + np.eye(3), 1),), (9, 9, 9))),
            "far: it lies outside",
        ),
    ],
)
def test_impossible_phantoms_are_refused(build, message):
    with pytest.raises((InputError, UsageError), match=message):
        build()
