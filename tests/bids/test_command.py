"""The command, its exit status, and the group level."""

import csv
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from typer.testing import CliRunner

from dwimaps.cli.app import app
from tests.bids.studies import add_scan, read_json, scale_image, statuses, values, write_json
from tests.report.contents import text_of


@pytest.fixture
def command(root, out):
    def invoke(*arguments, source=root, output=out):
        return CliRunner().invoke(app, ["bids", str(source), str(output), *arguments])

    return invoke


@pytest.mark.parametrize(
    "labels",
    [
        ["--participant-label", "01", "sub-03"],
        ["--participant_label", "01", "--participant_label", "03"],
        ["--participant-label=01,03"],
    ],
)
def test_the_spellings_of_participant_label(root, out, command, labels):
    for name in ("sub-01", "sub-02", "sub-03"):
        add_scan(root, name)
    done = command("participant", *labels, "-m", "dti", "--no-report")
    assert done.exit_code == 0, done.output
    assert sorted(path.name for path in out.glob("sub-*")) == ["sub-01", "sub-03"]


@pytest.mark.parametrize(
    "flags",
    [
        "--session-label a ses-c --participant-label 01 02 --nprocs 1 --skip-bids-validator",
        "--participant_label 01 02 --session_label a c --n_cpus 1 --skip_bids_validator",
        "--session-label=a,c --n-cpus 1 --participant-label 01,02",
    ],
)
def test_the_flags_of_other_bids_apps(root, out, command, flags):
    for name in ("sub-01_ses-a", "sub-01_ses-b", "sub-02_ses-c", "sub-03_ses-a"):
        add_scan(root, name)
    done = command("participant", *flags.split(), "-m", "dti", "--no-report")
    assert done.exit_code == 0, done.output
    fitted = sorted(path.relative_to(out).as_posix() for path in out.glob("sub-*/ses-*"))
    assert fitted == ["sub-01/ses-a", "sub-02/ses-c"]


def test_a_broken_subject_is_listed_last_and_exits_1(root, out, command, image):
    add_scan(root, "sub-02")
    image.write_bytes(b"not an image")
    done = command("participant", "-m", "dti", "-q", "--no-report")
    assert done.exit_code == 1
    assert "1 failed, 1 fitted" in done.stdout
    assert done.stderr.strip().startswith("Failed: sub-01: ")
    assert (out / "sub-02/dwi/sub-02_model-dti_param-fa_dwimap.nii.gz").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["participants"], "Did you mean 'participant'"),
        (["participant", "01"], "--participant-label before"),
        (["participant", "--participant-label", "1"], "Did you mean 'sub-01'"),
        (["participant", "-m", "dtti"], "Did you mean 'dti'"),
        (["participant", "-m", "ball-stick", "--fix", "f=2"], "f must be"),
        (["participant", "--fix", "f=0.5"], "do not apply"),
        (["participant", "--mask", "nowhere.nii"], "does not exist"),
        (["participant", "--sigma", "-1"], "positive"),
        (["participant", "--big-delta", "0.04"], "looks like seconds"),
        (["participant", "--bvec-frame", "fls"], "Did you mean 'fsl'"),
        (["participant", "--session-label", "a"], "no ses-* folders"),
        (["participant", "--bids-filter-file", "nowhere.json"], "does not exist"),
        (["participant", "--nprocs", "1", "-j", "2"], "differ"),
        (["participant", "--n_cpus", "0"], "--jobs"),
        (["group"], "participant level first"),
    ],
)
def test_a_bad_request_exits_2_and_writes_nothing(out, command, image, arguments, message):
    done = command(*arguments)
    assert done.exit_code == 2
    assert message in done.stderr
    assert not out.exists()


def test_bad_folders_exit_2(root, out, command, image):
    write_json(out / "dataset_description.json", GeneratedBy=[{"Name": "qsiprep"}])
    for folders, message in [
        ({"source": root / "absent"}, "does not exist"),
        ({"source": root / "sub-01"}, "no sub-* folder"),
        ({"source": image}, "is a file"),
        ({"output": root}, "into the dataset itself"),
        ({"output": image}, "is a file"),
        ({}, "did not write"),
    ]:
        done = command("participant", **folders)
        assert (done.exit_code, message in done.stderr) == (2, True), done.stderr


def test_group_gathers_a_table_and_a_page(root, out, run, command):
    for name in ("sub-01_ses-a", "sub-02", "sub-04"):
        add_scan(root, name)
    add_scan(root, "sub-03", tables=False)
    run(participant_label=["01", "03"], report=True)
    run(participant_label="02", b_max=1500)
    assert command("group").exit_code == 0
    with (out / "group.tsv").open(encoding="utf-8") as table:
        rows = [row for row in csv.DictReader(table, delimiter="\t") if row["map"] == "FA"]
    assert [(x["participant_id"], x["session_id"]) for x in rows] == [
        ("sub-01", "ses-a"),
        ("sub-02", "n/a"),
    ]
    fa, mask = (
        values(out / f"sub-02/dwi/sub-02_model-dti_param-{name}_dwimap.nii.gz")
        for name in ("fa", "mask")
    )
    assert float(rows[1]["median"]) == pytest.approx(np.nanmedian(fa[mask > 0]))
    page = (out / "index.html").read_text(encoding="utf-8")
    assert 'href="sub-01_ses-a.html"' in page and 'href="sub-02.html"' not in page
    for text in ("No gradient table", "has not been fitted", "they differ in b_max"):
        assert text in page


def test_group_goes_on_past_damaged_results(root, out, run, command, image):
    add_scan(root, "sub-02")
    run()
    (out / "sub-01/dwi/sub-01_model-dti_param-md_dwimap.nii.gz").unlink()
    assert statuses(run("group")) == {"sub-01": "failed", "sub-02": "gathered"}
    assert command("group").exit_code == 1


def test_group_leaves_out_the_maps_of_an_image_that_has_changed(root, out, run, command, image):
    add_scan(root, "sub-02")
    run()
    scale_image(image, 3)
    done = command("group")
    assert (done.exit_code, "Failed: sub-01: " in done.stderr) == (1, True)
    table = (out / "group.tsv").read_text(encoding="utf-8")
    assert "sub-02" in table and "sub-01" not in table


def test_group_names_a_scan_whose_last_run_failed(root, out, run, image):
    run()
    assert statuses(run(b_max=1500)) == statuses(run("group")) == {"sub-01": "failed"}
    assert str(root.parent) not in (out / "index.html").read_text(encoding="utf-8")
    run()
    assert statuses(run("group")) == {"sub-01": "gathered"}


def test_help_imports_nothing_heavy():
    code = "import sys, dwimaps.cli.bids; print({'numpy', 'bids', 'dipy'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert done.stdout.strip() == b"set()"


def test_group_leaves_out_of_a_map_the_voxels_of_its_void_status(image, out, run):
    run()
    path, status = next(out.rglob("*_fit.json")), next(out.rglob("*param-status*.nii.gz"))
    record = read_json(path)
    record["maps"]["MD"]["void_status"] = 64
    write_json(path, **record)
    md, mask = (values(next(out.rglob(f"*param-{x}_*.nii.gz"))) for x in ("md", "mask"))
    kept = (mask > 0) & (md < np.median(md[mask > 0]))
    nib.save(nib.Nifti1Image(np.where(kept, 128, 64).astype("u1"), nib.load(status).affine), status)
    run("group")
    with (out / "group.tsv").open(encoding="utf-8") as table:
        rows = {row["map"]: row for row in csv.DictReader(table, delimiter="\t")}
    assert (int(rows["MD"]["count"]), int(rows["FA"]["count"])) == (kept.sum(), mask.sum())
    assert float(rows["MD"]["mean"]) == pytest.approx(md[kept].mean())
    assert "Those of MD leave out voxels" in (out / "index.html").read_text("utf-8")


def test_the_page_has_one_row_for_notices_that_differ_in_their_numbers(root, out, run, cli):
    for subject in ("01", "02", "03"):
        add_scan(root, f"sub-{subject}")
    run()
    for path, sigma in zip(sorted(out.rglob("*_fit.json")), ("9.5", "1,200", "10"), strict=True):
        notices = {"notices": [f"Sigma is {sigma}, from 8 baselines."], "notice_levels": []}
        write_json(path, **read_json(path) | notices)
    cli("bids", root, out, "group")
    page = text_of((out / "index.html").read_text("utf-8"))
    assert "3 dti Sigma is [9.5 to 1,200], from 8 baselines." in page
