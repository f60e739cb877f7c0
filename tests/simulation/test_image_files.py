"""Images as people store and describe them."""

import json

import nibabel as nib
import numpy as np
import pytest
import tifffile

from dwimaps import InputError
from dwimaps.api.simulate import simulate
from tests.simulation.setups import configure

WATER = {"diffusivity": 2.0}
MEDIA = dict.fromkeys(("intra", "myelin", "extra", "cell"), WATER)
LABELS = np.random.default_rng(0).integers(4, size=(6, 5, 7)).astype(np.uint8)
SIZE = (0.4, 0.5, 0.8)
TOML = """
walkers = 300
[acquisition]
bval = [0, 1000]
bvec = [[0, 0, 0], [1, 0, 0]]
small_delta = 2
big_delta = 10
[substrate]
kind = "image"
image = "tissue.npy"
voxel_size = 0.5
intra = { diffusivity = 2 }
myelin = { diffusivity = 0.5 }
extra = { diffusivity = 2 }
cell = { diffusivity = 1, permeability = 0.01 }
"""


def run(image, **keys):
    return simulate(configure({"kind": "image", "image": image} | MEDIA | keys, walkers=100))


def nifti(path, unit="micron", labels=LABELS):
    image = nib.Nifti1Image(labels, np.diag([*SIZE, 1]))
    image.header.set_xyzt_units(unit)
    nib.save(image, path)


def paged(path):
    with tifffile.TiffWriter(path) as tiff:
        for page in LABELS.T:
            tiff.write(page)


IMAGEJ = {
    "imagej": True,
    "resolution": (2.5, 2),
    "metadata": {"spacing": 0.8, "unit": "um", "axes": "ZYX"},
}
OME = {
    "axes": "ZYX",
    "PhysicalSizeX": 0.4,
    "PhysicalSizeY": 0.5,
    "PhysicalSizeZ": 800,
    "PhysicalSizeZUnit": "nm",
}
WRITERS = {
    "a.nii.gz": (nifti, True),
    "floats.nii": (lambda path: nifti(path, labels=LABELS[..., None].astype(">f4")), True),
    "in_mm.nii": (lambda path: nifti(path, "mm"), False),
    "a.npy": (lambda path: np.save(path, LABELS.astype(">i8")), False),
    "imagej.TIF": (lambda path: tifffile.imwrite(path, LABELS.T, **IMAGEJ), True),
    "a.ome.tiff": (lambda path: tifffile.imwrite(path, LABELS.T, metadata=OME), True),
    "zipped.tif": (lambda path: tifffile.imwrite(path, LABELS.T, compression="zlib"), False),
    "pages.tif": (paged, False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_file_gives_the_arrays_bits(name, tmp_path):
    write, has_size = WRITERS[name]
    write(path := tmp_path / name)
    if not has_size:
        with pytest.raises(InputError, match=r"in microns. Add substrate\.voxel_size"):
            run(path)
    found = run(path) if has_size else run(str(path), voxel_size=SIZE)
    np.testing.assert_array_equal(found.signal, run(LABELS, voxel_size=SIZE).signal)


def test_a_tiff_of_one_page_is_a_cross_section(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", LABELS[..., 0].T)
    found, expected = (run(x, voxel_size=1) for x in (tmp_path / "a.tif", LABELS[..., :1]))
    np.testing.assert_array_equal(found.signal, expected.signal)


def test_a_given_voxel_size_overrides_the_header_with_a_notice(tmp_path):
    nifti(tmp_path / "a.nii")
    result = run(tmp_path / "a.nii", voxel_size=1)
    assert result.truth["substrate"]["box"] == [6, 5, 7]
    assert "0.4 × 0.5 × 0.8" in result.notices[0]


@pytest.mark.parametrize(
    "intra", ["1000:", "1000-1299", [[1000, 1299]], range(1000, 1300), ["1000", "1001:2000"]]
)
def test_numbered_axons_are_named_by_ranges(intra):
    labels = np.arange(1000, 1400).reshape(20, 20, 1)
    labels[15:], labels[19] = 0, -1
    truth = run(labels, voxel_size=1, labels={"intra": intra, "cell": -1}).truth
    assert truth["volume_fraction"] == {"intra": 0.75, "extra": 0.2, "cell": 0.05}
    assert truth["substrate"]["labels"] == {"intra": 300, "cell": 1}


@pytest.mark.parametrize(
    ("image", "keys", "message"),
    [
        (LABELS * 4, {}, "nothing names: 4, 8, 12.*substrate.labels"),
        (LABELS, {"labels": {"intra": [1, 2], "cell": "2:3"}}, "label 2 to both"),
        (LABELS, {"labels": {"intra": "5:1"}}, "Give a whole number, a range"),
        (LABELS, {"labels": {"intra": 1.5}}, "Give a whole number, a range"),
        (LABELS, {"labels": {"axons": 1}}, "Choose from: intra"),
        (LABELS, {"cell": None}, "substrate.cell is missing"),
        (LABELS, {"voxel_size": [1, 1]}, "one value, or three"),
        (LABELS, {"voxel_size": 5e-8}, "in µm"),
        (LABELS, {"edges": "wrap"}, "periodic"),
        (LABELS / 2, {}, "0.5, which is no label"),
        (np.where(LABELS, LABELS, np.nan), {}, "nan, which is no label"),
        (LABELS[0], {}, "three axes"),
        ([[["a"]]], {}, "array of whole numbers"),
        (None, {}, "substrate.image is missing"),
        (np.broadcast_to(np.uint8(1), (10**5,) * 3), {}, "of memory.*Crop"),
        ("absent.tif", {}, "does not exist"),
        ("labels.png", {}, "as TIFF, NIfTI or .npy"),
    ],
)
def test_a_bad_image_is_refused(image, keys, message):
    with pytest.raises(InputError, match=message):
        run(image, **{"voxel_size": 1} | keys)


@pytest.mark.parametrize("name", ["a.npy", "imagej.TIF", "a.nii.gz"])
def test_a_file_that_is_cut_short_is_refused_by_name(name, tmp_path):
    WRITERS[name][0](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match=name):
        run(path, voxel_size=1)


def test_a_step_of_many_voxels_is_refused_and_the_default_is_within_one():
    substrate = {"kind": "image", "image": LABELS.repeat(4, 0).repeat(4, 1).repeat(4, 2)} | MEDIA
    config = configure(substrate | {"voxel_size": 0.2})
    assert np.sqrt(12 * simulate(config).truth["time_step"]) <= 0.2
    with pytest.raises(InputError, match=r"step of 5\.48 voxels.*Leave time_step out"):
        simulate(config | {"time_step": 0.1})


def test_a_folder_knows_its_image_and_any_jobs_give_the_same_bits(tmp_path, cli):
    np.save(tmp_path / "tissue.npy", LABELS)
    (tmp_path / "a.toml").write_text(TOML, "utf-8")
    outputs = []
    for jobs in (1, 2):
        assert (
            cli("simulate", tmp_path / "a.toml", "-o", tmp_path / "out", "--jobs", jobs).status == 0
        )
        outputs.append((tmp_path / "out" / "signal.tsv").read_text("utf-8"))
    assert outputs[0] == outputs[1]
    assert outputs[0].split("\n")[0].endswith("extra\tcell")
    truth = json.loads((tmp_path / "out" / "truth.json").read_text("utf-8"))
    assert truth["substrate"]["cell"]["permeability"] == 0.01
    np.save(tmp_path / "tissue.npy", LABELS[::-1])
    assert (
        "another configuration" in cli("simulate", tmp_path / "a.toml", "-o", tmp_path / "out").err
    )
