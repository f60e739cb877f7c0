"""{subject} and {session} in the paths of options."""

import nibabel as nib
import numpy as np
import pytest

import dwimaps
from tests.bids.studies import DWI, add_scan, read_json, statuses, values

SHAPE, AFFINE = nib.load(DWI).shape[:3], nib.load(DWI).affine


def save(path, value):
    path.parent.mkdir(exist_ok=True)
    volumes = np.shape(value)
    nib.save(nib.Nifti1Image(np.full(SHAPE + volumes, value, np.float32), AFFINE), path)


def record(out, subject):
    return read_json(next(out.glob(f"sub-{subject}/**/*_fit.json")))


@pytest.fixture
def two(root):
    for subject in ("01", "02"):
        add_scan(root, f"sub-{subject}_ses-a")


def test_each_scan_gets_its_own_files(two, run, out, tmp_path):
    folder = tmp_path / "{kept}"
    for subject, k in (("01", 1), ("02", 2)):
        own = {"sigma": 10 * k, "noise_floor": 5 * k, "mask": 1, "grad_dev": np.eye(3).ravel()}
        own["grad_dev"] *= 0.1 * (k - 1)
        for name, value in own.items():
            save(folder / f"{name}-{subject}-a.nii", value)
    paths = {name: folder / (name + "-{subject}-{session}.nii") for name in own}
    assert set(statuses(run(noise="rician", **paths)).values()) == {"fitted"}
    first, second = (record(out, subject) for subject in ("01", "02"))
    assert [x["inputs"]["sigma"] for x in (first, second)] == [10, 20]
    assert [x["inputs"]["floor"] for x in (first, second)] == [5, 10]
    assert second["inputs"]["voxels"] == np.prod(SHAPE)
    deviations = [values(x).max() for x in sorted(out.rglob("*gradientdeviation*.nii.gz"))]
    assert deviations == pytest.approx([0, 0.1])
    assert second["options"]["noise_floor"].endswith("noise_floor-02-a.nii")
    assert not any(str(tmp_path) in path.read_text("utf-8") for path in out.rglob("*.json"))


def test_a_missing_or_changed_file_concerns_its_scan_alone(two, run, tmp_path):
    options = {"sigma": tmp_path / "{subject}.nii", "force": True}
    save(tmp_path / "01.nii", 10)
    first, second = run(**options)
    assert (first["status"], second["status"]) == ("fitted", "failed")
    assert f"--sigma file is missing: {tmp_path / '02.nii'}" in second["error"]
    save(tmp_path / "02.nii", 10)
    assert list(statuses(run(**options)).values()) == ["skipped", "fitted"]
    save(tmp_path / "01.nii", 12)
    assert list(statuses(run(**options)).values()) == ["fitted", "skipped"]


def test_a_scan_without_a_session_fails_alone(image, root, run, tmp_path):
    add_scan(root, "sub-02_ses-a")
    save(tmp_path / "a.nii", 1)
    first, second = run(mask=tmp_path / "{session}.nii")
    assert "this scan is in no session" in first["error"]
    assert second["status"] == "fitted"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": "{subjcet}.nii"}, r"--mask: '\{subjcet\}'. Did you mean '\{subject\}'"),
        ({"sigma": "{subject}/{session}.nii"}, "these scans are in no session"),
        ({"bval": "{subject}.bval"}, "--bval takes one file for all scans"),
        ({"noise": "rician", "noise_floor": "-1"}, "--noise-floor must be at least 0"),
        ({"noise": "rician", "noise_floor": 0}, "rules out"),
    ],
)
def test_a_bad_request_is_refused_before_any_fit(image, run, out, options, message):
    with pytest.raises(dwimaps.InputError, match=message):
        run(**options)
    assert not out.exists()


def test_a_floor_may_be_a_value(image, root, out, cli):
    options = "-m", "dti", "--noise", "rician", "--noise-floor", "7.5", "--no-report"
    assert cli("bids", root, out, "participant", *options).status == 0
    assert record(out, "01")["inputs"]["floor"] == 7.5
