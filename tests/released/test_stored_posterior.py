"""What release 0.2.0 stored opens whole. `store_posterior.py` wrote the examples."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dwimaps
from tests.released.store import FIBRE
from tests.released.store_posterior import OPTIONS, SCAN, F
from tests.released.test_stored import image, table

STORED = Path(__file__).with_name("stored-0.2.0")
CALIBRATED = OPTIONS | {"calibration": STORED / "axons.json"}


@pytest.mark.parametrize("model", ["axons", "dti"])
def test_every_map_opens_and_can_be_saved_again(model, tmp_path):
    folder = STORED / "maps" / model
    result = dwimaps.load_result(folder)
    record = json.loads((folder / "fit.json").read_text(encoding="utf-8"))
    assert list(result) == list(record["maps"])
    assert result.notices == tuple(record["notices"])
    result.save(tmp_path)
    assert model in (tmp_path / "report.html").read_text(encoding="utf-8")
    for name in result:
        again = image(tmp_path / model / f"{name}.nii.gz")
        assert_array_equal(again, image(folder / f"{name}.nii.gz"))


def test_a_result_in_fsls_frame_predicts_in_the_worlds():
    across = np.cross(FIBRE, [0, 0, 1])
    probe = dwimaps.Acquisition([0, 1000, 1000], [FIBRE, FIBRE, across / np.linalg.norm(across)])
    predicted = dwimaps.load_result(STORED / "maps/dti").predict(probe).reshape(-1, 3)
    assert_allclose(predicted[:, 1] / predicted[:, 0], np.exp(-2), atol=0.03)


def test_axons_predicts_its_shells_and_counts_every_voxel():
    result, scan = dwimaps.load_result(STORED / "maps/axons"), dwimaps.load(STORED / SCAN)
    assert_allclose(result["f"].ravel(), F, atol=0.12)
    for shell in scan.acquisition.shells:
        means = [x[..., shell.volumes].mean() for x in (result.predict(), scan.data)]
        assert means[0] == pytest.approx(means[1], abs=3)
    rows = dwimaps.stats(STORED / "maps/axons", np.ones((8, 1, 1)))
    assert {row["count"] for row in rows} == {8}


def test_a_calibration_of_format_2_gives_the_maps_that_it_gave():
    stored = dwimaps.load_result(STORED / "maps/axons")
    result = dwimaps.fit(STORED / SCAN, "axons", **CALIBRATED)
    assert list(result) == list(stored)
    for name in stored:
        assert_allclose(result[name], stored[name], rtol=2e-4, atol=2e-5, err_msg=name)
    for name in ("f", "R", "WXR"):
        assert result.metadata["maps"][name] == stored.metadata["maps"][name]


def test_a_calibration_of_format_2_takes_the_scans_that_it_took():
    scan = dwimaps.load(STORED / SCAN)
    own, random = scan.acquisition, np.random.default_rng(0)
    moved = own.bvecs + np.radians(5) * random.standard_normal(own.bvecs.shape)
    moved /= np.linalg.norm(moved, axis=1, keepdims=True)
    bvals = own.bvals * random.uniform(0.972, 1.028, len(own))
    other = dwimaps.Acquisition(bvals, moved[:, ::-1], small_delta=8.07, big_delta=19.85)
    result = dwimaps.fit(dwimaps.Scan(scan.data, other), "axons", **CALIBRATED)
    assert_allclose(result["f"].ravel(), F, atol=0.15)


def test_a_bids_derivative_is_gathered(tmp_path):
    stored = shutil.copytree(STORED, tmp_path / "stored")
    outcomes = dwimaps.run_bids(stored / "study", stored / "derivative", "group")
    assert [(row["status"], row["models"]) for row in outcomes] == [("gathered", ["axons"])]
    rows = {row["map"]: row for row in table(stored / "derivative/group.tsv")}
    radius = image(STORED / "maps/axons/R.nii.gz")
    assert float(rows["R"]["mean"]) == pytest.approx(radius.mean(), rel=1e-5)


@pytest.mark.parametrize("floor", [0, 100])
def test_a_calibration_of_format_2_cannot_be_told_another_floor(floor):
    with pytest.raises(dwimaps.InputError, match=r"format 2.*Leave out --noise-floor"):
        dwimaps.fit(STORED / SCAN, "axons", **CALIBRATED, noise_floor=floor)
