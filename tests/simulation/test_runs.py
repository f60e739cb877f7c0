"""Whole runs: files, repeatability, progress and memory."""

import json
import pickle
import tracemalloc
from contextlib import contextmanager

import nibabel
import numpy as np
import pytest
from scipy import stats

from dwimaps.api.fit import fit
from dwimaps.api.simulate import simulate
from dwimaps.core import parallel, progress
from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import spiral_directions
from dwimaps.core.errors import InputError
from dwimaps.io.load import load
from dwimaps.io.tables import read_acquisition
from dwimaps.report.simulation import draw_simulation
from dwimaps.simulation import engine
from dwimaps.simulation_io import folder as simulation_folder
from tests.simulation.setups import CYLINDER, FREE, SMALL_PACK, along, configure

TOML = """
walkers = 2_000
snr = 40
repeats = 7
[substrate]
kind = "cylinder"
radius = 2
axis = [1, 1, 0]
intra = { diffusivity = 2 }
[acquisition]
"""
VECTORS = np.array([[0, 0, 0], [1, 1, 0], [1, -1, 0], [0, 0, np.sqrt(2)]]) / np.sqrt(2)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def tables(tmp_path):
    """One protocol in each form, as the lines of an [acquisition] table."""
    b = np.array([0, 1000, 1000, 1000])
    strengths = np.sqrt(b * 1e6 / (0.02 - 0.005 / 3)) / (2.6752218744e8 * 0.005)
    rows = np.column_stack([VECTORS, strengths, np.tile([0.02, 0.005, 0.05], (4, 1))])
    np.savetxt(tmp_path / "a.scheme", rows, header="VERSION: STEJSKALTANNER", comments="")
    np.savetxt(tmp_path / "b.bval", b[None])
    np.savetxt(tmp_path / "b.bvec", VECTORS.T)
    np.savetxt(tmp_path / "c.b", np.column_stack([VECTORS, b]))
    timing = "\nsmall_delta = 5\nbig_delta = 20\necho_time = 50"
    return {
        "scheme": 'scheme = "a.scheme"',
        "fsl": 'bval = "b.bval"\nbvec = "b.bvec"' + timing,
        "mrtrix": 'grad = "c.b"' + timing,
    }


@pytest.mark.parametrize("form", ["scheme", "fsl", "mrtrix"])
def test_a_toml_file_gives_a_scan_that_reads_back(tmp_path, tables, form):
    (tmp_path / "run.toml").write_text(TOML + tables[form], encoding="utf-8")
    folder = tmp_path / "new" / "out"
    result = simulate(tmp_path / "run.toml", folder)
    assert result.signal[1] < 0.25 < 0.9 < result.signal[2]

    image = nibabel.load(folder / "dwi.nii.gz")
    assert image.shape == (7, 1, 1, 4)
    np.testing.assert_array_equal(image.get_fdata(), result.scan.data)
    read = read_acquisition(folder / "dwi.nii.gz", image.affine)[0]
    np.testing.assert_allclose(read.bvecs, VECTORS, atol=1e-9)
    np.testing.assert_allclose(read.bvals, [0, 1000, 1000, 1000], rtol=1e-4)
    np.testing.assert_allclose(
        [read.small_delta[1], read.big_delta[1], read.echo_time[1]], [5, 20, 50]
    )

    table = np.genfromtxt(folder / "signal.tsv", names=True)
    assert table.dtype.names == ("b", "signal", "standard_error", "intra")
    np.testing.assert_array_equal(table["signal"], result.signal)
    truth = json.loads((folder / "truth.json").read_text(encoding="utf-8"))
    assert truth.pop("fingerprint")
    assert truth == result.truth
    assert truth["format"] == 1
    assert (folder / "simulation.png").read_bytes().startswith(b"\x89PNG")


def test_an_error_in_a_toml_file_names_it(tmp_path):
    (tmp_path / "run.toml").write_text("sead = 1", encoding="utf-8")
    with pytest.raises(InputError, match=r"run\.toml: Unknown key 'sead'"):
        simulate(tmp_path / "run.toml")


def test_an_earlier_simulation_is_replaced_only_with_force(tmp_path):
    (tmp_path / "notes.txt").write_bytes(b"mine")
    config = configure(FREE, snr=20)
    simulate(config, tmp_path, jobs=1)
    first = contents(tmp_path)
    simulate(config, tmp_path, jobs=2)
    assert contents(tmp_path) == first
    for changes in ({"seed": 2}, {"acquisition": along([0, 1, 0], [0, 1000], 2, 10)}):
        with pytest.raises(InputError, match="--force"):
            simulate(config | changes, tmp_path)
    assert contents(tmp_path) == first
    simulate(config | {"seed": 2}, tmp_path, force=True)
    assert contents(tmp_path).keys() == first.keys()
    assert contents(tmp_path)["signal.tsv"] != first["signal.tsv"]
    assert contents(tmp_path)["notes.txt"] == b"mine"


@pytest.mark.parametrize("name", ["dwi.nii.gz", "dwi.bval", "truth.json", "dwi.scheme", "dwi.nii"])
def test_a_users_own_files_are_safe_and_found_before_walking(tmp_path, monkeypatch, name):
    (tmp_path / name).write_bytes(b"{}")
    monkeypatch.delattr(engine, "batches")
    with pytest.raises(InputError, match="no simulation wrote"):
        simulate(configure(FREE), tmp_path, force=True)
    with pytest.raises(InputError, match="is a file"):
        simulate(configure(FREE), tmp_path / name)
    assert contents(tmp_path) == {name: b"{}"}


def test_a_full_disk_leaves_the_earlier_simulation_whole(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    simulate(configure(FREE), tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(simulation_folder, "write_json", fail)
    with pytest.raises(InputError, match="is full"):
        simulate(configure(FREE, seed=2), tmp_path, force=True)
    assert contents(tmp_path) == before


def test_a_killed_runs_files_are_cleared_but_not_a_live_runs_or_a_users(tmp_path):
    parts = {
        ".part-killed00": "truth.json",
        ".part-running0": "truth.json",
        ".part-usersown": "notes.txt",
        ".part-of-my-thesis": "truth.json",
    }
    for part, name in parts.items():
        (tmp_path / part).mkdir()
        (tmp_path / part / name).write_bytes(b"{}")
    with simulation_folder._in_use(tmp_path / ".part-running0"):
        simulate(configure(FREE), tmp_path)
    assert {path.name for path in tmp_path.glob(".*")} == parts.keys() - {".part-killed00"}


def test_parallel_fibres_keep_their_released_fingerprint_and_others_differ(tmp_path):
    substrate = {"kind": "cylinder", "radius": 3, "axis": [1, 2, 2], "intra": {"diffusivity": 1}}
    simulate(configure(substrate), tmp_path)
    truth = json.loads((tmp_path / "truth.json").read_text(encoding="utf-8"))
    assert truth["fingerprint"] == "12d3d2e7fb84674d16dde04918dc6d30"
    for changes in ({"dispersion": 10}, {"axis": [[1, 2, 2], [1, 0, 0]]}):
        with pytest.raises(InputError, match="--force"):
            simulate(configure(substrate | changes), tmp_path)


def test_the_bits_do_not_depend_on_how_the_work_is_spread(monkeypatch):
    def shipped(tasks, jobs):
        return reversed([pickle.loads(pickle.dumps(task))() for task in reversed(list(tasks))])

    substrate = SMALL_PACK | {"permeability": 0.05, "axis": ["x", "y"], "dispersion": 15}
    config = configure(substrate, walkers=9000, snr=30, repeats=3)
    first = simulate(config, jobs=1)
    others = [simulate(config, jobs=jobs) for jobs in (2, 3)]
    monkeypatch.setattr(parallel, "run_tasks", shipped)
    for other in [*others, simulate(config)]:
        assert other.truth == first.truth
        np.testing.assert_array_equal(other.signal, first.signal)
        np.testing.assert_array_equal(other.scan.data, first.scan.data)
    assert simulate(config | {"seed": 2}).signal[1] != first.signal[1]


def test_the_noise_is_rician():
    result = simulate(configure(FREE, along([1, 0, 0], [0, 1500], 2, 10), snr=10, repeats=5000))
    for samples, signal in zip(result.scan.data[:, 0, 0].T, result.signal, strict=True):
        assert stats.kstest(samples, stats.rice(abs(signal) * 10, scale=0.1).cdf).pvalue > 0.001


def test_progress_counts_every_walker_and_warnings_come_first():
    events = []

    class Recorder(progress.Listener):
        def notice(self, text):
            events.append(text)

        @contextmanager
        def task(self, description, total):
            yield events.append

    with progress.listening(Recorder()):
        simulate(configure(FREE, walkers=10_000, time_step=1))
    amounts = [event for event in events if isinstance(event, int)]
    assert "too coarse" in events[0]
    assert len(amounts) > 2
    assert sum(amounts) == 10_000


def test_memory_does_not_grow_with_steps_or_walkers():
    def peak(**options):
        tracemalloc.start()
        simulate(configure(CYLINDER, **options), jobs=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    simulate(configure(CYLINDER))
    assert peak(walkers=64, time_step=1e-4) < 1.2 * peak(walkers=64, time_step=0.1)
    assert peak(walkers=80_000, time_step=0.1) < 1.2 * peak(walkers=8000, time_step=0.1)


@pytest.mark.parametrize(("kind", "circles"), [("free", 0), ("cylinder", 1), ("square", 9)])
def test_the_picture_shows_the_substrate_and_the_signal(kind, circles):
    substrate = SMALL_PACK | {"kind": kind, "density": 0.5, "g_ratio": 0.7}
    result = simulate(configure(substrate | {"myelin": {"diffusivity": 0.1}}))
    section, signal = draw_simulation(result).axes[:2]
    drawn = [len(collection.get_offsets()) for collection in section.collections]
    assert drawn == ([circles] * 2 if circles else [])
    np.testing.assert_array_equal(signal.collections[-1].get_offsets()[:, 1], result.signal)


def test_fit_finds_an_oblique_axis_in_the_written_scan(tmp_path):
    axis = np.array([2, 1, 2]) / 3
    acquisition = Acquisition(
        [0] + [1000] * 20, spiral_directions(21), small_delta=10, big_delta=30
    )
    simulate(configure(CYLINDER | {"axis": axis}, acquisition, walkers=10_000), tmp_path)
    result = fit(load(tmp_path / "dwi.nii.gz"), "dti")
    assert abs(result["V1"].reshape(3) @ axis) > np.cos(np.radians(2))
