"""What `check` says of scans and protocols, and what `fit` repeats."""

import json

import numpy as np
import pytest

import dwimaps
from tests import synthetic
from tests.pipeline.scans import ACQUISITION

UNRESOLVED = "A radius of 2 µm cannot be resolved"


@pytest.mark.parametrize(
    ("scan", "resolves"), [("brain-8-shells", False), ("genu-36-shells", True)]
)
def test_a_radius_of_two_micrometres(real_data, cli, scan, resolves):
    dwi = real_data / scan / "dwi.nii.gz"
    found = json.loads(cli("check", dwi, "-m", "zeppelin-cylinder", "--json").out)
    assert found["resolves_typical_radius"] is resolves
    assert (found["smallest_radius"] < 2) is resolves
    notices = dwimaps.fit(dwi, "ball-cylinder", mask="auto").notices
    assert any(UNRESOLVED in notice for notice in notices) is not resolves


def test_the_smallest_radius_is_where_fits_begin_to_tell_it_from_a_stick():
    acquisition = synthetic.strong()
    smallest = dwimaps.check(acquisition, "dti", snr=40)["smallest_radius"]
    sticks = synthetic.tissue("zeppelin-stick", 2000) | {"f": 0.55, "d_par": 1.7, "d_perp": 0.6}
    signal = synthetic.gaussian(dwimaps.predict("zeppelin-stick", acquisition, **sticks), 40)
    false_alarms = np.mean(synthetic.fit("zeppelin-cylinder", acquisition, signal)["R"] > smallest)
    assert 0.008 < false_alarms < 0.05, "2.3% lie beyond two standard deviations"


def test_planning_from_a_table_alone(dwi, cli):
    table = ["--bval", dwi.with_name("dwi.bval"), "--bvec", dwi.with_name("dwi.bvec")]
    found = [json.loads(cli("check", *table, "--snr", snr, "--json").out) for snr in (20, 40)]
    assert [(shell["b"], shell["volumes"]) for shell in found[0]["shells"]] == [
        (1000, 20),
        (2500, 24),
    ]
    assert (found[0]["baselines"], found[0]["timings"]) == (4, [[10, 30]])
    assert "diffusion times" in found[0]["models"]["karger"]["reason"]
    for name in ("dti", "dki", "cumulant", "noddi"):
        noisy, clean = (x["models"][name]["parameters"] for x in found)
        assert [x["sd"] for x in noisy.values()] == pytest.approx(
            [2 * x["sd"] for x in clean.values()], rel=1e-3
        )
    assert "Cramér–Rao" in cli("check", *table, "--snr", 20).out
    assert "--snr" in cli("check", *table).err
    assert cli("check").status == 2


def test_a_noise_free_scan_is_described_without_precision():
    signal = dwimaps.predict("ball-stick", ACQUISITION, f=0.5, d_par=1.7, direction="x")
    found = dwimaps.check(dwimaps.Scan(signal, ACQUISITION), "dti")
    assert found["snr"] is None
    assert found["models"]["dti"]["can_fit"]


def test_a_flipped_table_is_named_by_check_and_by_fit(real_data, tmp_path):
    dwi, bvec = real_data / "philips-trace/dwi.nii.gz", tmp_path / "flipped.bvec"
    assert dwimaps.check(dwi, "dti")["orientation"]["verdict"] == "ok"
    np.savetxt(bvec, np.loadtxt(dwi.with_name("dwi.bvec")) * [[1], [-1], [1]])
    assert dwimaps.check(dwi, "dti", bvec=bvec)["orientation"]["fix"] == "negate the y row"
    assert any(
        "negate the y row" in text
        for text in dwimaps.fit(dwi, "dti", bvec=bvec, mask="auto").notices
    )


def test_models_lists_and_describes(cli):
    assert all(name in cli("models").out for name in ("dti", "boat-gamma", "-csf"))
    described = cli("models", "zeppelin-cylinder-csf").out
    assert all(
        text in described for text in ("µm²/ms", "0 to 20", "held at 3", "δ and Δ", "Panagiotaki")
    )
    assert "held at 1.7; 0.6 in fixed tissue" in cli("models", "noddi").out
    assert cli("models", "nodi").status == 2


def test_volumes_beyond_a_models_range_promise_no_precision():
    usual, with_more = (synthetic.shells({1000: 30, 2000: 30} | x) for x in ({}, {20_000: 30}))
    first, second = (dwimaps.check(x, "dki,cumulant", snr=30)["models"] for x in (usual, with_more))
    assert [x["parameters"] for x in first.values()] == [x["parameters"] for x in second.values()]
