"""Which scans are fitted, and with which files."""

import os
import shutil
import sys

import nibabel as nib
import numpy as np
import pytest

import dwimaps
from tests.bids.studies import (
    BVAL,
    BVEC,
    DWI,
    add_scan,
    add_tables,
    read_json,
    statuses,
    values,
    write_json,
)


def test_sessions_runs_and_inherited_tables(root, out, run):
    names = ["sub-01_ses-a_run-01", "sub-01_ses-a_run-02", "sub-01_ses-b_acq-x", "sub-02"]
    for name in names:
        add_scan(root, name, tables=False)
    add_tables(root / "dwi")
    tables = {"sub-01/ses-a/dwi/sub-01_ses-a_run-02_dwi": 2, "acq-x_dwi": 4, "acq-y_dwi": 8}
    for stem, factor in tables.items():
        np.savetxt(root / f"{stem}.bval", factor * np.loadtxt(BVAL))
    assert statuses(run(mask="none")) == dict.fromkeys(names, "fitted")
    expected = dwimaps.fit(DWI, "dti")["MD"]
    for name, factor in zip(names, (1, 2, 4, 1), strict=True):
        (path,) = out.rglob(f"{name}_model-dti_param-md_dwimap.nii.gz")
        np.testing.assert_allclose(factor * values(path), expected, 1e-4)
    assert len(list((out / "sub-01" / "ses-b" / "dwi").glob("*_param-fa_*"))) == 2


def test_sidecars_merge_from_the_top_down(root, out, run, image):
    write_json(root / "dwi.json", SmallDelta=0.01, BigDelta=0.05)
    write_json(root / "acq-other_dwi.json", SmallDelta=0.02)
    write_json(root / "sub-01" / "sub-01_dwi.json", BigDelta=0.04)
    write_json(image.with_name("sub-01_dwi.json"), BigDelta=0.03, StationName="private")
    run()
    record = read_json(out / "sub-01" / "dwi" / "sub-01_model-dti_fit.json")
    acquisition = record["inputs"]["acquisition"]
    assert (acquisition["small_delta"][1], acquisition["big_delta"][1]) == (10, 30)
    assert "private" not in str(record)


def test_tables_that_apply_equally_are_refused(root, run):
    add_scan(root, "sub-01_acq-a_run-1", tables=False)
    add_tables(root / "acq-a_dwi")
    add_tables(root / "run-1_dwi")
    assert "both apply" in run()[0]["error"]


def test_qsiprep_output_uses_each_scans_own_mask(root, out, run):
    makers = [{"Name": "qsiprep"}]
    write_json(root / "dataset_description.json", DatasetType="derivative", GeneratedBy=makers)
    add_scan(root, "sub-01_ses-1")
    for depth, space in enumerate(("ACPC", "T1w"), 2):
        image = add_scan(root, f"sub-01_ses-1_space-{space}_desc-preproc")
        mask = np.zeros(nib.load(DWI).shape[:3], np.uint8)
        mask[:depth] = 1
        name = f"sub-01_ses-1_space-{space}_desc-brain_mask.nii.gz"
        nib.save(nib.Nifti1Image(mask, nib.load(DWI).affine), image.with_name(name))
    image.with_name("sub-01_ses-1_space-T1w_dwiref.nii.gz").touch()
    assert list(statuses(run())) == ["sub-01_ses-1_space-ACPC", "sub-01_ses-1_space-T1w"]
    for depth, space in enumerate(("ACPC", "T1w"), 2):
        (path,) = out.rglob(f"sub-01_ses-1_space-{space}_model-dti_param-mask_dwimap.nii.gz")
        assert values(path).sum() == depth * 100
    run(mask="none", force=True)
    assert values(path).all()


def test_only_magnitude_scans_of_the_dataset_itself_count(root, run):
    add_scan(root, "sub-01_part-mag")
    image = add_scan(root, "sub-01_part-phase")
    add_scan(root / "derivatives" / "other", "sub-01_desc-preproc")
    add_scan(root / "sourcedata", "sub-03")
    image.with_name("._sub-01_dwi.nii.gz").touch()
    (root / "sub-02" / "anat").mkdir(parents=True)
    assert statuses(run()) == {"sub-01_part-mag": "fitted"}
    asked = statuses(run(participant_label=["01", "02"]))
    assert asked == {"sub-01_part-mag": "skipped", "sub-02": "failed"}


def test_participants_are_chosen_by_whole_labels(root, run):
    for name in ("sub-1", "sub-10", "sub-2"):
        add_scan(root, name)
    assert list(statuses(run(participant_label="1"))) == ["sub-1"]
    assert list(statuses(run(participant_label=["sub-2", "10"]))) == ["sub-10", "sub-2"]


def test_scans_keep_apart_by_their_description_and_never_share_names(root, out, run):
    add_scan(root, "sub-01_desc-eddy")
    add_scan(root, "sub-01")
    twice = add_scan(root, "sub-02")
    nib.save(nib.load(twice), twice.with_suffix(""))
    outcomes = run()
    assert [x["status"] for x in outcomes] == ["fitted", "fitted", "failed", "failed"]
    assert "same names" in outcomes[-1]["error"]
    assert (out / "sub-01/dwi/sub-01_model-dti_param-fa_desc-eddy_dwimap.nii.gz").exists()


@pytest.mark.parametrize("ending", ["nii.gz", "json", "bval", "bvec"])
def test_a_broken_file_fails_only_its_scan(root, out, run, image, ending):
    add_scan(root, "sub-02")
    broken = image.with_name(f"sub-01_dwi.{ending}")
    broken.write_bytes(image.read_bytes()[:2000])
    first, second = run()
    assert (first["status"], second["status"]) == ("failed", "fitted")
    assert broken.name in first["error"]
    assert not (out / "sub-01").exists()


def test_a_link_to_nothing_is_a_failure_and_not_an_absence(root, run, image):
    shutil.move(add_scan(root, "sub-02"), root / "elsewhere")
    try:
        (root / "sub-02" / "dwi" / "sub-02_dwi.nii.gz").symlink_to(root / "not-fetched")
    except OSError:
        pytest.skip("this system does not allow symbolic links")
    assert statuses(run()) == {"sub-01": "fitted", "sub-02": "failed"}


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"acquisition": "a"}, ["sub-01_acq-a_run-01", "sub-01_acq-a_run-02"]),
        ({"run": 2, "suffix": "dwi", "datatype": "dwi"}, ["sub-01_acq-a_run-02"]),
        ({"run": ["1", None]}, ["sub-01_acq-a_run-01", "sub-01"]),
        ({"acquisition": None, "extension": "nii.gz"}, ["sub-01"]),
        ({"acquisition": "*", "run": "02"}, ["sub-01_acq-a_run-02"]),
        ({"acquisition": "(?i)^A", "run": "2$", "regex_search": "true"}, ["sub-01_acq-a_run-02"]),
        ({"run": ["^01", None], "regex_search": True}, ["sub-01_acq-a_run-01", "sub-01"]),
        ({"acquisition": [".", None], "regex_search": "False"}, ["sub-01"]),
    ],
)
def test_a_filter_file_chooses_series(root, run, tmp_path, query, expected):
    for name in ("sub-01", "sub-01_acq-a_run-01", "sub-01_acq-a_run-02"):
        add_scan(root, name)
    write_json(tmp_path / "filter.json", t1w={"run": 7}, dwi=query)
    assert list(statuses(run(bids_filter_file=tmp_path / "filter.json"))) == expected


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ({"dwi": {"acqusition": "a"}}, "Did you mean 'acquisition'"),
        ({"acquisition": "a"}, "an object for each kind"),
        ({"dwi": {"acquisition": "absent"}}, "sessions and filters"),
        ({"dwi": {"acquisition": "(a", "regex_search": True}}, "no regular expression"),
        ({"dwi": {"regex_search": "perhaps"}}, "true, false"),
    ],
)
def test_a_bad_filter_is_refused(run, image, filters, message):
    with pytest.raises(dwimaps.InputError, match=message):
        run(bids_filter_file=filters)


@pytest.mark.parametrize("count", [1, 3])
def test_a_series_of_baselines_is_skipped(root, run, image, count):
    stem = image.with_name("sub-01_dir-PA_dwi")
    samples = values(DWI)[..., [0] * count].squeeze()
    nib.save(nib.Nifti1Image(samples, nib.load(DWI).affine), f"{stem}.nii.gz")
    np.savetxt(f"{stem}.bval", np.full((1, count), 5))
    np.savetxt(f"{stem}.bvec", np.zeros((3, count)))
    expected = {"sub-01_dir-PA": "skipped", "sub-01": "fitted"}
    assert statuses(run(join_runs=True)) == expected
    assert statuses(run("group")) == {"sub-01": "gathered"}


def first_axis(out):
    (path,) = out.rglob("*_param-v1_dwimap.nii.gz")
    return values(path)


def test_qsipreps_vectors_lie_along_the_voxel_axes(root, out, run):
    image = add_scan(root, "sub-01_desc-preproc")
    write_json(root / "dataset_description.json", GeneratedBy=[{"Name": "qsiprep"}])
    nib.save(nib.Nifti1Image(values(DWI), np.diag([-2.0, -2, 2, 1])), image)
    run(mask="none")
    in_world = dwimaps.Acquisition(np.loadtxt(BVAL), np.loadtxt(BVEC).T * [-1, -1, 1])
    expected = dwimaps.fit(dwimaps.Scan(values(DWI), in_world), "dti")["V1"]
    assert np.abs((first_axis(out) * expected).sum(axis=-1)).min() > 0.999


def test_eddys_vectors_are_preferred_and_watched(out, run, image):
    run(mask="none")
    rotated = image.with_name("sub-01_dwi.eddy_rotated_bvecs")
    np.savetxt(rotated, np.loadtxt(BVEC)[[1, 2, 0]])
    assert statuses(run(mask="none")) == {"sub-01": "failed"}
    run(mask="none", force=True)
    assert np.array_equal(first_axis(out), dwimaps.fit(DWI, "dti", bvec=rotated)["V1"])


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_need_not_be_utf8(tmp_path):
    root, out = tmp_path / os.fsdecode(b"Stud\xe9"), tmp_path / "out"
    add_scan(root, os.fsdecode(b"sub-Ren\xe9"))
    assert [x["status"] for x in dwimaps.run_bids(root, out, model="dti")] == ["fitted"]
    assert [x["status"] for x in dwimaps.run_bids(root, out, "group")] == ["gathered"]
    assert 'href="sub-Ren%E9.html"' in (out / "index.html").read_text(encoding="utf-8")
