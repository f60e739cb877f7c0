import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dwimaps.core.acquisition import Acquisition, table_frame, timing_notices, trace_images
from dwimaps.core.errors import InputError
from dwimaps.core.gradients import BaselinesOnlyError
from dwimaps.io.load import load
from dwimaps.io.table_writer import write_tables
from dwimaps.io.tables import read_acquisition
from tests.io.samples import (
    BVALS,
    BVECS,
    OBLIQUE,
    WORLD,
    lines,
    put,
    put_image,
    put_scan,
    put_tables,
)


def assert_clean(scan):
    assert_allclose(scan.acquisition.bvals, BVALS, rtol=1e-8)
    assert_allclose(scan.acquisition.bvecs, WORLD, atol=1e-9)


def scheme_rows(big=0.04, small=0.01, echo=0.08):
    strength = np.sqrt(BVALS * 1e6 / (0.04 - 0.01 / 3)) / (2.6752218744e8 * 0.01)
    return np.column_stack([BVECS, strength, np.tile([big, small, echo], (len(BVALS), 1))])


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize("bvals", [BVALS, BVALS[:, None], BVALS * 1e6])
@pytest.mark.parametrize("bvecs", [BVECS, BVECS.T, changed(BVECS, 0, np.nan), BVECS * 1.01])
def test_fsl_layouts(tmp_path, bvals, bvecs):
    put(tmp_path / "dwi.bval", lines(bvals))
    put(tmp_path / "dwi.bvec", lines(bvecs))
    scan = load(put_image(tmp_path / "dwi.nii"))
    assert_clean(scan)
    assert bool(scan.notices) == (bvals.max() > 1e6)
    assert scan._source.tables == (tmp_path / "dwi.bval", tmp_path / "dwi.bvec")


def test_three_volumes_follow_fsl_unless_lengths_say_otherwise(tmp_path):
    cycle = np.eye(3)[[1, 2, 0]]
    for vectors, stored in [(BVECS[:3], BVECS[:3].T), (BVECS[:3], BVECS[:3]), (cycle, cycle.T)]:
        put_tables(tmp_path, bvals=np.where(vectors.any(axis=1), 1000, 0), bvecs=stored.T)
        assert_allclose(read_acquisition(bval=tmp_path / "dwi.bval")[0].bvecs, vectors, atol=1e-9)


@pytest.mark.parametrize(
    ("image", "bval", "bvec"),
    [
        ("dwi.nii.gz", "dwi.bvals", "dwi.bvecs"),
        ("data.nii.gz", "bvals", "bvecs"),
        ("dwi.nii", "DWI.BVAL", "dwi.BVEC"),
        ("DWI.NII.GZ", "DWI.bval", "DWI.bvec"),
        ("a b [1] (é).v2.nii", "a b [1] (é).v2.bval", "a b [1] (e\u0301).v2.bvec"),
    ],
)
def test_tables_are_found(tmp_path, image, bval, bvec):
    put_tables(tmp_path, "other", bvals=BVALS * 2)
    put(tmp_path / bval, lines(BVALS))
    put(tmp_path / bvec, lines(BVECS.T))
    assert_clean(load(str(put_image(tmp_path / image))))
    assert_allclose(read_acquisition(bval=tmp_path / bval)[0].bvecs, BVECS, atol=1e-9)


def test_half_a_pair_is_completed_from_beside_the_image(tmp_path):
    image = put_scan(tmp_path, bvecs=BVECS[::-1])
    assert_clean(load(image, bvec=put(tmp_path / "rotated.txt", lines(BVECS))))


def test_several_tables_must_agree(tmp_path):
    image = put_scan(tmp_path)
    put(tmp_path / "dwi.b", lines(np.column_stack([-WORLD, BVALS])))
    put(tmp_path / "dwi.scheme", lines(scheme_rows()))
    scan = load(image)
    assert_clean(scan)
    assert scan.acquisition.big_delta[1] == 40
    assert "agrees with dwi.bval" in scan.notices[0]
    put(tmp_path / "dwi.b", lines(np.column_stack([BVECS, BVALS])))
    with pytest.raises(InputError, match=r"Several gradient tables.*Choose one"):
        load(image)
    assert_clean(load(image, bval=tmp_path / "dwi.bval"))
    with pytest.raises(InputError, match="Give one gradient table"):
        load(image, bval=tmp_path / "dwi.bval", grad=tmp_path / "dwi.b")
    put(tmp_path / "dwi.bvals", lines(BVALS * 2))
    with pytest.raises(InputError, match=r"dwi\.bvals could each belong"):
        load(image)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("dwi.scheme", "VERSION: STEJSKALTANNER  \n" + lines(scheme_rows())),
        ("dwi.scheme", "# note\nversion:,stejskaltanner,,\n" + lines(scheme_rows(), ",")),
        ("dwi.scheme", "% x y z\n" + lines(scheme_rows(echo=0))),
        ("dwi.scheme", "VERSION: BVECTOR\n" + lines(np.column_stack([BVECS, BVALS]))),
        ("dwi.scheme", "VERSION: BVECTOR\n" + lines(np.column_stack([BVECS, BVALS * 1e6]))),
        ("dwi.b", "# command_history: mrinfo\n" + lines(np.column_stack([WORLD, BVALS]))),
    ],
)
def test_camino_and_mrtrix(tmp_path, name, content):
    put(tmp_path / name, content)
    assert_clean(load(put_image(tmp_path / "dwi.nii")))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("VERSION: GRADIENT_WAVEFORM\n1 2 3", "version GRADIENT_WAVEFORM"),
        ("VERSION: BVECTOR\n" + lines(scheme_rows()), "7 columns"),
        (lines(scheme_rows(40, 10, 80)), r"looks like ms.*0\.08"),
        (lines(scheme_rows(0.01, 0.04)), "swapped"),
        (lines(scheme_rows() * [1, 1, 1, 1000, 1, 1, 1]), "mT/m"),
        (lines(changed(scheme_rows(), (2, 3), np.nan)), "volume 2"),
    ],
)
def test_bad_schemes(tmp_path, content, message):
    with pytest.raises(InputError, match=f"bad.scheme.*{message}"):
        read_acquisition(scheme=put(tmp_path / "bad.scheme", content))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"bvecs": changed(BVECS, 3, np.nan)}, r"dwi\.bvec.*volume 3"),
        ({"bvecs": changed(BVECS, 3, 1e308)}, r"volume 3.*overflows"),
        ({"bvecs": BVECS * 0.7}, r"dwi\.bvec.*scale-b.*normalize"),
        ({"bvals": BVALS / 1000}, r"dwi\.bval.*ms/µm²"),
        ({"bvals": BVALS * 0}, r"All 7 b-values in .*dwi\.bval"),
        ({"bvals": BVALS[:6]}, "6 b-values.*3 × 7"),
        ({"bvals": BVALS[:6], "bvecs": BVECS[:6]}, r"7 volumes.*6 entries.*dwi\.bval"),
        ({"bvals": BVECS.T, "bvecs": BVALS}, "3 × 7.*1 × 7.*swapped"),
    ],
)
def test_bad_fsl_tables(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        load(put_scan(tmp_path, **tables))


LPS = np.diag([-2.0, -2, 2, 1])
LPS_WORLD = BVECS * [-1, -1, 1]  # of BVECS, along the axes of an LPS image


@pytest.mark.parametrize("given", [(), ("bval",), ("bval", "bvec")])
def test_a_bvec_along_the_voxel_axes_yields_to_the_table_in_world_coordinates(tmp_path, given):
    image = put_scan(tmp_path, LPS)
    put(tmp_path / "dwi.b", lines(np.column_stack([LPS_WORLD, BVALS])))
    scan = load(image, **{kind: tmp_path / f"dwi.{kind}" for kind in given})
    assert_allclose(scan.acquisition.bvecs, LPS_WORLD, atol=1e-9)
    assert "dwi.b was used" in scan.notices[0]
    assert table_frame(scan.acquisition) == "world"
    assert_allclose(load(image, bvec_frame="voxel").acquisition.bvecs, LPS_WORLD, atol=1e-9)


@pytest.mark.parametrize(
    ("description", "frame"),
    [
        ({"GeneratedBy": [{"Name": "QSIPrep"}]}, "voxel"),
        ({"PipelineDescription": {"Name": "qsiprep"}}, "voxel"),
        ({"GeneratedBy": [{"Name": "mrtrix"}, {"Name": "qsiprep"}]}, "fsl"),
        ({"GeneratedBy": []}, "fsl"),
        ([], "fsl"),
    ],
)
def test_a_dataset_from_qsiprep_is_read_along_the_voxel_axes(tmp_path, description, frame):
    folder = tmp_path / "sub-1" / "dwi"
    folder.mkdir(parents=True)
    put(tmp_path / "dataset_description.json", json.dumps(description))
    image, mirrored = put_scan(folder, LPS), LPS_WORLD * [-1, 1, 1]
    for scan in (load(image), load(image, bval=folder / "dwi.bval", bvec=folder / "dwi.bvec")):
        expected = LPS_WORLD if frame == "voxel" else mirrored
        assert_allclose(scan.acquisition.bvecs, expected, atol=1e-9)
        assert table_frame(scan.acquisition[1:]) == frame
    assert_allclose(load(image, bvec_frame="fsl").acquisition.bvecs, mirrored, atol=1e-9)


@pytest.mark.parametrize("eddy", ["dwi.eddy_rotated_bvecs", "dwi.nii.gz.eddy_rotated_bvecs"])
@pytest.mark.parametrize(
    "unrotated",
    [
        {"bvals": BVALS, "bvecs": BVECS[:, ::-1].T},
        {"dwi.bval": BVALS, "dwi.bvec": BVECS[:, ::-1].T},
        {"dwi.bval": BVALS},
        {"dwi.b": np.column_stack([BVECS[:, ::-1], BVALS])},
    ],
)
def test_vectors_that_eddy_rotated_are_preferred(tmp_path, eddy, unrotated):
    for name, numbers in (unrotated | {eddy: BVECS.T}).items():
        put(tmp_path / name, lines(numbers))
    scan = load(put_image(tmp_path / "dwi.nii"))
    assert_clean(scan)
    assert [eddy in notice for notice in scan.notices] == [True]


@pytest.mark.parametrize("repeats", [1, 2])
@pytest.mark.parametrize("has_bvec", [False, True])
def test_eddys_merged_pairs_take_their_own_vectors(tmp_path, repeats, has_bvec):
    put_tables(tmp_path, bvals=np.tile(BVALS, repeats), bvecs=np.tile(BVECS[:, ::-1], (repeats, 1)))
    if not has_bvec:
        (tmp_path / "dwi.bvec").unlink()
    put(tmp_path / "dwi.eddy_rotated_bvecs", lines(np.tile(BVECS[:, ::-1], (2, 1)).T))
    with pytest.raises(InputError, match=r"14 vectors.*7 volumes.*for_SLR.*--bvec"):
        load(put_image(tmp_path / "dwi.nii"))
    put(tmp_path / "dwi.eddy_rotated_bvecs_for_SLR", lines(BVECS.T))
    scan = load(tmp_path / "dwi.nii")
    np.testing.assert_allclose(scan.acquisition.bvals, BVALS)
    np.testing.assert_allclose(scan.acquisition.bvecs, WORLD, atol=1e-8)
    assert "for_SLR" in scan.notices[-1]


def test_merged_pairs_of_an_earlier_run_of_eddy_are_passed_over(tmp_path):
    put(tmp_path / "dwi.eddy_rotated_bvecs", lines(BVECS.T))
    put(tmp_path / "dwi.eddy_rotated_bvecs_for_SLR", lines(BVECS[:4].T))
    scan = load(put_scan(tmp_path, bvecs=BVECS[:, ::-1]))
    np.testing.assert_allclose(scan.acquisition.bvecs, WORLD, atol=1e-8)


def test_vectors_that_are_given_win_over_those_of_eddy(tmp_path):
    eddy = put(tmp_path / "dwi.eddy_rotated_bvecs", lines(BVECS[:, ::-1].T))
    scan = load(put_scan(tmp_path), bvec=tmp_path / "dwi.bvec")
    assert_clean(scan)
    assert "eddy_rotated_bvecs was not used" in scan.notices[0]
    assert load(tmp_path / "dwi.nii", bvec=eddy).notices == ()


@pytest.mark.parametrize("b", [0, 5, 1000])
def test_baselines_only_raise_an_error_of_their_own(tmp_path, b):
    with pytest.raises(BaselinesOnlyError, match=r"dwi\.bval.*only baselines"):
        load(put_scan(tmp_path, bvals=[b] * 7, bvecs=BVECS * 0))


def test_notices_name_no_folder_and_quote_no_title(tmp_path):
    image = put_scan(tmp_path)
    put(tmp_path / "dwi.bval", "Jane Doe\n" + lines(BVALS).replace(".", ","))
    put(tmp_path / "dwi.json", json.dumps({"BigDelta": 0.04, "DiffusionScheme": "Bipolar"}))
    scan = load(image, big_delta=50)
    said = (*scan.notices, *timing_notices(scan.acquisition))
    assert len(said) == 4
    assert not any(tmp_path.name in notice or "Doe" in notice for notice in said)


def test_no_table(tmp_path):
    with pytest.raises(InputError, match=r"No gradient table.*--bval"):
        load(put_image(tmp_path / "dwi.nii"))


def test_vector_lengths(tmp_path):
    image = put_scan(tmp_path, bvecs=BVECS / 2)
    assert_clean(load(image, bvec_length="normalize"))
    assert_allclose(load(image, bvec_length="scale-b").acquisition.bvals, BVALS / 4)


@pytest.mark.parametrize(
    ("bvals", "baselines"),
    [([low, 995, 1000, 1005, 2000, 2010, 1990], 1) for low in (0.001, 0.5, 5, 15)]
    + [([5, 10, 20, 30, 50, 200, 800], 0), ([1000] * 7, 0)],
)
def test_b_is_kept_exactly(tmp_path, bvals, baselines):
    acquisition = load(
        put_scan(tmp_path, bvals=bvals, bvecs=changed(BVECS, 0, BVECS[1]))
    ).acquisition
    assert_array_equal(acquisition.bvals, bvals)
    assert acquisition.baselines.sum() == baselines


def test_trace_weighted_series(tmp_path):
    image = put_scan(tmp_path, bvecs=BVECS * 0)
    assert load(image).acquisition.bvecs is None
    (tmp_path / "dwi.bvec").unlink()
    assert load(image).acquisition.bvecs is None
    assert "trace-weighted" in load(image).notices[0]


def test_sidecar(tmp_path):
    image = put_scan(tmp_path)
    fields = {"SmallDelta": 0.0106, "LargeDelta": [0.0431] * 6 + [0.06], "EchoTime": "0.09"}
    put(tmp_path / "dwi.json", json.dumps(fields | {"DiffusionScheme": "Bipolar"}))
    scan = load(image)
    assert_array_equal(scan.acquisition.big_delta, [43.1] * 6 + [60])
    assert (scan.acquisition.small_delta[0], scan.acquisition.echo_time[0]) == (10.6, 90)
    assert scan.notices == ()
    assert "Bipolar" in timing_notices(scan.acquisition)[0]
    assert scan._source.tables[-1].name == "dwi.json"
    assert load(image, small_delta=10.6).notices == ()
    overridden = load(image, small_delta=12)
    assert overridden.acquisition.small_delta[0] == 12
    assert "10.6 ms, but 12 ms from --small-delta" in overridden.notices[0]
    assert load(image, sidecar={"BigDelta": 0.05}).acquisition.big_delta[0] == 50
    assert load(image, sidecar={}).acquisition.big_delta is None


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        ({}, {"small_delta": 0.0106, "big_delta": 0.0431}, r"seconds.*43\.1"),
        ({}, {"small_delta": 0.0106}, r"seconds.*10\.6"),
        ({}, {"small_delta": 40, "big_delta": 10}, "swapped"),
        ({"EchoTime": [0.08, 0.09]}, {}, "2 values for 7 volumes"),
        ({"EchoTime": [0.08] * 6 + ["short"]}, {}, "EchoTime must be a number"),
        ({}, {"bvec_frame": "wrld"}, "Did you mean 'world'"),
    ],
)
def test_bad_timing_and_options(tmp_path, fields, options, message):
    put(tmp_path / "dwi.json", json.dumps(fields))
    with pytest.raises(InputError, match=message):
        load(put_scan(tmp_path), **options)


@pytest.mark.parametrize("vectors", [BVECS, None])
def test_written_tables_read_back(tmp_path, vectors):
    timing = {"small_delta": 10.6, "big_delta": np.linspace(20, 50, 7) + 0.1, "echo_time": 65.3}
    written = Acquisition(BVALS, vectors, **timing)
    paths = write_tables(tmp_path / "a.b.c", written, OBLIQUE)
    read = load(put_image(tmp_path / "a.b.c.nii", affine=OBLIQUE))
    assert read._source.tables == tuple(paths)
    assert json.loads(paths[2].read_bytes())["SmallDelta"] == 0.0106
    for name in ("bvals", *timing):
        assert_array_equal(getattr(read.acquisition, name), getattr(written, name))
    if vectors is None:
        assert read.acquisition.bvecs is None
    else:
        assert_allclose(read.acquisition.bvecs, vectors, atol=1e-7)


def test_real_tables(real_data):
    scans = {path.parent.name: load(path) for path in real_data.glob("*/dwi.nii.gz")}
    assert len(scans) >= 7
    assert scans["brain-8-shells"].acquisition.small_delta[0] == 31.7
    assert scans["genu-36-shells"].acquisition.bvals.max() == pytest.approx(45816, rel=1e-3)
    assert scans["cord-ivim"].acquisition.bvecs is None
    traced = load(real_data / "philips-trace" / "dwi_ADC.nii.gz").acquisition
    assert np.flatnonzero(trace_images(traced)).tolist() == [16]
