"""The command's options, its output file and its refusals."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import dwimaps
from dwimaps.calibration import exchange as run
from dwimaps.cli.app import app
from tests.calibration.setups import FORMAT_1, SAMPLE, TINY, changed, leaky_sticks, protocol

PROTOCOL = protocol()


def test_the_file_is_the_same_for_any_jobs_and_is_never_replaced_unasked(tmp_path, monkeypatch):
    one, two = tmp_path / "one.json", tmp_path / "new" / "two.json"
    summary = dwimaps.calibrate(PROTOCOL, one, snr=40, jobs=1, **TINY)
    dwimaps.calibrate(PROTOCOL, two, snr=40, jobs=2, **TINY)
    assert one.read_bytes() == two.read_bytes()
    assert summary.items() <= json.loads(one.read_text("utf-8")).items()
    other = dwimaps.calibrate(PROTOCOL, two, snr=40, seed=1, force=True, **TINY)
    assert other["error"] != summary["error"]
    monkeypatch.delattr(run, "_simulate")
    assert dwimaps.calibrate(PROTOCOL, one, snr=40, **TINY) == summary
    with pytest.raises(dwimaps.InputError, match=r"two\.json.*--force"):
        dwimaps.calibrate(PROTOCOL, two, snr=40, **TINY)


def test_other_files_are_kept(tmp_path):
    sidecar, cut = tmp_path / "dwi.json", tmp_path / "cut.json"
    sidecar.write_text("{}", "utf-8")
    cut.write_bytes(FORMAT_1.read_bytes()[:500])
    for path, force, message in (
        (sidecar, True, "not a calibration"),
        (tmp_path, True, "is a folder"),
        (cut, False, "(?s)damaged.*--force"),
    ):
        with pytest.raises(dwimaps.InputError, match=message):
            dwimaps.calibrate(PROTOCOL, path, snr=40, force=force, **TINY)
    assert sidecar.read_text("utf-8") == "{}"


def test_sigma_sets_the_snr_and_b_max_the_protocol():
    scan = dwimaps.Scan(leaky_sticks(PROTOCOL), PROTOCOL)
    summary = dwimaps.calibrate(scan, sigma=4, mask=None, b_max=2000, **TINY)
    assert summary["snr"] == pytest.approx(25)
    assert ([shell["b"] for shell in summary["protocol"]], summary["big_delta"]) == ([1000], 20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snr": None}, "Give snr"),
        ({"snr": 0}, "--snr"),
        ({"sigma": 3}, "one of them"),
        ({"radius": "6:1"}, "lower end first"),
        ({"radius": "1:2:3"}, "LO:HI"),
        ({"radius": "thin"}, "--radius"),
        ({"diffusivity": (0.001, 0.003)}, "µm²/ms"),
        ({"density": (0.5, 0.9)}, "--density"),
        ({"permeability": 0}, "nothing to learn"),
        ({"permeability": (0, 50)}, "µm/ms"),
        ({"substrates": 5}, "--substrates"),
        ({"seed": -1}, "--seed"),
        ({"fix": {"R": 2}}, "only the direction"),
        ({"small_delta": 8}, "applies to a scan"),
        ({"denoise": True}, "Unknown option"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(dwimaps.InputError, match=message):
        dwimaps.calibrate(PROTOCOL, **{"snr": 40, **TINY} | options)


@pytest.mark.parametrize(
    ("lost", "message"), [("small_delta", "--small-delta"), ("bvecs", "gradient directions")]
)
def test_a_scan_that_cannot_be_simulated_is_refused(lost, message):
    scan = dwimaps.Scan(np.ones(len(PROTOCOL)), changed(PROTOCOL, **{lost: None}))
    with pytest.raises(dwimaps.InputError, match=message):
        dwimaps.calibrate(scan, snr=40, **TINY)


def test_the_command_line(tmp_path):
    scan, file = str(SAMPLE / "dwi.nii.gz"), str(tmp_path / "wxr.json")
    size = ["--substrates", "20", "--walkers", "100", "--radius", "4:6", "--snr", "50"]
    made = CliRunner().invoke(app, ["calibrate", scan, "-o", file, *size])
    assert made.exit_code == 0, made.output
    assert "guessing the mean" in " ".join(made.stdout.split())
    fit = ["fit", scan, "-m", "exchange", "-o", str(tmp_path / "maps"), "--calibration", file]
    refused = CliRunner().invoke(app, [*fit, "--b-max", "3000"])
    assert refused.exit_code == 2
    assert "another protocol" in refused.output
    assert CliRunner().invoke(app, [*fit, "--fa-min", "0.7", "--no-report"]).exit_code == 0
    assert (tmp_path / "maps" / "exchange" / "WXR.nii.gz").exists()


@pytest.mark.parametrize(
    ("name", "options", "least_shells"),
    [("genu-36-shells", {}, 36), ("cat-spinal-cord", {"fix": {"direction": "z"}}, 400)],
)
def test_real_protocols_of_many_shells_and_echo_times(
    name, options, least_shells, real_data, tmp_path
):
    scan, file = dwimaps.load(real_data / name / "dwi.nii.gz"), tmp_path / "wxr.json"
    summary = dwimaps.calibrate(scan, file, snr=50, **TINY, **options)
    assert len(summary["protocol"]) >= least_shells
    assert len({shell["echo_time"] for shell in summary["protocol"]}) > 2
    voxels = scan.data.reshape(-1, len(scan.acquisition))
    brightest = dwimaps.Scan(voxels[voxels.sum(axis=1).argmax()], scan.acquisition)
    assert np.isfinite(dwimaps.fit(brightest, "exchange", calibration=file, **options)["WXR"])


@pytest.mark.usefixtures("brief_training")
def test_the_command_that_calibrate_prints_can_be_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = str(SAMPLE / "dwi.nii.gz")
    asked = ["-m", "smt", "--b-max", "3000", "--diffusion-time", "20", "-o", "smt.json"]
    printed = CliRunner().invoke(app, ["calibrate", scan, *asked]).output
    command = printed.split("Use it with:")[1].split()
    assert CliRunner().invoke(app, [*command, scan, "-o", "maps", "--no-report"]).exit_code == 0
