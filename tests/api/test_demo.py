"""The demo, which is the sample scan beside the simulator's truth."""

import importlib
import shutil
import sys
import time

import numpy as np
import pytest

import dwimaps


def test_the_demo_recovers_the_samples_truth(demo_folder, tmp_path, cli):
    shutil.copytree(demo_folder, tmp_path, dirs_exist_ok=True)
    outcome = cli("demo", "-o", tmp_path)
    assert outcome.status == 0
    assert "crossing fibres" in outcome.out
    rows = dwimaps.demo(tmp_path, report=False)
    assert np.isfinite([row["fitted"] for row in rows if row["map"] == "k"]).sum() >= 4
    # A model of one radius is held to the mean of the radii, which vary by a tenth.
    radii = {"subcortical white matter": 3.0, "genu": 2.5, "splenium": 3.5}
    radii |= {"internal capsule": 5.0, "longitudinal fasciculus": 4.0}
    for row in rows:
        if row["model"] == "zeppelin-cylinder" and row["tissue"] != "lesion":
            true = radii[row["tissue"]] if row["map"] == "R" else row["true"]
            assert row["fitted"] == pytest.approx(true, rel=0.12 if row["map"] == "f" else 0.05)
    # The errors that one voxel is allowed on new packs, crossings and the leaky lesion included.
    for name, allowed in {"f": 0.065, "f_cells": 0.04, "R": 0.6, "WXR": 0.075}.items():
        own = [row for row in rows if (row["model"], row["map"]) == ("axons", name)]
        assert len(own) == 10
        assert np.sqrt(np.mean([(row["fitted"] - row["true"]) ** 2 for row in own])) <= allowed


@pytest.fixture
def cold_demo(tmp_path, monkeypatch):
    module = importlib.import_module("dwimaps.api.demo")
    monkeypatch.setattr(module, "code_folder", lambda: tmp_path / "kernels")
    return module


def test_an_error_does_not_wait_for_the_compiling_process(cold_demo, monkeypatch):
    monkeypatch.setattr(cold_demo, "_COMPILE", "import time; time.sleep(60)")
    start = time.monotonic()
    with pytest.raises(KeyboardInterrupt), cold_demo._compiling_meanwhile(2):
        raise KeyboardInterrupt
    assert time.monotonic() - start < 30


def test_the_compiling_process_runs_no_script_of_the_current_folder(
    cold_demo, tmp_path, monkeypatch
):
    (tmp_path / "dwimaps.py").write_text("open('ran', 'w').close()")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [folder for folder in sys.path if folder])
    program = cold_demo._COMPILE.replace("demo._compile()", "open('imported', 'w').close()")
    monkeypatch.setattr(cold_demo, "_COMPILE", program)
    with cold_demo._compiling_meanwhile(2):
        pass
    assert (tmp_path / "imported").exists()
    assert not (tmp_path / "ran").exists()
