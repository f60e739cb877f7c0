"""The sample scan agrees with its truth maps and with the script that builds it."""

import json
import runpy
from pathlib import Path

import nibabel
import numpy as np
import pytest

from dwimaps.io.tables import read_acquisition

FOLDER = Path(__file__).parents[2] / "sample_data"


def read(name):
    return nibabel.load(FOLDER / f"{name}.nii.gz").get_fdata()


@pytest.fixture(scope="module")
def acquisition():
    image = FOLDER / "dwi.nii.gz"
    return read_acquisition(image, nibabel.load(image).affine)[0]


def test_it_is_small_and_its_protocol_serves_every_model(acquisition):
    files = [path for path in FOLDER.rglob("*") if path.is_file()]
    assert sum(path.stat().st_size for path in files) <= 3_000_000
    assert not acquisition.notices
    assert set(acquisition.big_delta) == {20, 40, 70}
    b = np.unique(acquisition.bvals[acquisition.big_delta == 20])
    assert np.sum((b > 0) & (b <= 150)) >= 4
    assert np.sum(b >= 3000) >= 3
    assert b.max() >= 6000


def test_tensors_point_along_the_true_world_directions(acquisition):
    fibres = (read("truth/f") > 0) & np.isfinite(read("truth/direction")[..., 0])
    used = (acquisition.bvals <= 1000) & (acquisition.big_delta == 20)
    g, b = acquisition.bvecs[used], acquisition.bvals[used]
    design = np.column_stack([np.einsum("n,ni,nj->nij", -b, g, g).reshape(-1, 9), np.ones(len(b))])
    tensors = np.linalg.lstsq(design, np.log(read("dwi")[fibres][:, used].T))[0][:9].T
    values, vectors = np.linalg.eigh(tensors.reshape(-1, 3, 3))
    cosines = np.abs(np.sum(vectors[..., 2] * read("truth/direction")[fibres], axis=1))
    assert np.percentile(cosines, 1) > np.cos(np.radians(10))
    parallel = read("truth/coherence")[fibres] == 1
    assert np.median(values[parallel, 2]) * 1000 == pytest.approx(1.8, rel=0.03)


def test_fanning_and_crossing_lower_the_anisotropy_by_their_coherence(acquisition):
    """The signal's second harmonic is that of parallel fibres times the coherence."""
    shell = acquisition.bvals == 2000
    g, labels, signal = acquisition.bvecs[shell], read("truth/labels"), read("dwi")[..., shell]
    design = np.einsum("ni,nj->nij", g, g).reshape(-1, 9)

    def anisotropy(label):
        forms = np.linalg.lstsq(design, signal[labels == label].T)[0].T.reshape(-1, 3, 3)
        return np.linalg.eigvalsh(forms).std(axis=1).mean()

    for spread, parallel in ((9, 3), (10, 7)):
        coherence = read("truth/coherence")[labels == spread]
        assert len(coherence) > 200
        assert coherence.max() < 0.8
        assert anisotropy(spread) / anisotropy(parallel) == pytest.approx(coherence[0], abs=0.02)


def test_every_voxel_with_axons_has_their_truth():
    white = read("truth/labels") >= 3
    for name in ("f", "f_cells", "R", "WXR", "permeability", "coherence", "D_app", "K_app"):
        assert np.isfinite(read(f"truth/{name}")[white]).all(), name


def test_the_true_cumulants_give_the_mean_signal_at_low_b(acquisition):
    labels, signal = read("truth/labels"), read("dwi")
    for label in (1, *range(3, 13)):
        d, k, s0 = (read(f"truth/{name}")[labels == label][0] for name in ("D_app", "K_app", "S0"))
        mean = signal[labels == label][:, acquisition.bvals == 700].mean()
        assert mean == pytest.approx(s0 * np.exp(-0.7 * d + (0.7 * d) ** 2 * k / 6), rel=0.01)


def test_only_the_lesion_leaks_and_it_lies_on_the_left():
    names = json.loads((FOLDER / "truth" / "labels.json").read_text(encoding="utf-8"))
    leaky = read("truth/WXR") > 0
    assert {names[str(int(label))] for label in read("truth/labels")[leaky]} == {"lesion"}
    affine = nibabel.load(FOLDER / "mask.nii.gz").affine
    assert nibabel.affines.apply_affine(affine, np.argwhere(leaky))[:, 0].max() < 0


def test_the_script_rebuilds_it_to_within_noise(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    runpy.run_path(FOLDER / "build.py")["build"](tmp_path, walkers=5000)
    for name in (
        "mask",
        "truth/labels",
        "truth/f",
        "truth/f_cells",
        "truth/direction",
        "truth/coherence",
    ):
        rebuilt = nibabel.load(tmp_path / f"{name}.nii.gz").get_fdata()
        np.testing.assert_allclose(rebuilt, read(name), atol=1e-5)
    # Axons that bend around each other have slightly other radii after another machine's rounding.
    radii, is_straight = (
        nibabel.load(tmp_path / "truth/R.nii.gz").get_fdata(),
        read("truth/labels") < 11,
    )
    np.testing.assert_allclose(radii[is_straight], read("truth/R")[is_straight], atol=1e-5)
    np.testing.assert_allclose(radii, read("truth/R"), rtol=0.01)
    # The Rician noise is drawn alike, which leaves the walk's: at most S0 / √(2 walkers).
    difference = nibabel.load(tmp_path / "dwi.nii.gz").get_fdata() - read("dwi")
    assert np.sqrt(np.mean(difference[read("truth/f") > 0] ** 2)) < 1.5 * 250 / np.sqrt(10_000)
