import numpy as np
import pytest
from dipy.data import get_fnames
from scipy.ndimage import binary_erosion

from dwimaps.core.scan import Scan
from dwimaps.io.load import load
from dwimaps.io.nifti import read_on_grid
from dwimaps.io.views import with_volumes
from dwimaps.preprocess.mask import automatic_mask
from tests.conftest import ROOT
from tests.preprocess.phantoms import head, protocol, radius, rician

PROTOCOL = protocol(directions=6)


def assert_finds(data, tissue, acquisition=PROTOCOL):
    mask, notices = automatic_mask(Scan(data, acquisition))
    assert (mask.dtype, notices) == (bool, [])
    assert mask[tissue].mean() > 0.99
    assert mask[~tissue].sum() < 0.1 * tissue.sum()


def assert_keeps_all(scan):
    mask, notices = automatic_mask(scan)
    assert mask.shape == scan.shape
    assert mask.all()
    assert "no background" in notices[0]


@pytest.mark.parametrize("shape", [(24, 26, 22), (48, 48, 1), (2, 48, 48), (48, 48)])
@pytest.mark.parametrize(
    ("tissue", "sigma"),
    [
        ({}, 0),
        ({}, 0.2),
        ({"csf": 8}, 0.05),
        ({"diffusivity": 0.15}, 0.05),
        ({"diffusivity": 2.2}, 0.05),
    ],
    ids=["zeroed", "noisy", "bright CSF", "fixed", "water"],
)
def test_phantoms(shape, tissue, sigma):
    signal, inside = head(shape, PROTOCOL, **tissue)
    assert_finds(rician(signal, sigma), inside)


def test_a_large_volume_and_one_without_a_baseline():
    acquisition = protocol(0, (500, 1500), 2)
    signal, inside = head((70, 80, 72), acquisition)
    assert_finds(rician(signal, 0.03), inside, acquisition)


def test_faulty_samples():
    signal, inside = head((24, 24, 24), PROTOCOL)
    data = rician(signal, 0.05)
    data[12, 12, 12], data[12, 9, 6, 0], data[10, 10, 10] = np.nan, np.inf, 1e12
    assert_finds(data, inside)
    data[~inside] = np.nan
    assert_finds(data, inside)


def test_scale_and_storage_order_do_not_matter():
    data = rician(head((24, 26, 22), PROTOCOL, csf=3)[0], 0.1)
    mask = automatic_mask(Scan(data, PROTOCOL))[0]
    for scale in (1e-6, 1e6):
        assert (automatic_mask(Scan(data * scale, PROTOCOL))[0] == mask).all()
    stored = automatic_mask(Scan(data[::-1].transpose(2, 0, 1, 3), PROTOCOL))[0]
    assert (stored == mask[::-1].transpose(2, 0, 1)).all()


@pytest.mark.parametrize("shape", [(), (1, 1, 1), (500,), (500, 1, 1), (20, 20, 1), (12, 12, 12)])
@pytest.mark.parametrize("sigma", [0, 0.2])
def test_uniform_data_has_no_background(shape, sigma):
    signal = np.broadcast_to(np.exp(-PROTOCOL.bvals / 1000), (*shape, len(PROTOCOL)))
    assert_keeps_all(Scan(rician(signal, sigma), PROTOCOL))


def test_tissue_beside_bright_csf_is_no_background():
    b, in_csf = PROTOCOL.bvals / 1000, radius((20, 20, 20))[..., None] < 0.8
    signal = np.where(in_csf, 3 * np.exp(-3 * b), np.exp(-0.8 * b))
    assert_keeps_all(Scan(rician(signal, 0.03), PROTOCOL))


@pytest.mark.parametrize("name", ["small_101D", "small_64D"])
def test_dipys_crops(name):
    image, bval, bvec = get_fnames(name=name)
    assert_keeps_all(load(image, bval=bval, bvec=bvec))


@pytest.mark.parametrize("name", ["genu-36-shells", "camino-cylinders"])
def test_real_rows_of_voxels(real_data, name):
    assert_keeps_all(load(real_data / name / "dwi.nii.gz"))


def test_the_brain_matches_its_own_mask(real_data):
    scan = load(real_data / "brain-8-shells" / "dwi.nii.gz")
    own = read_on_grid(real_data / "brain-8-shells" / "mask.nii.gz", scan._source.grid, "mask") > 0
    mask = automatic_mask(scan)[0]
    assert mask[own].mean() > 0.97
    assert own[mask].mean() > 0.9


@pytest.mark.parametrize("name", ["canon-head", "philips-trace", "siemens-sagittal"])
def test_whole_heads_agree_with_mrtrix(real_data, mrtrix, tmp_path, name):
    image, bvec, bval = (real_data / name / f"dwi.{end}" for end in ("nii.gz", "bvec", "bval"))
    mrtrix("dwi2mask", image, "-fslgrad", bvec, bval, tmp_path / "mask.nii")
    scan = load(image)
    theirs = read_on_grid(tmp_path / "mask.nii", scan._source.grid, "mask") > 0
    ours = automatic_mask(scan)[0]
    assert 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()) >= 0.95
    assert ours[binary_erosion(theirs, iterations=3)].mean() > 0.999  # with the ventricles


def test_the_middle_of_a_head_survives_coils_and_noise(real_data):
    scan = load(real_data / "canon-head" / "dwi.nii.gz")
    data, brain = scan.data, automatic_mask(scan)[0]
    middle = binary_erosion(brain, iterations=6)
    offsets = np.moveaxis(np.indices(brain.shape), 0, -1) - np.argwhere(brain).mean(axis=0)
    coils = 1 + 2 * np.minimum(np.linalg.norm(offsets, axis=-1, keepdims=True) / 25, 1.3) ** 2
    for changed in (data * coils, rician(data, np.median(data[brain, 0]) / 5)):
        mask = automatic_mask(Scan(changed, scan.acquisition, scan.affine))[0]
        assert mask[middle].mean() > 0.99


@pytest.fixture(scope="module")
def canon(real_data):
    """A head's first volumes, its brain, and each voxel's place in that from −1 to 1."""
    scan = with_volumes(load(real_data / "canon-head" / "dwi.nii.gz"), np.arange(4))
    brain = automatic_mask(scan)[0]
    inside = np.argwhere(brain)
    places = np.moveaxis(np.indices(brain.shape), 0, -1) - inside.mean(axis=0)
    return scan, brain, places / (np.ptp(inside, axis=0) / 2)


@pytest.mark.parametrize("stripped", [False, True])
@pytest.mark.parametrize("fault", ["shading", "lesion"])
def test_uneven_brightness_does_not_cut_the_brain(canon, fault, stripped):
    scan, brain, places = canon
    lesion = np.linalg.norm(places - (0, 0.3, 0), axis=-1) < 0.5
    factor = 3 ** places[..., 1].clip(-1, 1) if fault == "shading" else 1 + 5 * lesion
    data = scan.data * (factor * (brain | (not stripped)))[..., None]
    mask, notices = automatic_mask(Scan(data, scan.acquisition, scan.affine))
    assert mask[brain].mean() > 0.98
    assert mask[~brain].sum() <= (0 if stripped else 0.05 * brain.sum())
    assert ["--mask" in text for text in notices] == ([] if stripped else [True])


def discs(*circles, size=96):
    """(size, size) an image of (x, y, radius, baseline) discs, each drawn over the last."""
    image, (x, y) = np.zeros((size, size)), np.indices((size, size))
    for centre_x, centre_y, reach, baseline in circles:
        image[np.hypot(x - centre_x, y - centre_y) < reach] = baseline
    return image


def scan_of(baseline):
    return rician(baseline[..., None] * np.exp(-PROTOCOL.bvals / 1000), 0.02)


def test_scalp_and_eyes_are_left_out():
    brain = discs((48, 52, 32, 1))
    image = discs((48, 52, 38, 0.9), (48, 52, 35, 0), (48, 52, 32, 1), (30, 9, 6, 3), (66, 9, 6, 3))
    image[47:49, 14:22] = 1  # a bridge through the skull
    mask = automatic_mask(Scan(scan_of(image), PROTOCOL))[0]
    assert mask[brain > 0].all()
    assert not mask[discs((48, 52, 35.5, 1)) == 0].any()


@pytest.mark.parametrize("sigma", [0.05, 0.1, 0.2])
def test_noise_and_ghosts_around_an_object_are_no_dim_tissue(sigma):
    ghosts = discs((48, 48, 99, 0.04), (48, 48, 30, 1))[..., None]
    assert_finds(ghosts * np.exp(-PROTOCOL.bvals / 1000), ghosts[..., 0] == 1)
    assert_finds(rician(scan_of(discs((48, 48, 30, 1))), sigma, seed=1), ghosts[..., 0] == 1)


def test_a_bright_lesion_in_a_crop_is_not_taken_for_the_object():
    image = discs((48, 48, 99, 1), (48, 48, 20, 8))
    assert automatic_mask(Scan(scan_of(image), PROTOCOL))[0].all()


@pytest.mark.parametrize(
    "image",
    [
        discs(*[(x, y, 6 + x / 20, 0.6 + y / 100) for x in (16, 48, 80) for y in (16, 48, 80)]),
        discs((30, 48, 26, 0.38), (72, 30, 14, 1), (72, 66, 14, 1)),
        np.eye(96) + np.eye(96, k=1),
    ],
    ids=["vials", "a dim liver beside kidneys", "a nerve"],
)
def test_objects_that_are_no_head(image):
    assert_finds(scan_of(image), image > 0)


def test_the_cord_and_the_sample_are_kept(real_data):
    cord = load(real_data / "cord-ivim" / "dwi.nii.gz")
    canal = read_on_grid(real_data / "cord-ivim" / "mask.nii.gz", cord._source.grid, "mask") > 0
    mask = automatic_mask(cord)[0]
    assert mask[binary_erosion(canal, np.ones((7, 7, 1)))].all()
    assert mask.mean() < 0.3
    sample = load(ROOT / "sample_data" / "dwi.nii.gz")
    own = read_on_grid(ROOT / "sample_data" / "mask.nii.gz", sample._source.grid, "mask") > 0
    mask, notices = automatic_mask(sample)
    assert mask[own].all()
    assert (mask.sum() < 1.05 * own.sum(), notices) == (True, [])
