"""Metadata that is odd or bad, and series whose metadata differ."""

import json

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table

import dwimaps
import dwimaps.dipy
from dwimaps.report.notices import is_actionable
from tests.io.samples import BVALS, BVECS, DATA, LAS, put, put_image, put_scan, put_tables


def scan_with(folder, **fields):
    put(folder / "dwi.json", json.dumps(fields))
    return put_scan(folder)


@pytest.mark.parametrize(
    ("fields", "times", "notices"),
    [
        ({"SmallDelta": 14.2, "LargeDelta": 43.0, "EchoTime": 88}, (14.2, 43, 88), 3),
        ({"SmallDelta": 0.0142, "BigDelta": [0] + [43] * 6, "EchoTime": 0.088}, (14.2, 43, 88), 1),
        (
            {"SmallDelta": 2, "BigDelta": 4.5, "LargeDelta": 0.0045, "EchoTime": 0.02},
            (2, 4.5, 20),
            2,
        ),
        ({"SmallDelta": 0.005, "BigDelta": 1.2, "EchoTime": 1.3}, (5, 1200, 1300), 0),
    ],
)
def test_a_sidecars_times_in_ms(tmp_path, fields, times, notices):
    scan = dwimaps.load(scan_with(tmp_path, **fields))
    read = scan.acquisition
    assert (read.small_delta[1], read.big_delta[1], read.echo_time[1]) == times
    assert ["read as ms" in text for text in scan.notices] == [True] * notices


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"SmallDelta": True}, "must be a number"),
        ({"SmallDelta": "long"}, "must be a number"),
        ({"SmallDelta": []}, "must be a number"),
        ({"SmallDelta": 0}, "not a positive"),
        ({"SmallDelta": 1e-5}, "looks like seconds"),
        ({"SmallDelta": 0.05}, "swapped"),
        ({"BigDelta": [0.04, 0.05]}, "2 values for 7"),
        ({"BigDelta": 43000}, "no scan has"),
        ({"LargeDelta": 0.05}, "differ"),
    ],
)
def test_a_bad_time_stops_only_models_that_need_it(tmp_path, fields, cause):
    image = scan_with(tmp_path, **{"SmallDelta": 0.01, "BigDelta": 0.04} | fields)
    result = dwimaps.fit(image, "dti")
    expected = dwimaps.fit(image, "dti", sidecar={})
    np.testing.assert_array_equal(result["MD"], expected["MD"])
    assert any(cause in text for text in result.notices)
    with pytest.raises(dwimaps.InputError, match=rf"dwi\.json.*{cause}.*--big-delta"):
        dwimaps.fit(image, "ball-cylinder")
    timed = dwimaps.load(image, small_delta=12, big_delta=30).acquisition
    assert (timed.small_delta[1], timed.big_delta[1]) == (12, 30)


@pytest.mark.parametrize("value", ["short", -1, 0, [0.08, 0.08]])
def test_one_bad_echo_time_stops_no_model(tmp_path, value):
    scan = dwimaps.load(scan_with(tmp_path, EchoTime=value))
    assert scan.acquisition.echo_time is None
    assert "TE counts as unknown" in scan.notices[0]


def test_a_table_of_dipy_with_times_in_ms_stops_only_timed_models():
    gtab = gradient_table(BVALS, bvecs=BVECS, small_delta=10.6, big_delta=43.1)
    assert np.isfinite(dwimaps.dipy.Model(gtab, "dti").fit(DATA).md).all()
    assert np.isfinite(dwimaps.fit(dwimaps.Scan(DATA, gtab), "dti")["MD"]).all()
    with pytest.raises(dwimaps.InputError, match="where seconds"):
        dwimaps.dipy.Model(gtab, "ball-cylinder")
    with pytest.raises(dwimaps.InputError, match="where seconds"):
        dwimaps.predict("ball-cylinder", gtab, f=0.5, d_par=1.7, R=2, direction=(1, 0, 0))


def put_series(folder, stem, affine=LAS, data=DATA, **fields):
    put_tables(folder, stem)
    put(folder / f"{stem}.json", json.dumps(fields))
    return put_image(folder / f"{stem}.nii", data, affine)


DIFFERENCES = [
    ("EchoTime", (0.07, 0.11), "echo time, from 70 to 110 ms"),
    ("LargeDelta", (0.03, 0.05), "Δ, from 30 to 50 ms"),
    ("SmallDelta", (0.01, 0.02), "δ, from 10 to 20 ms"),
    ("PhaseEncodingDirection", ("j", "j-"), "phase-encoding directions"),
    ("TotalReadoutTime", (0.03, 0.06), "readout times"),
]


@pytest.mark.parametrize(("key", "values", "finding"), DIFFERENCES)
def test_series_that_differ_are_named_whether_joined_or_merged(tmp_path, key, values, finding):
    def notices(pair):
        joined = [
            put_series(tmp_path, stem, **{key: x}) for stem, x in zip("ab", pair, strict=True)
        ]
        sources = {f"run-{k}_dwi.nii.gz": {key: x} for k, x in enumerate(pair)}
        merged = put_series(tmp_path, "merged", SourceMetadata=sources, **{key: pair[0]})
        return dwimaps.load(joined).notices[1:], dwimaps.load(merged).notices

    assert [[finding in text for text in found] for found in notices(values)] == [[True]] * 2
    assert notices(values[:1] * 2) == ((), ())


def test_merged_series_whose_volumes_have_their_echo_times_get_no_warning(tmp_path):
    sources = {"a": {"EchoTime": 0.07}, "b": {"EchoTime": 0.11}, "c": "damaged"}
    image = put_series(tmp_path, "dwi", SourceMetadata=sources, EchoTime=[0.07] * 4 + [0.11] * 3)
    assert dwimaps.load(image).notices == ()


def test_phase_encoding_is_compared_in_the_world_and_is_no_warning_once_corrected(tmp_path):
    flipped = nib.Nifti1Image(DATA, LAS).as_reoriented([[0, 1], [1, -1], [2, 1]])
    first = put_series(tmp_path, "a_desc-preproc", PhaseEncodingDirection="j")

    def warns(stem, direction):
        other = put_series(tmp_path, stem, flipped.affine, PhaseEncodingDirection=direction)
        return list(map(is_actionable, dwimaps.load([first, other]).notices[1:]))

    assert warns("b", "j-") == []
    assert warns("b", "j") == [True]
    assert warns("b_desc-preproc", "j") == [False]


def test_fit_and_bids_judge_the_same_inherited_metadata(tmp_path):
    (folder := tmp_path / "study/sub-01/dwi").mkdir(parents=True)
    put(tmp_path / "study/dataset_description.json", "{}")
    put(tmp_path / "study/dwi.json", '{"EchoTime": 0.08, "PhaseEncodingDirection": "j"}')
    put(tmp_path / "study/dir-PA_dwi.json", '{"PhaseEncodingDirection": "j-"}')
    images = [put_series(folder, f"sub-01_dir-{x}_dwi", MultipartID="1") for x in ("AP", "PA")]
    dwimaps.run_bids(tmp_path / "study", tmp_path / "out", model="dti", mask="none", report=False)
    stored = json.loads(next((tmp_path / "out").rglob("*_fit.json")).read_bytes())
    result = dwimaps.fit(images, "dti")
    assert list(result.notices) == stored["notices"]
    assert any("phase-encoding" in text for text in result.notices)
    assert result.metadata["echo_times"] == stored["echo_times"] == [80]
    assert "MultipartID" not in json.dumps(stored)
