import shutil
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

import dwimaps
from dwimaps.regions import registration_cache
from dwimaps.regions.agreement import Agreement
from dwimaps.regions.transform import Transform
from dwimaps.regions.volume import Volume
from dwimaps.report.colours import DISTINCT
from tests import heads


def fa_rows(*arguments, **options):
    return [row for row in dwimaps.stats(*arguments, **options) if row["map"] == "FA"]


def dice(first, second):
    return 2 * np.sum(first & second) / (first.sum() + second.sum())


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    return heads.write_atlas(tmp_path_factory.mktemp("atlas"))


@pytest.fixture(scope="module")
def head(atlas, fit_fa):
    """Bent, turned by over 20° and moved by 60 mm; registered once."""
    affine, places = heads.posed(degrees=(12, -10, 15), shift=(35, -35, 35))
    folder = fit_fa(heads.fa_at(places), affine)
    rows = fa_rows(folder, output=folder / "table.tsv", **atlas)
    return SimpleNamespace(folder=folder, affine=affine, places=places, rows=rows)


@pytest.fixture
def no_registering(monkeypatch):
    monkeypatch.delattr(registration_cache, "register")


def test_labels_land_on_their_own_tissue(head):
    carried = nib.load(head.folder / "table_labels.nii.gz")
    np.testing.assert_allclose(carried.affine, head.affine, atol=1e-4)
    fa, truth = dwimaps.load_result(head.folder / "dti")["FA"], heads.labels_at(head.places)
    assert {row["label"]: row["name"] for row in head.rows} == heads.NAMES
    for row in head.rows:
        region = carried.get_fdata() == row["label"]
        assert dice(region, truth == row["label"]) > 0.85
        # The map itself was not resampled.
        assert (row["count"], row["mean"]) == (region.sum(), pytest.approx(fa[region].mean()))


def test_the_picture_has_the_left_on_the_left(head):
    with Image.open(head.folder / "table_registration.png") as picture:
        pixels = np.array(picture.convert("RGB"), float)
    height, width = pixels.shape[:2]
    middle_axial = pixels[: height // 3, 2 * width // 5 : 3 * width // 5]
    tint = middle_axial - middle_axial.mean(axis=-1, keepdims=True)

    def middle_of(colour):
        wanted = np.array(list(bytes.fromhex(colour[1:])), float)
        is_it = np.abs(tint - 0.6 * (wanted - wanted.mean())).max(axis=-1) < 4
        return np.nonzero(is_it)[1].mean() / tint.shape[1]

    assert middle_of(DISTINCT[0]) < 0.45 < 0.55 < middle_of(DISTINCT[1])


@pytest.mark.usefixtures("no_registering")
def test_another_storage_order_is_the_same_head(head, atlas, fit_fa):
    stored = nib.Nifti1Image(heads.fa_at(head.places), head.affine)
    turned = stored.as_reoriented([[2, -1], [0, -1], [1, 1]])
    assert fa_rows(fit_fa(turned.get_fdata(), turned.affine), **atlas) == head.rows


@pytest.mark.usefixtures("no_registering")
def test_weights_and_tracts_are_carried_by_the_cached_transform(head, atlas, tmp_path):
    image = nib.load(atlas["labels"])
    soft = nib.Nifti1Image(0.5 * (image.get_fdata() == 1), image.affine)
    (row,) = fa_rows(
        head.folder, None, tmp_path / "w.tsv", template=atlas["template"], weights=soft
    )
    assert row["mean"] == pytest.approx(head.rows[0]["mean"], abs=0.02)
    carried = nib.load(tmp_path / "w_weights.nii.gz").get_fdata()
    assert dice(carried > 0.5, heads.labels_at(head.places) == 1) > 0.85
    # From the right pillar's axis out into grey matter, so the profile tells where it lies.
    line = np.linspace((50, -8, 1), (15, -8, 1), 36)
    tract = heads.write_tck(tmp_path / "across.tck", [line])
    rows = fa_rows(head.folder, template=atlas["template"], tracts=tract, points=36)
    found, truth = np.array([row["mean"] for row in rows]), heads.fa_at(line[::-1])
    assert np.abs(found - truth).mean() < 0.04 < np.abs(found[::-1] - truth).mean()
    heads.write_tck(tract, [np.add(line, (35, -35, 35))])
    with pytest.raises(dwimaps.InputError, match=r"template's brain.*leave out --template"):
        dwimaps.stats(head.folder, template=atlas["template"], tracts=tract)


@pytest.mark.usefixtures("no_registering")
def test_a_users_files_beside_the_table_are_left_alone(head, atlas, tmp_path, cli):
    own = [tmp_path / "t_labels.nii.gz", tmp_path / "t_registration.png"]
    shutil.copy(atlas["labels"], own[0])
    Image.new("L", (2, 2)).save(own[1])
    before = [path.read_bytes() for path in own]
    options = ("--template", atlas["template"], "--labels", atlas["labels"])
    outcome = cli("stats", head.folder, *options, "-o", tmp_path / "t.tsv")
    assert (outcome.status, outcome.err.count("left as it is")) == (0, 2)
    assert [path.read_bytes() for path in own] == before
    assert (
        "left as it is"
        not in cli("stats", head.folder, *options, "-o", head.folder / "table.tsv").err
    )


def test_a_head_that_is_cut_short_and_lesioned_is_registered_with_warnings(atlas, fit_fa):
    affine, places = heads.posed(degrees=(0, 0, -10))
    fa = np.where(np.linalg.norm(places - (0, 45, 4), axis=-1) < 27, 0.1, heads.fa_at(places))
    fa *= heads.in_brain(places)
    affine[2, 3] += 11 * 5
    folder = fit_fa(fa[:, :, 11:], affine)
    with pytest.warns(UserWarning) as caught:
        dwimaps.stats(folder, output=folder / "t.tsv", **atlas)
    said = " ".join(str(x.message) for x in caught)
    assert "far below the template's in front bridge." in said
    assert "of left pillar and right pillar lies outside" in said
    carried, truth = nib.load(folder / "t_labels.nii.gz").get_fdata(), heads.labels_at(places)
    assert min(dice(carried == label, truth[:, :, 11:] == label) for label in (1, 2)) > 0.8


def test_a_failed_registration_gives_a_picture_and_no_table(atlas, fit_fa):
    affine, places = heads.posed(voxel=6.0)
    noise = np.random.default_rng(0).uniform(0.05, 0.7, places.shape[:3])
    folder = fit_fa(noise * heads.in_brain(places), affine)
    with pytest.raises(dwimaps.InputError, match=r"could not be registered.*t_registration\.png"):
        dwimaps.stats(folder, output=folder / "t.tsv", **atlas)
    assert (folder / "t_registration.png").exists()
    assert not (folder / "t.tsv").exists()


@pytest.mark.parametrize(
    ("measures", "words"),
    [
        ((0.6, 0.9, 1, 0), "overlaps"),
        ((0.8, 0.9, 1.4, 0), "stretches"),
        ((0.8, 0.9, 1, 0.1), "warp"),
    ],
)
def test_a_high_correlation_does_not_silence_a_doubt(measures, words):
    assert words in Agreement(*measures).doubts()[0]


@pytest.mark.usefixtures("no_registering")
def test_what_cannot_be_an_atlas_is_refused_before_registering(head, atlas):
    template = nib.load(atlas["template"])
    outside = nib.Nifti1Image((template.get_fdata() == 0).astype(np.uint8), template.affine)
    for options, message in [
        ({"template": atlas["labels"]}, "a mask or labels"),
        ({"template": template.get_fdata()}, "needs an affine"),
        ({"template": template.slicer[:, :, 20:22]}, "whole brain"),
        ({"labels": head.folder / "table_labels.nii.gz"}, "another grid than the template"),
        ({"labels": np.ones((4, 4, 4))}, "but the template has"),
        ({"template": None}, "another grid.*atlas's FA image with --template"),
        ({"labels": outside}, "mostly outside the template's brain"),
    ]:
        with pytest.raises(dwimaps.InputError, match=message):
            dwimaps.stats(head.folder, **atlas | options)


def test_scans_that_cannot_be_registered_say_what_to_do(atlas, fit_fa, tmp_path):
    affine, places = heads.posed()
    fa = heads.fa_at(places)[:, :, 12:15]
    with pytest.raises(dwimaps.InputError, match=r"15 mm, which is too little"):
        dwimaps.stats(fit_fa(fa, affine), **atlas)
    with pytest.raises(dwimaps.InputError, match="Give the Scan an affine"):
        dwimaps.stats(fit_fa(fa, None), **atlas)
    scan = dwimaps.Scan(heads.signal_with(fa), heads.ACQUISITION, affine)
    dwimaps.fit(scan, "adc", output=tmp_path, report=False)
    with pytest.raises(dwimaps.InputError, match=r"adc has no such map.*-m dti"):
        dwimaps.stats(tmp_path, **atlas)


def test_a_damaged_cache_is_made_again_and_an_unwritable_one_is_told(tmp_path, monkeypatch):
    shifts = np.full((2, 2, 2, 3), 0.25)
    made, calls = Transform(np.eye(4), 2 * np.eye(4), shifts, -shifts), []
    monkeypatch.setattr(registration_cache, "register", lambda *images: calls.append(1) or made)
    monkeypatch.setattr(registration_cache, "cache_folder", tmp_path.joinpath)
    image, said = Volume(np.ones((2, 2, 2)), np.eye(4)), []
    registration_cache.registered(image, image, said)
    (stored,) = tmp_path.rglob("*.npz")
    stored.write_bytes(stored.read_bytes()[:-30])
    for _ in range(2):
        found = registration_cache.registered(image, image, said)
        assert found.to_template(np.zeros((1, 3))).tolist() == [[0.5] * 3]
    assert (len(calls), said) == (2, [])
    monkeypatch.setattr(registration_cache, "cache_folder", stored.joinpath)
    registration_cache.registered(image, image, said)
    assert "could not be cached" in said[0]


def test_a_real_head_has_its_callosum_and_its_left(real_data, tmp_path):
    template = real_data / "fa-template"
    result = dwimaps.fit(
        real_data / "philips-trace/dwi.nii.gz", "dti", mask="auto", output=tmp_path, report=False
    )
    rows = fa_rows(
        tmp_path, template / "labels.nii.gz", tmp_path / "t.tsv", template=template / "FA.nii.gz"
    )
    carried = nib.load(tmp_path / "t_labels.nii.gz").get_fdata()
    for row in rows[:3]:
        assert row["median"] >= 0.65
        # The registration never saw the fibres' directions.
        assert np.median(np.abs(result["V1"][carried == row["label"], 0])) > 0.85
    left, middle, right = (
        nib.affines.apply_affine(result.affine, np.argwhere(carried == label))[:, 0].mean()
        for label in (4, 2, 5)
    )
    assert left + 10 < middle < right - 10
