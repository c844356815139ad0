import numpy as np
import pytest

from hardiflow.io.fsl import is_shelled, phase_encoding, slice_axis
from tests.fsl.scans import LAS, RAS, encoded, plan, write_series


@pytest.mark.parametrize(
    ("direction", "affine", "row"),
    [
        ("j-", LAS, (0, -1, 0, 0.05)),
        ("j-", RAS, (0, -1, 0, 0.05)),
        ("j", RAS, (0, 1, 0, 0.05)),
        ("i", LAS, (1, 0, 0, 0.05)),
        ("i", RAS, (-1, 0, 0, 0.05)),
    ],
)
def test_acqp_negates_x_when_the_determinant_is_positive(direction, affine, row):
    assert phase_encoding(encoded(direction)).acqp_row(affine) == row


def test_readout_time_follows_from_the_echo_spacing():
    sidecar = {"PhaseEncodingDirection": "j", "EffectiveEchoSpacing": 5e-4, "ReconMatrixPE": 101}
    assert phase_encoding(sidecar).readout == pytest.approx(0.05)


def test_slices_never_lie_along_the_phase_encoding():
    sidecars = {}, {"SliceEncodingDirection": "i-"}, encoded("k")
    assert list(map(slice_axis, sidecars)) == [2, 0, 1]


def test_shells_may_wobble_but_a_cartesian_grid_has_none():
    wobble = np.random.default_rng(0).uniform(-40, 40, 60)
    assert is_shelled(np.r_[0, 5, np.repeat([1000, 2000], 30) + wobble, 300, 300, 300])
    squares = np.sum(np.square(np.mgrid[-4:5, -4:5, 0:5]), axis=0).ravel()
    assert not is_shelled(250.0 * squares[squares <= 16])


def test_without_fsl_auto_is_builtin_and_fsl_is_refused(tmp_path, install_fsl):
    write_series(tmp_path, "dwi", encoded("j"))
    ((_, method, reason),) = plan(tmp_path)
    assert method == "builtin" and "not installed" in reason
    assert "not installed" in plan(tmp_path, "fsl")[0][0].problem
    install_fsl("bet", "eddy")
    assert "topup cannot be found" in plan(tmp_path)[0][2]


@pytest.mark.parametrize(
    ("sidecar", "cause", "runs_if_asked"),
    [
        ({}, "no PhaseEncodingDirection", False),
        ({"PhaseEncodingAxis": "j"}, "no PhaseEncodingDirection", True),
        ({"PhaseEncodingDirection": "j"}, "no TotalReadoutTime", True),
        (encoded("j", TotalReadoutTime=50), "TotalReadoutTime of 50", False),
        (encoded("k"), "third axis", False),
    ],
)
def test_auto_needs_the_metadata(tmp_path, install_fsl, sidecar, cause, runs_if_asked):
    install_fsl()
    write_series(tmp_path, "dwi", sidecar)
    ((_, method, reason),) = plan(tmp_path)
    assert method == "builtin" and cause in reason
    assert (plan(tmp_path, "fsl")[0][0].problem is None) == runs_if_asked


def test_runs_are_merged_only_if_they_belong_together(tmp_path, install_fsl):
    install_fsl()
    write_series(tmp_path, "dir-AP_run-1_dwi", encoded("j-"))
    write_series(tmp_path, "dir-AP_run-2_dwi", encoded("j-"))
    write_series(tmp_path, "dir-PA_run-1_dwi", encoded("j"))
    write_series(tmp_path, "dir-PA_run-2_dwi", encoded("j"), shape=(12, 10, 8))
    write_series(tmp_path, "acq-other_dwi", encoded("j"))
    assert {scan.name: len(scan.series) for scan, _, _ in plan(tmp_path)} == {
        "sub-01": 3,
        "sub-01_dir-PA_run-2": 1,
        "sub-01_acq-other": 1,
    }
    assert len(plan(tmp_path, "builtin")) == 5


def test_a_multipart_id_joins_series_of_any_name(tmp_path, install_fsl):
    install_fsl()
    for name, part in (("acq-a", "one"), ("acq-b", "one"), ("acq-c", "two")):
        write_series(tmp_path, f"{name}_dwi", encoded("j", MultipartID=part))
    assert sorted(len(scan.series) for scan, _, _ in plan(tmp_path)) == [1, 2]


@pytest.mark.parametrize(
    ("name", "of_scan", "of_map", "bvals"),
    [
        ("dir-PA_epi", {}, {"IntendedFor": "dwi/sub-01_dir-AP_dwi.nii"}, None),
        ("dir-PA_epi", {}, {"IntendedFor": ["bids::sub-01/dwi/sub-01_dir-AP_dwi.nii"]}, None),
        ("dir-PA_epi", {"B0FieldSource": "field"}, {"B0FieldIdentifier": "field"}, None),
        ("dir-PA_dwi", {}, {}, (0, 0)),
    ],
)
def test_field_maps_are_paired(tmp_path, install_fsl, name, of_scan, of_map, bvals):
    install_fsl()
    write_series(tmp_path, "dir-AP_dwi", encoded("j-", **of_scan))
    stem = write_series(tmp_path, name, encoded("j", **of_map), bvals=bvals)
    ((scan, method, _),) = plan(tmp_path)
    assert method == "fsl" and [f.image.name for f in scan.fieldmaps] == [f"{stem.name}.nii"]


def test_a_field_map_on_another_grid_is_named_and_left_out(tmp_path, install_fsl):
    install_fsl()
    write_series(tmp_path, "dwi", encoded("j-"))
    sidecar = encoded("j", IntendedFor="dwi/sub-01_dwi.nii")
    write_series(tmp_path, "dir-PA_epi", sidecar, bvals=None, shape=(12, 12, 8))
    ((scan, _, reason),) = plan(tmp_path)
    assert not scan.fieldmaps and "sub-01_dir-PA_epi.nii is not used" in reason


def test_a_preprocessed_scan_is_not_corrected_twice(tmp_path, install_fsl):
    install_fsl()
    folder = tmp_path / "100307" / "T1w" / "Diffusion"
    folder.mkdir(parents=True)
    stem = write_series(tmp_path / "source", "dwi", {})
    for ending, name in ((".nii", "data.nii"), (".bval", "bvals"), (".bvec", "bvecs")):
        stem.with_suffix(ending).rename(folder / name)
    assert [method for _, method, _ in plan(tmp_path, "auto", "100307")] == ["none"]
