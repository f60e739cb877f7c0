"""A posterior that `calibrate` trains into a file, and the fits that it serves."""

import json

import numpy as np
import pytest

import dwimaps
from dwimaps import InputError
from tests import synthetic
from tests.estimators.test_posterior import CLINICAL, crossing, fit, subject

pytestmark = pytest.mark.usefixtures("brief_training")


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("standard", {"tissue": "fixed", "bounds": {"f": (0.1, 0.9)}}),
        ("zeppelin-stick", {"fibres": "any", "fix": {"d_par": 1.9}}),
        ("ball-stick", {"method": "posterior", "fix": {"direction": "z"}}),
    ],
)
def test_a_calibration_of_any_posterior_gives_the_maps_of_its_training(model, options, tmp_path):
    path, signal = tmp_path / "calibration.json", crossing(subject(1))
    summary = dwimaps.calibrate(CLINICAL, path, model=model, snr=50, **options)
    trained = synthetic.fit(model, subject(1), signal, sigma=0.02, **options)
    same = {k: x for k, x in options.items() if k in ("fibres", "method") or model == "ball-stick"}
    if model == "ball-stick":  # With a known axis, a turn of the head makes another protocol.
        signal = crossing(CLINICAL)
        trained = synthetic.fit(model, CLINICAL, signal, sigma=0.02, **options)
    table = CLINICAL if model == "ball-stick" else subject(1)
    order = np.random.default_rng(0).permutation(len(table))
    found = synthetic.fit(
        model, table[order], signal[:, order], sigma=0.02, calibration=path, **same
    )
    assert found.metadata["training"]["id"] == summary["id"] == trained.metadata["training"]["id"]
    np.testing.assert_allclose(found["f"], trained["f"], atol=1e-4)


@pytest.mark.parametrize("from_samples", [False, True])
def test_a_calibration_takes_the_shells_that_its_fit_takes(from_samples, tmp_path):
    table, path = synthetic.shells({500: 12, 1000: 12, 5000: 12}, 3), tmp_path / "calibration.json"
    scan = dwimaps.Scan(crossing(table), table)
    options = {"model": "fwdti", "method": "posterior", "b_max": "auto"}
    source = {"scan": scan, "mask": "none"} if from_samples else {"scan": table}
    summary = dwimaps.calibrate(output=path, snr=50, **source, **options)
    trained = dwimaps.fit(scan, sigma=0.02, **options)
    found = dwimaps.fit(scan, sigma=0.02, calibration=path, **options)
    assert found.metadata["training"]["id"] == summary["id"] == trained.metadata["training"]["id"]
    assert len(found.metadata["inputs"]["volumes_used"]) == 27
    dwimaps.calibrate(table, path, snr=50, force=True, **options | {"b_max": None})
    with pytest.raises(InputError, match="another protocol"):
        dwimaps.fit(scan, sigma=0.02, calibration=path, **options)


def test_a_posteriors_density_is_not_held_to_that_of_packs():
    summary = dwimaps.calibrate(CLINICAL, model="standard", snr=50, density="0:0.9")
    assert summary["priors"]["f"] == [0, 0.9]


def test_a_calibration_with_a_damaged_heading_is_refused_as_such(tmp_path):
    path = tmp_path / "calibration.json"
    dwimaps.calibrate(CLINICAL, path, model="zeppelin-stick", snr=50, fibres="any")
    whole = json.loads(path.read_text("utf-8"))
    for key, value in [("format", "3"), ("format", 2.5), ("model", None), ("fibres", [])]:
        path.write_text(json.dumps(whole | {key: value}), "utf-8")
        with pytest.raises(InputError, match=f"damaged: its '?{key}"):
            fit(crossing(CLINICAL), calibration=path)


def test_a_calibration_names_the_options_that_it_was_made_with(tmp_path):
    path = tmp_path / "calibration.json"
    dwimaps.calibrate(CLINICAL, path, model="zeppelin-stick", snr=50, fibres="any")
    with pytest.raises(InputError, match="made for --fibres any"):
        fit(crossing(CLINICAL), fibres="one", method="posterior", calibration=path)
    with pytest.raises(InputError, match="--method posterior"):
        fit(crossing(CLINICAL), fibres=None, calibration=path)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "all"}, "serves one model"),
        ({"model": "axons,standard"}, "serves one model"),
        ({"model": "standard", "walkers": 500}, "takes no --walkers"),
        ({"model": "dti"}, "nothing to calibrate"),
        ({"model": "standard", "method": "least-squares"}, "nothing to calibrate"),
        ({"model": "standard", "radius": "1:2"}, "no R for --radius"),
        ({"model": "axons", "radius": "1:2", "bounds": {"R": (1, 3)}}, "both set R"),
        ({"model": "exchange", "tissue": "fixed"}, "--method posterior"),
    ],
)
def test_calibrate_refuses_what_it_cannot_train(options, cause):
    with pytest.raises(InputError, match=cause):
        dwimaps.calibrate(synthetic.strong(), snr=50, **options)
