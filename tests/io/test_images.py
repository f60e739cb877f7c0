import gzip
import pickle
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.errors import InputError
from dwimaps.core.grid import Grid, to_rows
from dwimaps.io import streams
from dwimaps.io.load import load
from dwimaps.io.nifti import read_image, read_on_grid, write_image
from dwimaps.io.source import FileSource
from dwimaps.io.table_writer import write_tables
from tests.io.samples import (
    BVALS,
    BVECS,
    DATA,
    LAS,
    OBLIQUE,
    patch_header,
    put,
    put_image,
    put_scan,
    put_tables,
)

MASK = DATA[..., 0] > 1500
CHOSEN = np.array([0, 2, 6])


def assert_holds(scan, data):
    assert_array_equal(scan.data, data)
    table = pickle.loads(pickle.dumps(scan._source)).table(MASK, CHOSEN)
    assert table.dtype == scan.data.dtype == np.float32
    assert table.flags.c_contiguous
    assert_array_equal(table, to_rows(data, MASK)[:, CHOSEN])


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8", "<i2", ">i2", "<u2", "<c8"])
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (nib.Nifti1Image, "dwi.nii"),
        (nib.Nifti1Image, "dwi.nii.gz"),
        (nib.Nifti2Image, "dwi.nii"),
        (nib.Nifti1Pair, "dwi.hdr"),
        (nib.Nifti2Pair, "dwi.img.gz"),
    ],
)
def test_every_way_to_store_samples(tmp_path, dtype, kind, name):
    put_tables(tmp_path)
    header = kind.header_class(endianness=dtype[0])
    header.set_data_dtype(dtype)
    header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"moves the samples"))
    nib.save(kind(DATA * 1j if "c" in dtype else DATA, LAS, header), tmp_path / name)
    scan = load(tmp_path / name)
    assert_allclose(scan.data, DATA, rtol=0, atol=0.05)
    assert_holds(scan, np.abs(np.asarray(nib.load(tmp_path / name).dataobj)).astype(np.float32))
    assert ("magnitude" in "".join(scan.notices)) == ("c" in dtype)


def test_scaling_odd_shapes_and_odd_files(tmp_path):
    put_tables(tmp_path)
    image = put_image(tmp_path / "dwi.nii", (DATA * 20).astype(np.uint16)[:, :, :, None])
    assert_holds(load(patch_header(image, scl_slope=0.5, scl_inter=-3)), DATA * 10 - 3)
    content = put_image(image).read_bytes()
    assert_holds(load(put(tmp_path / "dwi.nii.gz", content)), DATA)
    assert_holds(
        load(put(image, gzip.compress(content[:999]) + gzip.compress(content[999:]))), DATA
    )
    nib.save(nib.AnalyzeImage(DATA, LAS), tmp_path / "dwi.img")
    assert_holds(load(tmp_path / "dwi.img"), DATA)


def test_faulty_samples_pass_through(tmp_path):
    put_tables(tmp_path)
    data = DATA.astype(np.float64)
    data[MASK, 2] = np.resize([np.nan, -np.inf, -5, 0, 1e300], MASK.sum())
    expected = np.where(data > 1e40, np.inf, data)
    assert_holds(load(put_image(tmp_path / "dwi.nii", data)), expected)


@pytest.mark.parametrize("name", ["dwi.nii", "dwi.nii.gz"])
def test_a_table_takes_little_more_memory_than_itself(tmp_path, name):
    data = np.random.default_rng(1).random((50, 50, 60, 70), np.float32)
    mask = data[..., 0] < 0.1
    write_image(tmp_path / name, data, Grid(mask.shape, LAS))
    put_tables(tmp_path, bvals=np.tile(BVALS, 10), bvecs=np.tile(BVECS, (10, 1)))
    source = load(tmp_path / name)._source
    tracemalloc.start()
    table = source.table(mask, np.arange(70))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(table, to_rows(data, mask))
    assert peak < 2 * table.nbytes < data.nbytes / 4
    assert source.table(mask & False, CHOSEN).shape == (0, 3)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: put_image(p, DATA[..., 0]), "3-D"),
        (lambda p: put_image(p, np.stack([DATA, DATA], -1)), "5-D"),
        (lambda p: put(p, bytes(128) + b"DICM" + bytes(500)), "DICOM.*dcm2niix"),
        (lambda p: p.parent, "folder.*dcm2niix"),
        (lambda p: put(p, "0 1000 1000"), "not a NIfTI"),
        (lambda p: put(p, ""), "empty"),
        (lambda p: p.with_name("absent.nii"), "does not exist"),
        (lambda p: put(p.with_suffix(".img"), bytes(99)), "hdr is missing"),
        (lambda p: put(p, p.read_bytes()[:200]), "cut off"),
        (lambda p: put(p, p.read_bytes()[:-1]), "cut off"),
        (lambda p: put(p, gzip.compress(p.read_bytes())[:-200]), "cut off"),
        (lambda p: put(p, gzip.compress(p.read_bytes()[:-4])), "cut off"),
        (lambda p: patch_header(p, dim=[4, 30000, 30000, 30000, 7, 1, 1, 1]), "claims"),
        (lambda p: patch_header(p, dim=[4, 4, -5, 6, 7, 1, 1, 1]), "dimensions"),
        (lambda p: patch_header(p, datatype=77), "data type"),
        (lambda p: patch_header(p, datatype=128), "RGB"),
        (lambda p: patch_header(p, vox_offset=np.nan), "damaged"),
    ],
)
def test_bad_images_are_refused_when_opened(tmp_path, spoil, message):
    path = spoil(put_scan(tmp_path))
    with pytest.raises(InputError, match=message) as refusal:
        load(path)
    assert str(path) in str(refusal.value)


def test_a_damaged_header_never_crashes_or_prints(tmp_path, capfd):
    image = put_scan(tmp_path, OBLIQUE)
    content, random = patch_header(image, qform_code=1).read_bytes(), np.random.default_rng(0)
    refused = 0
    for _ in range(400):
        damaged = np.frombuffer(content, np.uint8).copy()
        start = random.choice([*range(36, 124, 2), *range(252, 348, 2)])
        damaged[start : start + 4] = random.choice([0, 127, 128, 255, random.integers(256)], 4)
        try:
            scan = load(put(image, damaged.tobytes()))
            write_image(tmp_path / "map.nii", scan.data[..., 0], scan._source.grid)
        except InputError:
            refused += 1
    assert 0 < refused < 200
    assert capfd.readouterr() == ("", "")


def test_damage_inside_a_gz_is_found_before_the_table_is_used(tmp_path):
    content = bytearray(gzip.compress(put_scan(tmp_path).read_bytes() + bytes(1 << 21), 0))
    content[500] ^= 1
    with pytest.raises(InputError, match="damaged"):
        load(put(tmp_path / "dwi.nii.gz", bytes(content)))._source.table(MASK, CHOSEN[:1])


def test_more_than_memory_holds(tmp_path, monkeypatch):
    scan = load(put_scan(tmp_path))
    monkeypatch.setattr(streams, "physical_memory", lambda: 100)
    with pytest.raises(InputError, match=r"dwi\.nii needs.*memory"):
        scan._source.table(MASK, CHOSEN)
    with pytest.raises(InputError, match=r"dwi\.nii needs.*memory"):
        load(scan._source.path)


@pytest.mark.parametrize("name", ["map.nii", "map.nii.gz"])
def test_maps_keep_the_geometry_and_nothing_else(tmp_path, name):
    stale = {"scl_slope": 3, "intent_code": 5, "cal_max": 9, "descrip": b"old", "xyzt_units": 10}
    image = patch_header(put_scan(tmp_path, OBLIQUE), qform_code=1, quatern_b=0.5, **stale)
    grid, path = load(image)._source.grid, tmp_path / name
    write_image(path, DATA[..., :3].astype(float), grid)
    first = path.read_bytes()
    written, original = nib.load(path), nib.load(image)
    for form in ("get_qform", "get_sform"):
        np.testing.assert_equal(getattr(written, form)(True), getattr(original, form)(True))
    assert_array_equal(written.dataobj.get_unscaled(), DATA[..., :3])
    assert written.get_data_dtype() == np.float32
    assert not any(written.header[key].item() for key in ("intent_code", "cal_max", "descrip"))
    assert written.header.get_xyzt_units() == ("mm", "unknown")
    write_image(path, np.asfortranarray(DATA[..., :3]), grid)
    assert path.read_bytes() == first
    assert name == "map.nii" or first[3:8] == bytes(5)  # No name and no time.


@pytest.mark.parametrize("shape", [(), (5,), (2, 3), (40000,), (2, 3, 4, 5)])
def test_bare_grids(tmp_path, shape):
    grid, path = Grid(shape), tmp_path / "map.nii.gz"
    values = np.arange(np.prod(shape, dtype=int) * 3).reshape(*shape, 3)
    write_image(path, values, grid, np.int32)
    assert nib.load(path).shape == (*shape, *[1] * (3 - len(shape)), 3)
    assert_array_equal(nib.load(path).get_fdata().reshape(values.shape), values)
    assert read_image(path)[0].dtype == np.int32
    write_image(path, values[..., 0], grid)
    assert_array_equal(read_on_grid(path, grid, "mask"), values[..., 0])


def test_a_sheared_affine_is_kept(tmp_path):
    sheared = LAS + np.eye(4, k=1)
    write_image(tmp_path / "dwi.nii", DATA, Grid(DATA.shape[:3], sheared))
    put_tables(tmp_path)
    scan = load(tmp_path / "dwi.nii")
    assert_array_equal(scan.affine, sheared)
    assert scan.notices == ()


def test_a_scan_without_an_affine_reads_back(tmp_path):
    write_image(tmp_path / "dwi.nii", DATA, Grid(DATA.shape[:3]))
    write_tables(tmp_path / "dwi", Acquisition(BVALS, BVECS), None)
    assert_allclose(load(tmp_path / "dwi.nii").acquisition.bvecs, BVECS, atol=1e-15)


@pytest.mark.parametrize(
    ("data", "affine", "message"),
    [
        (DATA[1:, ..., 0], LAS, "another grid.*3 × 5 × 6.*4 × 5 × 6"),
        (DATA[..., 0], LAS + np.eye(4, k=3), "another grid"),
        (DATA[..., 0], LAS * [1.2, 1, 1, 1], "another grid"),
        (DATA[..., 0], LAS * [-1, 1, 1, 1], "another grid"),
        (DATA, LAS, "7 volumes"),
    ],
)
def test_an_image_on_another_grid(tmp_path, data, affine, message):
    with pytest.raises(InputError, match=f"The mask .*m.nii.*{message}"):
        read_on_grid(put_image(tmp_path / "m.nii", data, affine), Grid((4, 5, 6), LAS), "mask")


def test_a_description_is_stored_in_ascii(tmp_path):
    path, grid = tmp_path / "map.nii.gz", Grid(MASK.shape, LAS)
    write_image(path, MASK, grid, description="µm²/ms; world")
    assert nib.load(path).header["descrip"].item() == b"um^2/ms; world"
    write_image(path, MASK, grid, description="x" * 200)
    assert len(nib.load(path).header["descrip"].item()) == 79


@pytest.mark.parametrize("intent", [1, 2, 0xFF, 0xFFFF, -1])
def test_an_mgh_file_with_an_intent_is_read(tmp_path, intent):
    put_tables(tmp_path)
    version = (intent << 8 | 1).to_bytes(4, "big", signed=True)
    scan = load(put(tmp_path / "dwi.mgh", version + nib.MGHImage(DATA, OBLIQUE).to_bytes()[4:]))
    np.testing.assert_array_equal(scan.data, DATA)
    np.testing.assert_allclose(scan.affine, OBLIQUE, atol=1e-4)


@pytest.mark.parametrize("name", ["dwi.mgz", "dwi.mgh"])
def test_freesurfer_images(tmp_path, name):
    put_tables(tmp_path)
    nib.save(nib.MGHImage(DATA, OBLIQUE), tmp_path / name)
    scan = load(tmp_path / name)
    assert_holds(scan, DATA)
    assert_allclose(scan.affine, OBLIQUE, atol=1e-5)
    if name == "dwi.mgz":  # nibabel leaves an .mgh open.
        assert_holds(load(nib.load(tmp_path / name)), DATA)
    labels = nib.MGHImage(DATA[..., 0].astype(np.int32), OBLIQUE)
    nib.save(labels.as_reoriented([[0, -1], [2, -1], [1, 1]]), tmp_path / name)
    assert_array_equal(read_on_grid(tmp_path / name, scan._source.grid, "mask"), DATA[..., 0])
    with pytest.raises(InputError, match="cut off"):
        read_image(put(tmp_path / name, (tmp_path / name).read_bytes()[:-150]))


def test_an_image_that_nibabel_opened_is_streamed_with_its_tables(tmp_path):
    put_tables(tmp_path)
    stored = put_image(tmp_path / "dwi.nii", DATA.astype(np.int16))
    image = nib.load(patch_header(stored, scl_slope=2, scl_inter=1))
    scan = load(image)
    assert_holds(scan, DATA * 2 + 1)
    assert isinstance(scan._source, FileSource)
    assert not image.in_memory
    image.affine[:] = OBLIQUE
    assert_allclose(load(image).affine, OBLIQUE)


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image, nib.MGHImage, nib.AnalyzeImage])
def test_an_image_made_in_memory_is_read_like_its_file(tmp_path, kind):
    from_file = load(put_scan(tmp_path, OBLIQUE))
    scan = load(kind(DATA, OBLIQUE), bval=tmp_path / "dwi.bval")
    assert_holds(scan, DATA)
    assert_allclose(scan.acquisition.bvecs, from_file.acquisition.bvecs, atol=1e-6)
    mask = kind(MASK.astype(np.uint8), OBLIQUE)
    assert_array_equal(read_on_grid(mask, from_file._source.grid, "mask"), MASK)
    with pytest.raises(InputError, match="--bval"):
        load(kind(DATA, OBLIQUE))


def positions(shape, affine):
    return nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def test_resampling_follows_the_affines():
    fine = nib.affines.from_matvec(np.eye(3), [-30.2, 0.1, -10.3])
    x, y, z = np.moveaxis(positions((60, 60, 60), fine), -1, 0)
    grid, notices = Grid((4, 5, 6), OBLIQUE), []
    at_scan = positions(grid.shape, OBLIQUE)
    ramp = nib.Nifti1Image(x + 2 * y - z, fine)
    linear = read_on_grid(ramp, grid, "weights", resample=True, linear=True, notices=notices)
    assert_allclose(linear, at_scan @ [1, 2, -1], atol=1e-4)
    assert "resampled" in notices[0]
    labels = nib.Nifti1Image(np.rint(x + 0.2).astype(np.int16) * 100, fine)
    nearest = read_on_grid(labels, grid, "labels", resample=True)
    assert_array_equal(nearest, np.rint(at_scan[..., 0] + 0.2) * 100)
    with pytest.raises(InputError, match="--resample"):
        read_on_grid(labels, grid, "labels")


def test_resampling_is_refused_only_where_the_images_hardly_overlap():
    grid = Grid((20, 4, 4), np.eye(4))

    def shifted(values, by):
        image = nib.Nifti1Image(values, np.eye(4) + by * np.eye(4, k=3))
        return read_on_grid(image, grid, "mask", resample=True)

    ones = np.ones(grid.shape)
    assert shifted(ones, 10)[:, 0, 0].tolist() == [0] * 10 + [1] * 10
    assert shifted(ones[:1, :2, :2], 5).sum() == 4
    with pytest.raises(InputError, match=r"hardly overlap \(5%\)"):
        shifted(ones, 19)
    with pytest.raises(InputError, match="misses the scan"):
        shifted(ones * (np.indices(grid.shape)[0] > 15), 10)


def test_arrays_and_several_values_a_voxel():
    grid = Grid(MASK.shape, OBLIQUE)
    assert_array_equal(read_on_grid(MASK[..., None].tolist(), grid, "mask"), MASK)
    stored = nib.Nifti1Image(DATA, OBLIQUE).as_reoriented([[1, -1], [2, 1], [0, 1]])
    assert_array_equal(read_on_grid(stored, grid, "field", volumes=7), DATA)
    with pytest.raises(InputError, match="has the shape"):
        read_on_grid(MASK[1:], grid, "mask", resample=True)


def test_real_samples_are_those_that_nibabel_reads(real_data):
    for name in ("philips-trace", "siemens-sagittal"):
        path = real_data / name / "dwi.nii.gz"
        assert_array_equal(load(path).data, nib.load(path).get_fdata().astype(np.float32))
