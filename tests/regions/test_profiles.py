import nibabel as nib
import numpy as np
import pytest
from dipy.io.stateful_tractogram import Space, StatefulTractogram
from dipy.io.streamline import save_tractogram
from dipy.tracking.streamline import set_number_of_points
from trx import trx_file_memmap

import dwimaps
from tests import heads

# Oblique, left-handed and with unequal sides, so that every convention of a format matters.
AFFINE = nib.affines.from_matvec(
    nib.eulerangles.euler2mat(0.2, -0.1, 0.15) @ np.diag([-5.0, 6, 4]), [66, -78, -62]
)
CENTRES = nib.affines.apply_affine(AFFINE, np.moveaxis(np.indices((30, 30, 32)), 0, -1))
SLOPES = np.array([0.001, 0.002, 0.003])


def ramp(points):
    """An FA that trilinear sampling gives exactly."""
    return 0.45 + points @ SLOPES


@pytest.fixture(scope="module")
def maps(fit_fa):
    return fit_fa(ramp(CENTRES) * heads.in_brain(CENTRES), AFFINE)


def profile(folder, tracts, column="mean", **options):
    rows = dwimaps.stats(folder, tracts=tracts, **options)
    return np.array([row[column] for row in rows if row["map"] == "FA"])


def stateful(lines, maps):
    return StatefulTractogram(lines, str(maps / "dti/FA.nii.gz"), Space.RASMM)


@pytest.mark.parametrize(("tube", "axis"), [(0, 2), (2, 0), (4, 1)])
def test_a_ramp_is_read_from_the_left_back_or_lower_end(maps, tmp_path, tube, axis):
    lines = heads.tube_streamlines(tube)
    ends = np.array([sorted(line[[0, -1]], key=lambda end: end[axis]) for line in lines])
    truth = ramp(np.linspace(ends[:, 0], ends[:, 1], 100))
    for name, stored in (("a", lines), ("b", [line[::-1] for line in lines[::-1]])):
        path = heads.write_tck(tmp_path / f"{name}.tck", stored)
        np.testing.assert_allclose(profile(maps, path), truth.mean(axis=1), atol=1e-5)
    np.testing.assert_allclose(profile(maps, path, "sd"), truth.std(axis=1, ddof=1), atol=1e-5)
    assert set(profile(maps, path, "count")) == {20}


def test_three_formats_agree_with_each_other_and_with_tcksample(fit_fa, tmp_path, mrtrix):
    maps = fit_fa(heads.fa_at(CENTRES), AFFINE)
    angles, random = np.linspace(0, np.pi, 40)[:, None], np.random.default_rng(0)
    arch = np.hstack([-35 * np.cos(angles), 10 * angles - 20, 35 * np.sin(angles) - 5])
    lines = [(arch + random.uniform(-4, 4, 3)).astype(np.float32) for _ in range(30)]
    even = heads.write_tck(tmp_path / "even.tck", set_number_of_points(lines, nb_points=50))
    mrtrix("tcksample", even, maps / "dti/FA.nii.gz", tmp_path / "samples.txt")
    theirs = np.loadtxt(tmp_path / "samples.txt").mean(axis=0)
    assert np.ptp(theirs) > 0.3
    mixed = [line[:: random.choice([-1, 1])] for line in lines]
    for ending in ("tck", "trk", "trx"):
        save_tractogram(stateful(mixed, maps), str(path := tmp_path / f"arch.{ending}"))
        np.testing.assert_allclose(profile(maps, path, points=50), theirs, atol=1e-4)
    names = profile(maps, tmp_path / "arch.*", "tract", points=2)[::2]
    assert names.tolist() == ["arch.tck", "arch.trk", "arch.trx"]


def test_each_group_of_a_trx_is_a_tract(maps, tmp_path):
    bundles = {"left": heads.tube_streamlines(0, 3), "right": heads.tube_streamlines(1, 4)}
    whole = trx_file_memmap.TrxFile.from_sft(stateful([*bundles["left"], *bundles["right"]], maps))
    whole.groups = {"left": np.arange(3, dtype="u4"), "right": np.arange(3, 7, dtype="u4")}
    trx_file_memmap.save(whole, str(tmp_path / "all.trx"))
    whole.close()
    apart = [heads.write_tck(tmp_path / f"all_{name}.tck", x) for name, x in bundles.items()]
    for column in ("tract", "count"):
        together = profile(maps, tmp_path / "all.trx", column)
        assert together.tolist() == profile(maps, apart, column).tolist()


def test_points_outside_the_fitted_voxels_are_not_counted(fit_fa, tmp_path, notices):
    fa = np.zeros((10, 3, 3))
    fa[:6] = 0.5
    lines = [np.array([(0.4, 1, 1), (9.4, 1, 1)]), np.array([(-3.6, 1, 1), (5.4, 1, 1)])]
    maps, path = fit_fa(fa, np.eye(4)), heads.write_tck(tmp_path / "t.tck", lines)
    assert profile(maps, path, "count", points=10).tolist() == [1, 1, 1, 1, 2, 2, 1, 1, 1, 1]
    # The zeros beyond the mask do not leak into the points at its edge.
    np.testing.assert_allclose(profile(maps, path, points=10), 0.5, atol=1e-5)
    assert any("for 40% of its length" in text for text in notices)


def test_weights_choose_among_the_streamlines(maps, tmp_path):
    left, right = (np.array([(x, 0, -20), (x, 0, 20)], float) for x in (-25, 25))
    path = heads.write_tck(tmp_path / "t.tck", [left, right])
    found = profile(maps, path, points=2, weights=np.where(CENTRES[..., 0] < 0, 3, 1))
    np.testing.assert_allclose(found, (3 * ramp(left) + ramp(right)) / 4, atol=1e-5)


def test_the_command_writes_a_table_and_a_picture_in_which_names_stay_text(maps, tmp_path, cli):
    lines = [*heads.tube_streamlines(0), np.zeros((1, 3)), np.ones((2, 3))]
    path = heads.write_tck(tmp_path / "=$x^$ 束.tck", lines)
    for _ in range(2):
        outcome = cli("stats", maps, "--tracts", path, "--points", 5, "-o", tmp_path / "p.tsv")
        assert (outcome.status, "2 of the 22 streamlines" in outcome.err) == (0, True)
    header, first, *_ = (tmp_path / "p.tsv").read_text("utf-8").splitlines()
    assert header.split() == ["model", "map", "unit", "tract", "point", "count", "mean", "sd"]
    assert first.startswith("dti\tFA\t\t'=$x^$ 束\t0\t20\t")
    assert (tmp_path / "p_profiles.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda line: line + 400, "another space.*--template"),
        (lambda line: (line - (100, 100, 0)) / 5 + (15, 18, 13), "voxel indices"),
        (lambda line: line * (-1, -1, 1), "LPS"),
    ],
)
def test_a_bundle_outside_the_scan_is_refused_with_its_cause(fit_fa, tmp_path, mistake, cause):
    affine, points = heads.grid(5.0, np.array([100, 100, 0]))
    maps = fit_fa(heads.fa_at(points - (100, 100, 0)), affine)
    lines = [mistake(np.add(line, (100, 100, 0))) for line in heads.tube_streamlines(0)]
    with pytest.raises(dwimaps.InputError, match=f"outside the scan's.*{cause}"):
        dwimaps.stats(maps, tracts=heads.write_tck(tmp_path / "t.tck", lines))


def test_refusals(maps, tmp_path):
    good = heads.write_tck(tmp_path / "good.tck", heads.tube_streamlines(0))
    for ending in ("tck", "trk", "trx"):
        save_tractogram(stateful(heads.tube_streamlines(0), maps), str(tmp_path / f"cut.{ending}"))
        (tmp_path / f"cut.{ending}").write_bytes((tmp_path / f"cut.{ending}").read_bytes()[:-500])
    for options, message in [
        *(({"tracts": tmp_path / f"cut.{x}"}, "cut short") for x in ("tck", "trk", "trx")),
        ({"tracts": heads.write_tck(tmp_path / "empty.tck", [])}, "no streamlines"),
        ({"tracts": maps / "dti/FA.nii.gz"}, "use --labels or --weights"),
        ({"tracts": tmp_path / "absent.tck"}, "does not exist"),
        ({"tracts": tmp_path / "absent*.tck"}, "No file matches"),
        ({"tracts": good, "labels": np.ones(CENTRES.shape[:3])}, "different tables"),
        ({"tracts": good, "points": 1}, "--points"),
        ({"tracts": good, "output": good}, "not a table from"),
        ({"points": 5, "labels": np.ones(CENTRES.shape[:3])}, "needs --tracts"),
    ]:
        with pytest.raises(dwimaps.InputError, match=message):
            dwimaps.stats(maps, **options)
