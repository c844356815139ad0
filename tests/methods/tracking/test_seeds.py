import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine

from hardiflow.errors import InputError
from hardiflow.methods.tracking.seeds import grid_seeds, point_seeds, random_seeds
from tests.methods.tracking.fields import centred_affine

MASK = np.random.default_rng(0).random((4, 5, 6)) < 0.3
AFFINE = centred_affine(MASK.shape, sides=(-1, 2, 3), turn=(10, 20, 5))


def indices_of(points):
    return apply_affine(np.linalg.inv(AFFINE), points)


def test_random_seeds_fill_the_mask_evenly():
    indices = indices_of(random_seeds(MASK, AFFINE).points(slice(0, 40_000)))
    counts = np.zeros(MASK.shape)
    np.add.at(counts, tuple(np.rint(indices).astype(int).T), 1)
    np.testing.assert_allclose(counts, MASK * 40_000 / MASK.sum(), rtol=0.15)
    np.testing.assert_allclose((indices - np.rint(indices)).std(axis=0), 12**-0.5, rtol=0.02)


def test_random_seeds_depend_neither_on_blocks_nor_on_how_the_mask_is_stored():
    whole = random_seeds(MASK, AFFINE).points(slice(0, 100))
    turned = nib.Nifti1Image(MASK.astype("u1"), AFFINE).as_reoriented([[2, -1], [0, 1], [1, -1]])
    part = random_seeds(turned.get_fdata() > 0, turned.affine).points(slice(37, 100))
    np.testing.assert_allclose(part, whole[37:], atol=1e-9)


def test_a_grid_divides_every_voxel():
    seeds = grid_seeds(MASK, AFFINE, per_axis=3)
    indices = indices_of(seeds.points(slice(0, seeds.count)))
    assert len(np.unique(indices.round(6), axis=0)) == 27 * MASK.sum()
    assert MASK[tuple(np.rint(indices).astype(int).T)].all()
    assert set(np.round(3 * (indices - np.rint(indices)), 6).ravel()) == {-1, 0, 1}


def test_empty_or_malformed_seeds_are_refused():
    with pytest.raises(InputError, match="empty"):
        grid_seeds(np.zeros((2, 2, 2), bool), AFFINE)
    with pytest.raises(InputError, match="three finite numbers"):
        point_seeds([[1, 2]])
