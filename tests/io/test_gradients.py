import numpy as np
import pytest

from hardiflow.errors import InputError
from hardiflow.io.gradients import load_bval_bvec


def test_a_table_for_a_notebook_is_in_the_world_frame(tmp_path):
    bval, bvec = tmp_path / "dwi.bval", tmp_path / "dwi.bvec"
    bval.write_text("5 1000 1000")
    bvec.write_text("0 0.6 0\n0 0.8 0\n0 0 1")
    table = load_bval_bvec(bval, bvec, np.eye(4))
    assert table.bvals.tolist() == [0, 1000, 1000]
    np.testing.assert_allclose(table.bvecs[1:], [[-0.6, 0.8, 0], [0, 0, 1]], atol=1e-9)
    bval.write_text("0 1000")
    with pytest.raises(InputError, match="2 b-values and 3 vectors"):
        load_bval_bvec(bval, bvec, np.eye(4))
