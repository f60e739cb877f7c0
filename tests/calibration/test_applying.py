"""A saved calibration in `fit`: its maps, its protocol and its file."""

import json
import pickle

import cloudpickle
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import dwimaps
from dwimaps.estimators.calibrated import file
from dwimaps.estimators.driver import fit_chunk
from dwimaps.estimators.registry import prepare
from dwimaps.models.registry import find_model
from dwimaps.models.settings import Settings
from tests.calibration.setups import FORMAT_1, changed, fit, leaky_sticks, protocol

PROTOCOL = protocol()
SIGNAL = leaky_sticks(PROTOCOL)
WXR = (0.075, 0.261, 0.395)
SHELLS = [(1000, 20, 12), (4000, 20, 24), (4000, 60, 24)]


def test_format_1_opens_and_means_what_it_did():
    result = fit(SIGNAL, PROTOCOL, uncertainty=True)
    np.testing.assert_allclose(result["WXR"], WXR, atol=0.002)
    np.testing.assert_allclose(result["WXR_sd"], (0.063, 0.054, 0.056), atol=0.002)
    assert not result["WXR_outside"].any()
    assert "WXR_outside_sd" not in result
    assert "60 ms" in result.metadata["maps"]["WXR"]["meaning"]
    assert any("off by 0.061" in notice and "0.145" in notice for notice in result.notices)


def test_the_other_maps_are_those_of_a_plain_fit():
    calibrated, plain = fit(SIGNAL, PROTOCOL), fit(SIGNAL, PROTOCOL, None)
    assert set(calibrated) - set(plain) == {"WXR", "WXR_outside"}
    for name in plain:
        np.testing.assert_array_equal(calibrated[name], plain[name])


def test_rotated_reordered_and_jittered_tables_are_the_same_protocol():
    random = np.random.default_rng(0)
    turn = Rotation.from_rotvec([0.3, 1.1, -0.5]).as_matrix()
    order = random.permutation(len(PROTOCOL))
    bvals = PROTOCOL.bvals * random.uniform(0.995, 1.005, len(PROTOCOL))
    other = changed(PROTOCOL, bvals=bvals, bvecs=PROTOCOL.bvecs @ turn, echo_time=95)[order]
    np.testing.assert_allclose(fit(7 * SIGNAL[:, order], other)["WXR"], WXR, atol=0.003)


def test_the_fibres_direction_hardly_matters():
    axes = Rotation.random(20, 0).apply([0, 0, 1])
    signal = np.array([leaky_sticks(PROTOCOL, axis=axis) for axis in axes])
    assert fit(signal, PROTOCOL)["WXR"].std(axis=0).max() < 0.02


def squashed():
    vectors = PROTOCOL.bvecs * [1, 1, 0.3]
    return changed(PROTOCOL, bvecs=vectors, bvec_length="normalize")


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (protocol([(1200, 20, 12), *SHELLS[1:]]), "no shell with b = 1000.*nearest has b = 1200"),
        (protocol([*SHELLS[:2], (4000, 50, 24)]), "no shell with b = 4000 s/mm², δ/Δ = 8/60"),
        (protocol(small_delta=10), "no shell with b = 1000 s/mm², δ/Δ = 8/20"),
        (protocol([*SHELLS, (6000, 20, 24)]), "calibration has no shell with b = 6000"),
        (protocol([(1000, 20, 30), *SHELLS[1:]]), "30 volumes, not 12"),
        (protocol(baselines=1), "1 baselines, not 4"),
        (squashed(), "spread differently"),
    ],
)
def test_another_protocol_is_refused_before_anything_is_written(other, cause, tmp_path):
    with pytest.raises(dwimaps.InputError, match=f"format1.json.*another protocol.*{cause}"):
        fit(leaky_sticks(other), other, output=tmp_path / "maps")
    assert not (tmp_path / "maps").exists()


def test_voxels_unlike_the_training_are_flagged_and_not_clipped():
    free_water = 100 * np.exp(-3 * PROTOCOL.bvals / 1000)
    crossing = (SIGNAL[0] + leaky_sticks(PROTOCOL, axis=(0, 1, 0))[0]) / 2
    rising = SIGNAL[0] * np.where(PROTOCOL.big_delta > 20, 1.8, 1)
    result = fit(np.array([SIGNAL[0], free_water, crossing, rising]), PROTOCOL, uncertainty=True)
    assert result["WXR_outside"].tolist() == [0, 1, 1, 1]
    assert (result["status"][1:] & 2).all()
    assert np.isnan(result["WXR_sd"][1:]).all()
    assert result["WXR"][3] < 0


def test_missing_samples():
    signal = np.tile(SIGNAL[1], (4, 1))
    signal[0, [0, 10, 30]] = np.nan
    signal[1, PROTOCOL.bvals == 1000] = np.nan
    signal[2], signal[3] = 0, np.nan
    result = fit(signal, PROTOCOL)
    assert result["WXR"][0] == pytest.approx(WXR[1], abs=0.02)
    assert np.isnan(result["WXR"][1:]).all()
    assert result["WXR_outside"][0] == 0
    assert (result["status"][1:] & 16).all(), "one shell is too few for the model itself"


def test_a_noisier_scan_gets_a_notice():
    noise = np.random.default_rng(0).standard_normal((100, len(PROTOCOL)))
    for snr, warned in ((50, False), (15, True)):
        notices = fit(SIGNAL[1] + noise * 100 / snr, PROTOCOL).notices
        assert any("trained at 31 to 80" in notice for notice in notices) == warned


def test_the_fitter_can_travel_to_a_dask_worker():
    model = find_model("exchange")
    estimator = prepare(model, PROTOCOL, Settings(calibration=FORMAT_1))
    maps = fit_chunk([pickle.loads(cloudpickle.dumps(estimator))], SIGNAL, None)[0]
    np.testing.assert_allclose(maps["WXR"], WXR, atol=0.002)
    assert "WXR_outside" not in model.diagnostics


def test_saved_maps_depend_on_the_calibrations_numbers_and_not_on_its_layout(tmp_path):
    copy, maps = tmp_path / "wxr.json", {"output": tmp_path / "maps", "report": False}
    copy.write_bytes(FORMAT_1.read_bytes())
    fit(SIGNAL, PROTOCOL, copy, **maps)
    record = json.loads(FORMAT_1.read_text("utf-8"), parse_int=float)
    copy.write_text(json.dumps(record, indent=1, sort_keys=True), "utf-16", newline="\r\n")
    fit(SIGNAL, PROTOCOL, copy, **maps)
    saved = dwimaps.load_result(tmp_path / "maps" / "exchange")
    np.testing.assert_allclose(saved["WXR"], WXR, atol=0.002)
    calibration = file.read_calibration(copy)
    calibration.regressor.centre[0] += 0.01
    file.write_calibration(copy, calibration)
    with pytest.raises(dwimaps.InputError, match="--force"):
        fit(SIGNAL, PROTOCOL, copy, **maps)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text.replace('"format": 1', '"format": 4'), "format 4.*Upgrade"),
        (lambda text: text.replace('"format": 1', '"format": "one"'), "damaged"),
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: text.replace("0.4293497", "0.4293498"), "damaged.*checksum"),
        (lambda text: text.replace("0.4293497", "NaN"), "damaged.*checksum"),
        (lambda text: text.replace('"b": 1000.0', '"b": 1500.0'), "damaged.*checksum"),
        (lambda text: text.replace('"whitening"', '"other"'), "damaged.*whitening"),
        (lambda text: text.replace('"substrates"', '"other"'), "damaged.*substrates"),
        (lambda text: text.replace('"informative"', "[]"), "damaged"),
        (lambda text: '{"format": 1}', "not a calibration"),
        (lambda text: "", "not a calibration"),
    ],
)
def test_a_bad_file_is_refused_by_name(damage, message, tmp_path):
    path = tmp_path / "bad.json"
    path.write_text(damage(FORMAT_1.read_text("utf-8")), "utf-8")
    with pytest.raises(dwimaps.InputError, match=f"bad.json.*{message}"):
        fit(SIGNAL, PROTOCOL, path)


def test_a_pickle_or_a_missing_file_is_refused(tmp_path):
    (tmp_path / "old.pkl").write_bytes(pickle.dumps({"format": 1}))
    for name in ("old.pkl", "missing.json"):
        with pytest.raises(dwimaps.InputError, match=name):
            fit(SIGNAL, PROTOCOL, tmp_path / name)
