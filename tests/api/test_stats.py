import json
import shutil

import nibabel as nib
import numpy as np
import pytest

import dwimaps
from dwimaps.regions.statistics import describe
from tests import synthetic

SHAPE, AFFINE = (6, 5, 4), np.diag([2.0, 2, 2, 1])
MD = np.random.default_rng(0).uniform(0.5, 2, SHAPE)
LABELS = np.indices(SHAPE)[0].astype(np.int16) // 2 * 7
STATISTICS = ("count", "mean", "sd", "median", "q1", "q3")


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    acquisition, folder = synthetic.shells({1000: 12}, 1), tmp_path_factory.mktemp("maps")
    signal = 100 * np.exp(-MD[..., None] * acquisition.bvals / 1000)
    scan = dwimaps.Scan(signal, acquisition, AFFINE)
    dwimaps.fit(scan, "dti", mask=np.ones(SHAPE), output=folder, report=False)
    return folder


def md_rows(*arguments, **options):
    return [row for row in dwimaps.stats(*arguments, **options) if row["map"] == "MD"]


def assert_describes(row, values):
    expected = [
        len(values),
        values.mean(),
        values.std(ddof=1),
        *np.percentile(values, [50, 25, 75]),
    ]
    assert [row[name] for name in STATISTICS] == pytest.approx(expected, rel=1e-4)


def test_each_region_has_the_statistics_that_numpy_gives(maps):
    rows = md_rows(maps, nib.Nifti1Image(LABELS, AFFINE))
    assert [row["label"] for row in rows] == [7, 14]
    for row in rows:
        assert_describes(row, MD[row["label"] == LABELS])


def test_one_value_or_none():
    one = describe(np.array([np.nan, 3, np.inf]))
    np.testing.assert_equal([one[name] for name in STATISTICS], [1, 3, np.nan, 3, 3, 3])
    np.testing.assert_equal(list(describe(np.zeros(0)).values()), [0] + [np.nan] * 5)


def test_even_weights_are_a_mask_whatever_their_size(maps, tmp_path):
    nib.save(nib.Nifti1Image(np.where(LABELS == 7, 0.3, np.nan), AFFINE), tmp_path / "wm.nii")
    (row,) = md_rows(maps, weights=tmp_path / "wm.nii")
    assert (row["label"], row["name"]) == (1, "wm")
    assert_describes(row, MD[LABELS == 7])


def test_uneven_weights_within_regions(maps):
    weights = np.random.default_rng(1).integers(1, 9, SHAPE)
    for row in md_rows(maps, LABELS, weights=weights):
        values, shares = MD[row["label"] == LABELS], weights[row["label"] == LABELS]
        assert row["mean"] == pytest.approx(np.average(values, weights=shares), rel=1e-4)
        assert row["sd"] ** 2 == pytest.approx(np.cov(values, aweights=shares), rel=1e-4)
    heavy = np.where(MD > 1.7, 1000, 1)
    assert md_rows(maps, weights=heavy)[0]["median"] == pytest.approx(
        np.median(np.repeat(MD.ravel(), heavy.ravel())), abs=0.02
    )


def test_freesurfers_labels_on_their_own_grid(maps, tmp_path, notices):
    fine = nib.affines.from_matvec(np.eye(3), [-0.4] * 3)
    doubled = LABELS.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    nib.save(nib.MGHImage(doubled, fine), tmp_path / "aseg.mgz")
    (tmp_path / "colours.txt").write_text("7 Left-Cerebellum 220 248 164 0\n")
    with pytest.raises(dwimaps.InputError, match="--resample"):
        dwimaps.stats(maps, tmp_path / "aseg.mgz")
    rows = md_rows(maps, tmp_path / "aseg.mgz", lut=tmp_path / "colours.txt", resample=True)
    assert [row["name"] for row in rows] == ["Left-Cerebellum", ""]
    assert_describes(rows[1], MD[LABELS == 14])
    assert "resampled" in notices[0]
    assert "colours.txt has no name for 1 of the 2 labels: 14." in notices[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--labels"),
        ({"weights": MD, "lut": "names.txt"}, "--labels"),
        ({"labels": MD}, "fractions.*--weights"),
        ({"labels": LABELS * 0}, "0 everywhere"),
        ({"labels": LABELS, "lut": "absent.txt"}, "does not exist"),
        ({"weights": MD - 1}, "negative"),
        ({"weights": MD * 0}, "0 everywhere"),
        ({"weights": MD, "resample": "no"}, "True or False"),
    ],
)
def test_refusals(maps, options, message):
    with pytest.raises(dwimaps.InputError, match=message):
        dwimaps.stats(maps, **options)


def test_an_image_of_intensities_is_not_taken_for_labels(tmp_path):
    acquisition, mask = synthetic.shells({1000: 12}, 1), np.zeros((50, 50, 30))
    mask[0, 0, 0] = 1
    signal = np.broadcast_to(np.exp(-acquisition.bvals / 1000), (*mask.shape, 13))
    dwimaps.fit(dwimaps.Scan(signal, acquisition), "dti", mask=mask, output=tmp_path, report=False)
    with pytest.raises(dwimaps.InputError, match="74,999 different values"):
        dwimaps.stats(tmp_path, np.arange(mask.size).reshape(mask.shape))


def test_a_map_leaves_out_the_voxels_of_its_void_status(maps, tmp_path):
    folder = shutil.copytree(maps / "dti", tmp_path / "dti")
    status = np.where(MD > 1.2, 64, 128).astype(np.uint8)
    status[LABELS == 14] = 64 + 128
    nib.save(nib.Nifti1Image(status, AFFINE), folder / "status.nii.gz")
    record = json.loads((folder / "fit.json").read_text("utf-8"))
    record["maps"]["MD"]["void_status"] = 64
    (folder / "fit.json").write_text(json.dumps(record), "utf-8")
    some, none = md_rows(folder, LABELS)
    assert_describes(some, MD[(LABELS == 7) & (MD <= 1.2)])
    assert none["count"] == 0
    assert {row["count"] for row in dwimaps.stats(folder, LABELS) if row["map"] != "MD"} == {40}
