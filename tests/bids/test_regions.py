"""The group level's tables by region and tract, and its plots."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from dipy.io.stateful_tractogram import Space, StatefulTractogram
from trx import trx_file_memmap

import dwimaps
from dwimaps.bids import scan_tables
from dwimaps.bids.placeholders import PathPattern
from dwimaps.bids.standing_out import far_values
from tests import heads, synthetic
from tests.bids.studies import (
    add_signal,
    ball_and_stick,
    group_differences,
    read_json,
    read_table,
    statuses,
)
from tests.report.browser import visit

SHAPE, AFFINE = (8, 8, 3), np.diag([2.0, 2, 2, 1])
X = np.indices(SHAPE)[0]
LABELS = (X // 4 + 1).astype(np.uint8)
FA = 0.3 + 0.05 * X
NAME = "=<script>alert(1)</script>"
SUBJECTS = [f"0{k}" for k in range(1, 8)]
NOISY, OTHER_PROTOCOL, LOW_FA = "sub-02", "sub-04", "sub-06"


def tensor_signal(fa, acquisition):
    excess, along = 0.8 * fa / np.sqrt(3 - 2 * fa**2), acquisition.bvecs[:, 2] ** 2
    return np.exp(-acquisition.bvals / 1000 * (0.8 + excess[..., None] * (3 * along - 1)))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Seven subjects with their own labels and tracts, of which three differ from the rest."""
    top = tmp_path_factory.mktemp("study")
    for seed, label in enumerate(SUBJECTS):
        subject = f"sub-{label}"
        acquisition = synthetic.shells({1000: 30 if subject == OTHER_PROTOCOL else 20}, 4)
        signal = tensor_signal(FA - 0.2 * (subject == LOW_FA) * (LABELS == 2), acquisition)
        noisy = synthetic.gaussian(signal, 50 if subject == NOISY else 150, seed)
        add_signal(top / "raw", f"{subject}_ses-a", noisy, acquisition, AFFINE)
        # It runs from left front to right back. In the first head, it is longer back to front.
        reach = 6 if label == "01" else 4
        line = np.array([(2, 7 + reach, 2), (12, 7 - reach, 2)], float)
        heads.write_tck(top / f"own/{subject}/{subject}_slant.tck", [line, line[::-1]])
        heads.write_tck(top / f"own/{subject}/{subject}_a.tck", [np.array([(0, 4, 2), (14, 4, 2)])])
        nib.save(nib.Nifti1Image(LABELS, AFFINE), top / f"own/{subject}/labels.nii")
        (top / f"own/{subject}/labels.tsv").write_text(f"1\tleft\n2\t{NAME}\n", encoding="utf-8")
    dwimaps.run_bids(top / "raw", top / "out", model="dti", mask="none", report=False, jobs=1)
    return top


@pytest.fixture
def study(fitted, tmp_path):
    top = shutil.copytree(fitted, tmp_path / "a [study]")
    own = {
        "labels": top / "own/sub-{subject}/labels.nii",
        "tracts": top / "own/sub-{subject}/*.tck",
    }

    def group(**options):
        options = {**own, "points": 11, "jobs": 1, **options}
        return dwimaps.run_bids(top / "raw", top / "out", "group", **options)

    return SimpleNamespace(top=top, out=top / "out", own=top / "own", group=group)


def fa_rows(path):
    return [row for row in read_table(path) if row["map"] == "FA"]


def test_the_tables_are_in_long_form_with_sidecars(study):
    study.group()
    regions, profiles = fa_rows(study.out / "regions.tsv"), fa_rows(study.out / "profiles.tsv")
    heading = "participant_id session_id scan model map unit"
    assert " ".join(regions[0]) == f"{heading} label name count mean sd median q1 q3 grade"
    assert " ".join(profiles[0]) == f"{heading} tract point count mean sd grade"
    assert (len(regions), len(profiles)) == (7 * 2, 7 * 2 * 11)
    first = ["sub-01", "ses-a", "sub-01_ses-a", "dti", "FA", "n/a", "1", "left", "96"]
    assert (list(regions[0].values())[:9], regions[0]["grade"]) == (first, "measured")
    assert regions[1]["name"] == f"'{NAME}"
    assert float(regions[1]["mean"]) == pytest.approx(FA[LABELS == 2].mean(), abs=0.005)
    for name, rows in (("regions", regions), ("profiles", profiles)):
        sidecar = read_json(study.out / f"{name}.json")
        assert all(sidecar[column]["Description"] for column in rows[0])
        assert str(study.top) not in str(sidecar)
    assert "regions.*" in (study.out / ".bidsignore").read_text("utf-8").split()


def test_a_tilted_head_does_not_turn_its_profile_round(study):
    study.group()
    assert read_json(study.out / "profiles.json")["FirstPoint"] == {"a": "left", "slant": "left"}
    rows = fa_rows(study.out / "profiles.tsv")
    starts = [float(x["mean"]) for x in rows if (x["tract"], x["point"]) == ("slant", "0")]
    assert starts == pytest.approx([0.35] * 7, abs=0.04)


def test_the_page_marks_those_that_stand_out_and_keeps_names_as_text(study, tmp_path):
    why = {x["participant_id"]: " ".join(x["stands_out"]) for x in study.group() if x["stands_out"]}
    assert why.keys() == {NOISY, OTHER_PROTOCOL, LOW_FA}
    assert "SNR" in why[NOISY]
    assert "another protocol (b: 4 × 0, 30 × 1000" in why[OTHER_PROTOCOL]
    assert f"stand out in {NAME} (FA" in why[LOW_FA]
    assert "left (" not in why[LOW_FA]
    script = """
    const plot = [...page.querySelectorAll(".strips")].find((x) => x.innerText.startsWith("FA"));
    const dots = [...plot.querySelectorAll("circle")].map((dot) => [dot.textContent, box(dot)]);
    return [page.scripts.length, plot.textContent, dots, page.querySelectorAll(".band").length];
    """
    seen = visit(tmp_path, [(study.out / "index.html").read_text("utf-8")], script, 700, 1900)
    scripts, text, dots, bands = seen.answers[0]
    assert (scripts, seen.console, len(dots), bands) == (0, [], 7 * 2, 4 * 2)
    assert NAME in text
    red = [name for name, place in dots if (seen.colour_at(place) == (209, 21, 7)).all()]
    assert [name[:6] for name in red] == [LOW_FA]


def test_a_second_run_redoes_only_what_has_changed(study, monkeypatch):
    study.group()
    before, done, tabulate = (study.out / "profiles.tsv").read_bytes(), [], scan_tables.tabulate
    monkeypatch.setattr(scan_tables, "tabulate", lambda *x: done.append(1) or tabulate(*x))
    study.group()
    assert (done, (study.out / "profiles.tsv").read_bytes()) == ([], before)
    (study.own / "sub-01/labels.tsv").write_text("1\tanew\n2\tb\n", encoding="utf-8")
    nib.save(nib.Nifti1Image(3 - LABELS, AFFINE), study.own / "sub-02/labels.nii")
    shutil.copy(study.own / "sub-03/sub-03_a.tck", study.own / "sub-03/sub-03_slant.tck")
    (study.out / ".dwimaps/sub-04_ses-a.tables.json").write_text("{", encoding="utf-8")
    study.group()
    assert (len(done), fa_rows(study.out / "regions.tsv")[0]["name"]) == (4, "anew")
    study.group(points=3)
    assert len(done) == 4 + 7


def test_the_run_goes_on_past_scans_that_fail_and_names_them(study, cli):
    (study.own / "sub-01/labels.nii").unlink()
    heads.write_tck(study.own / "sub-03/sub-03_a.tck", [])
    options = ["--labels", study.own / "sub-{subject}/labels.nii"]
    options += ["--tracts", study.own / "sub-{subject}/*.tck"]
    outcome = cli("bids", study.top / "raw", study.out, "group", *options, "-j", 2)
    assert outcome.status == 1
    assert "Failed: sub-01_ses-a: It is left out of the tables" in outcome.err
    assert "Failed: sub-03_ses-a: A tract is left out" in outcome.err
    assert len(fa_rows(study.out / "group.tsv")) == 7
    assert len({row["scan"] for row in fa_rows(study.out / "regions.tsv")}) == 6
    rows = fa_rows(study.out / "profiles.tsv")
    assert {row["tract"] for row in rows if row["participant_id"] == "sub-03"} == {"slant"}
    assert str(study.top) not in (study.out / "index.html").read_text("utf-8")


def test_a_users_table_is_left_and_a_stale_one_is_named(study, notices):
    (study.out / "regions.tsv").write_text("mine", encoding="utf-8")
    study.group()
    study.group(tracts=None, points=None)
    assert (study.out / "regions.tsv").read_text("utf-8") == "mine"
    assert not (study.out / "regions.json").exists()
    assert any("profiles.tsv is from an earlier run" in text for text in notices)


def test_dask_gives_the_same_tables(study, monkeypatch):
    from distributed import LocalCluster

    study.group()
    names = ("group.tsv", "regions.tsv", "profiles.tsv")
    before = [(study.out / name).read_bytes() for name in names]
    shutil.rmtree(study.out / ".dwimaps")
    with LocalCluster(n_workers=1, processes=False, dashboard_address="127.0.0.1:0") as cluster:
        study.group(scheduler=cluster.scheduler_address)
        assert cluster.scheduler.n_tasks >= 7
    assert [(study.out / name).read_bytes() for name in names] == before


def test_a_bad_request_is_blamed_on_no_scan(study):
    for options, message in [
        ({"labels": study.own / "absent.nii"}, "does not exist"),
        ({"tracts": study.own / "sub-01/labels.nii"}, "not a .tck"),
        ({"tracts": study.own / "{subjcet}.tck"}, "Did you mean '{subject}'"),
        ({"labels": study.own / "sub-{subject}/*.nii"}, "is only for --tracts"),
        ({"lut": study.own / "{subject}.tsv"}, "one file for all scans"),
        ({"template": study.own / "sub-01/labels.nii"}, "nothing to carry"),
    ]:
        with pytest.raises(dwimaps.InputError, match=message):
            study.group(**options)
    assert not (study.out / "group.tsv").exists()


@pytest.mark.parametrize(
    ("pattern", "files", "names"),
    [
        ("sub-{subject}_ses-{session}_CST_L.tck", ["sub-1_ses-a_CST_L.tck"], ["CST_L"]),
        ("sub-{subject}*.trk", ["sub-1_AF.trk", "sub-10_CST.trk"], ["AF"]),
        ("{subject}/*/x.tck", ["1/AF/x.tck", "1/CST/x.tck"], ["AF_x", "CST_x"]),
        ("AF/{subject}.tck", ["AF/1.tck"], ["AF"]),
        ("{subject}/*", ["1/CC_1.tck", "1/sub-1_ses-a_tract-AF.trx"], ["CC_1", "tract-AF"]),
    ],
)
def test_a_tract_has_one_name_in_every_scan(tmp_path, pattern, files, names):
    for file in files:
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).touch()
    scan = SimpleNamespace(subject="sub-1", session="ses-a")
    found = PathPattern.of("tracts", Path(tmp_path, pattern)).tracts_for(scan)
    assert [name for name, _ in found] == names


@pytest.mark.parametrize(("scans", "tests"), [(20, 20), (200, 400)])
def test_chance_marks_few_scans(scans, tests):
    values = np.random.default_rng(0).normal(size=(2000 // scans, tests, scans))
    marked = [np.any([far_values(x, tests) for x in study], axis=0) for study in values]
    assert np.mean(marked) < 0.05
    assert far_values(np.append(values[0, 0], 9), tests)[-1]


def test_a_template_serves_a_study_with_each_scans_own_tracts(root, out, tmp_path):
    atlas = heads.write_atlas(tmp_path)
    affine, places = heads.posed(voxel=6.0, degrees=(10, 0, 0), shift=(0, 30, 0))
    fa = heads.fa_at(places)
    signal = heads.signal_with(fa) * (fa > 0)[..., None]
    for subject in ("sub-01", "sub-02"):
        add_signal(root, subject, signal, heads.ACQUISITION, affine)
    dwimaps.run_bids(root, out, model="adc", report=False)
    dwimaps.run_bids(root, out, model="dti", report=False, participant_label="01")
    own = nib.affines.apply_affine(affine, np.argwhere(heads.labels_at(places) == 3))
    heads.write_tck(tmp_path / "01_own.tck", [own[[30, -30]]])
    heads.write_tck(tmp_path / "02_own.tck", [own[[30, -30]]])
    shared = heads.write_tck(tmp_path / "shared.tck", heads.tube_streamlines(0))
    tracts = [shared, tmp_path / "{subject}_own.tck"]
    outcomes = dwimaps.run_bids(root, out, "group", model="adc", tracts=tracts, **atlas)
    assert statuses(outcomes) == {"sub-01": "gathered", "sub-02": "failed"}
    assert (outcomes[0]["overlap"] > 0.8, "-m dti" in outcomes[1]["error"]) == (True, True)
    assert {row["model"] for row in read_table(out / "regions.tsv")} == {"adc"}
    assert "sub-01/dwi/sub-01_registration.png" in (out / "index.html").read_text("utf-8")
    assert (out / "sub-01/dwi/sub-01_seg-template_dseg.nii.gz").exists()
    dwimaps.run_bids(root, out, "group", tracts=tracts, points=5, **atlas)
    middles = {x["tract"]: x["mean"] for x in fa_rows(out / "profiles.tsv") if x["point"] == "2"}
    assert middles.keys() == {"shared", "own"}
    assert min(map(float, middles.values())) > 0.65


def test_a_lowered_f_shows_in_its_own_region_alone(root, out, tmp_path):
    acquisition, random = synthetic.shells({1000: 12, 2500: 18}, 3), np.random.default_rng(0)
    labels = np.indices((3, 6, 5))[0].astype(np.uint8) + 1
    nib.save(nib.Nifti1Image(labels, AFFINE), tmp_path / "labels.nii")
    (tmp_path / "labels.tsv").write_text("1\ta\n2\tb\n3\tc\n", encoding="utf-8")
    lowered = {f"sub-{k}" for k in range(0, 20, 2)}
    for k in range(20):
        f = 0.6 + random.normal(0, 0.005) - 0.05 * (f"sub-{k}" in lowered) * (labels == 2)
        signal = synthetic.rician(ball_and_stick(f, acquisition), 30, k)
        add_signal(root, f"sub-{k}", signal, acquisition, AFFINE)
    dwimaps.run_bids(root, out, model="ball-stick", mask="none", report=False, jobs=1)
    dwimaps.run_bids(root, out, "group", labels=tmp_path / "labels.nii", jobs=1)
    found = group_differences(read_table(out / "regions.tsv"), lowered)
    assert found == pytest.approx({"a": 0, "b": 0.05, "c": 0}, abs=0.015)


def test_faulty_groups_of_a_trx_do_not_take_the_others_with_them(study):
    line = np.array([(0, 4, 2), (14, 4, 2)], np.float32)
    lines = [line[[0, 0]], line + 500, line]
    grid = str(study.own / "sub-01/labels.nii")
    whole = trx_file_memmap.TrxFile.from_sft(StatefulTractogram(lines, grid, Space.RASMM))
    whole.groups = {x: np.array([k], "u4") for k, x in enumerate(("empty", "far", "good"))}
    trx_file_memmap.save(whole, str(study.own / "sub-01/all.trx"))
    whole.close()
    (found,) = study.group(tracts=study.own / "sub-{subject}/all.trx", participant_label="01")
    assert "no streamlines in empty" in found["error"]
    assert "all_far" in found["error"]
    assert {row["tract"] for row in fa_rows(study.out / "profiles.tsv")} == {"all_good"}
