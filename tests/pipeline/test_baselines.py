"""What counts as a baseline, from the table to the maps."""

import json

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table

import dwimaps
import dwimaps.dipy
from dwimaps.core.arrays import spiral_directions
from dwimaps.core.gradients import BaselinesOnlyError
from dwimaps.dipy.workflow import FitFlow
from tests.io.samples import put, put_image, put_tables
from tests.preprocess.phantoms import rician

MD = 0.8


def table(low, high=1000):
    """Baselines with vectors, then one shell."""
    return np.r_[low, [high] * 20], np.vstack([spiral_directions(len(low)), spiral_directions(20)])


def samples(bvals, gain=1.0, shape=(6, 6, 3)):
    anatomy = np.random.default_rng(0).uniform(700, 1300, (*shape, 1))
    return rician(anatomy * gain * np.exp(-MD * bvals / 1000), 5).astype(np.float32)


def put_series(folder, stem, bvals, bvecs, gain=1.0):
    put_tables(folder, stem, bvals, bvecs)
    return put_image(folder / f"{stem}.nii", samples(bvals, gain))


@pytest.mark.parametrize(
    ("low", "high", "count"),
    [
        ([55, 65, 80], 1000, 3),
        ([45, 50, 70], 990, 3),
        ([55, 65, 80], 700, 0),
        ([100, 100], 1000, 0),
        ([0, 60], 1000, 1),
    ],
)
def test_the_lowest_group_with_vectors(low, high, count):
    acquisition = dwimaps.Acquisition(*table(low, high))
    assert acquisition.baselines.sum() == count
    assert acquisition.bvals[: len(low)].tolist() == low
    assert any("for baselines" in text for text in acquisition.notices) == (count == 3)


@pytest.mark.parametrize("first", [[55, 60, 65], [0, 0, 0]])
def test_such_baselines_level_the_gain_and_keep_their_b(tmp_path, first):
    images = [
        put_series(tmp_path, "a", *table(first)),
        put_series(tmp_path, "b", *table([60, 70, 80], 1400), gain=1.25),
    ]
    result = dwimaps.fit(images, "dti")
    assert np.median(result["MD"]) == pytest.approx(MD, rel=0.01)
    assert np.median(result["S0"]) == pytest.approx(np.median(samples(np.zeros(1))), rel=0.01)


def test_such_baselines_alone_are_no_scan(tmp_path):
    with pytest.raises(BaselinesOnlyError, match="55 to 65, so"):
        dwimaps.load(put_series(tmp_path, "a", np.array([55, 60, 65]), spiral_directions(3)))


def test_baseline_b_reaches_files_arrays_protocols_and_dipy(tmp_path):
    bvals, bvecs = table([120, 150])
    acquisition, gtab = dwimaps.Acquisition(bvals, bvecs), gradient_table(bvals, bvecs=bvecs)
    image = put_series(tmp_path, "a", bvals, np.where(bvals[:, None] == 150, np.nan, bvecs))
    for scan in (image, dwimaps.Scan(samples(bvals), acquisition)):
        result = dwimaps.fit(scan, "dti", baseline_b=150)
        assert sum(result.metadata["inputs"]["acquisition"]["baselines"]) == 2
        assert result.metadata["options"]["baseline_b"] == 150
        with pytest.raises(dwimaps.InputError, match="--baseline-b"):
            dwimaps.fit(scan, "dti", baseline_b=1000)
    assert np.median(result["MD"]) == pytest.approx(MD, rel=0.01)
    assert dwimaps.check(acquisition, "dti", snr=30, baseline_b=150)["baselines"] == 2
    with pytest.raises(dwimaps.InputError, match="too few shells"):
        dwimaps.dipy.Model(gtab, "cumulant", baseline_b=150)


def with_noise_scans(before, after, high=1000, sigma=30):
    """One true baseline and a shell between noise scans, and which volumes those are."""
    bvals = np.r_[[0] * before, 0, [high] * 20, [0] * after]
    bvecs = np.zeros((len(bvals), 3))
    bvecs[bvals > 0] = spiral_directions(20)
    empty = np.repeat([True, False, True], [before, 21, after])
    return bvals, bvecs, rician(samples(bvals) * ~empty, sigma, seed=1), empty


@pytest.mark.parametrize(("before", "after", "high"), [(0, 1, 1000), (3, 2, 1000), (0, 4, 3500)])
@pytest.mark.parametrize("options", [{}, {"smooth": 2, "mask": "auto"}])
def test_noise_scans_are_left_out_however_many(before, after, high, options):
    bvals, bvecs, data, empty = with_noise_scans(before, after, high)
    scan = dwimaps.Scan(data, dwimaps.Acquisition(bvals, bvecs), np.eye(4))
    result = dwimaps.fit(scan, "dti", **options)
    excluded = dwimaps.fit(scan, "dti", exclude=np.flatnonzero(empty), **options)
    np.testing.assert_array_equal(result["MD"], excluded["MD"])
    listed = ", ".join(map(str, np.flatnonzero(empty)))
    assert any(f" {listed} (counting" in text and "noise scan" in text for text in result.notices)


def test_noise_scans_are_found_by_every_front(tmp_path):
    bvals, bvecs, data, _ = with_noise_scans(0, 2)
    put_tables(tmp_path, "dwi", bvals, bvecs)
    image = put_image(tmp_path / "dwi.nii", data)
    assert dwimaps.check(image, "dti")["volumes_left_out"] == [21, 22]
    assert dwimaps.compare(image, "tensor", starts=0)[0]["S0"] > 950
    assert dwimaps.roi(image, fa_min=0).all()
    tables = (str(tmp_path / f"dwi.{ending}") for ending in ("bval", "bvec"))
    FitFlow().run(str(image), *tables, "none", out_dir=str(tmp_path / "flow"))
    maps = nib.load(tmp_path / "flow/dti/MD.nii.gz").get_fdata()
    assert np.median(maps) == pytest.approx(MD / 1000, rel=0.03)
    with pytest.raises(dwimaps.InputError, match="--exclude 21-22"):
        dwimaps.dipy.Model(gradient_table(bvals, bvecs=bvecs), "dti").fit(data)


def test_dim_baselines_are_no_noise_scans(tmp_path):
    bvals, bvecs = np.tile(table([0, 0])[0], 2), np.tile(table([0, 0])[1], (2, 1))
    images = [
        put_series(tmp_path, "step", bvals, bvecs, np.repeat([1, 0.1], 22)),
        put_series(tmp_path, "b0", np.zeros(2), np.zeros((2, 3)), gain=0.05),
    ]
    assert dwimaps.check(images, "dti", mask="none")["volumes_left_out"] == []


@pytest.mark.parametrize(
    ("b", "gain", "sidecar", "outcome"),
    [
        ([0, 0], 1.2, {}, "as bright"),
        ([0], 0.9, {}, "as bright"),
        ([0, 0], 3, {"SeriesDescription": "DTI_b0_PA"}, "its sidecar"),
        ([0, 0], 3, {"SeriesDescription": "DTI_b1000_PA"}, "neither its brightness"),
        ([1000, 1000], 1, {}, "neither its brightness"),
        ([0, 1000], 1, {"SeriesDescription": "b0"}, "differ in brightness"),
    ],
)
def test_a_series_without_tables_joins_if_it_holds_baselines(tmp_path, b, gain, sidecar, outcome):
    weighted = put_series(tmp_path, "dwi", *table([0]))
    bare = put_image(tmp_path / "bare.nii", samples(np.array(b), gain).squeeze())
    put(tmp_path / "bare.json", json.dumps(sidecar))
    for tables in ({}, {"bval": tmp_path / "dwi.bval", "bvec": tmp_path / "dwi.bvec"}):
        if "brightness" in outcome:
            with pytest.raises(dwimaps.InputError, match=rf"bare\.nii.*{outcome}.*--bval"):
                dwimaps.load([bare, weighted], **tables)
            continue
        scan = dwimaps.load([bare, weighted], **tables)
        assert scan.acquisition.baselines.sum() == len(b) + 1
        assert any(outcome in text for text in scan.notices)
        assert np.median(dwimaps.fit(scan, "dti")["MD"]) == pytest.approx(MD, rel=0.01)
