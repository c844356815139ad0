"""The quick experiments reproduce what the manual says that they do."""

import csv

import numpy as np
import pytest

from hardiflow.cli.main import main
from hardiflow.methods.sphere.geodesic import geodesic_directions
from hardiflow.validation import assemlal, canales, gorczewski
from hardiflow.validation._mesh import mesh_peaks
from hardiflow.validation.experiment import Run


def verdicts(experiment):
    return {c.quantity: c.reproduced for c in experiment(Run()).comparisons}


def read_table(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_the_command_writes_descoteauxs_tables_beside_ours(tmp_path, capsys):
    assert main(["validate", str(tmp_path), "--paper", "descoteaux"]) == 0
    assert str(tmp_path / "results.md") in capsys.readouterr().out
    rows = {row["quantity"]: row for row in read_table(tmp_path / "descoteaux-gfa.tsv")}
    for b in (3000, 1000, 500):
        for snr in (35, 15):
            row = rows[f"b={b}, SNR {snr}"]
            theirs, ours = (np.array(row[c].split("/"), float) for c in ("published", "hardiflow"))
            np.testing.assert_allclose(ours[:3], theirs[:3], atol=0.011)
            assert row["reproduced"] == "yes"
    assert rows["b=1500 as printed, SNR 35, 1 fibre"]["reproduced"] == "no"
    points = read_table(tmp_path / "descoteaux-detection_curves.tsv")
    first = {p["curve"]: float(p["hardiflow"]) for p in points[:48] if p["x"] == points[0]["x"]}
    assert first["plain"] + 10 < first["DFT"] < first["Laplacian"]
    page = (tmp_path / "results.md").read_text(encoding="utf-8")
    assert "| 86.7 / 99.1 / 98.6 |" in page
    assert "(descoteaux-gfa.png)" in page
    assert (tmp_path / "descoteaux-gfa.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("options", [["--paper", "tuch"], ["--nprocs", "0"], [__file__]])
def test_bad_usage(options, capsys):
    assert main(["validate", *options]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1


@pytest.mark.parametrize("experiment", [*assemlal.EXPERIMENTS, *gorczewski.EXPERIMENTS])
def test_claims_that_hold(experiment):
    found = verdicts(experiment)
    assert found
    assert [quantity for quantity, reproduced in found.items() if not reproduced] == []


def test_rumba_resolves_smaller_angles_than_damped_richardson_lucy():
    found = verdicts(canales.crossing_angle)
    assert found["Rician: smallest angle"]
    assert found["noncentral chi: smallest angle"]


def test_total_variation_resolves_45_degrees():
    found = verdicts(canales.total_variation)
    assert found["45° phantom, RUMBA"]
    assert found["45° phantom, dRL"]


def test_mesh_peaks_are_the_highest_vertices_of_each_lobe():
    axes = geodesic_directions(81)
    across = np.abs(axes @ axes[3]).argmin()
    values = (axes @ axes[3]) ** 20 + 0.4 * (axes @ axes[across]) ** 20
    low, high = (mesh_peaks(values[None], axes, threshold=t, most=3)[0] for t in (0.3, 0.5))
    np.testing.assert_allclose(low, [axes[3], 0.4 * axes[across], [0, 0, 0]], atol=1e-6)
    assert high.any(axis=1).tolist() == [True, False, False]
