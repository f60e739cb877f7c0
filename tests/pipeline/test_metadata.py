"""Metadata that is odd or bad, and series whose metadata differ."""

import json

import numpy as np
import pytest
from dipy.core.gradients import gradient_table

import dwimaps
import dwimaps.dipy
from tests.io.samples import BVALS, BVECS, DATA, put, put_scan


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
