"""A real Dask scheduler and two workers, which these tests start on loopback."""

import json
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import dwimaps
from tests.pipeline.scans import ACQUISITION, maps_in, phantom, write_phantom
from tests.pipeline.test_faults import finish, start, wait_for_chunks


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The scheduler's address, and the workers' processes."""
    folder, processes = tmp_path_factory.mktemp("dask"), []

    def dask(*arguments):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, *local]
        processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))

    try:
        dask("scheduler", "--port", "0", "--scheduler-file", str(folder / "scheduler.json"))
        address = wait_for_address(folder / "scheduler.json")
        for _ in range(2):
            dask(
                "worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", str(folder)
            )
        wait = f"import distributed; distributed.Client({address!r}).wait_for_workers(2, 120)"
        subprocess.run([sys.executable, "-c", wait], check=True)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def wait_for_address(path):
    for _ in range(1200):
        try:
            return json.loads(path.read_text(encoding="utf-8"))["address"]
        except (OSError, ValueError):
            time.sleep(0.1)
    pytest.fail("the scheduler did not start")


@pytest.mark.parametrize(
    "substrate",
    [
        {"kind": "cylinder", "radius": 4.0},
        {"kind": "packed", "radius": 4.0, "count": 30, "density": 0.4, "beading": 0.2},
        {"kind": "image", "image": np.eye(8, dtype=int)[:, :, None], "voxel_size": 3},
    ],
    ids=lambda substrate: substrate["kind"],
)
def test_a_simulation_on_the_cluster_gives_the_local_bits(substrate, cluster):
    config = {"seed": 3, "walkers": 8000, "acquisition": ACQUISITION}
    config["substrate"] = substrate | {name: {"diffusivity": 2.0} for name in ("intra", "extra")}
    there, here = dwimaps.simulate(config, scheduler=cluster[0]), dwimaps.simulate(config)
    np.testing.assert_array_equal(there.signal, here.signal)


def test_a_fit_survives_a_killed_worker_and_gives_the_local_bits(cluster, tmp_path, cli):
    address, workers = cluster
    dwi = write_phantom(tmp_path, phantom((6, 40, 40)))
    command = [
        "fit",
        dwi,
        "-m",
        "ball-cylinder,dki",
        "--starts",
        20,
        "--mask",
        "none",
        "--no-report",
    ]
    assert cli(*command, "-o", tmp_path / "here").status == 0
    process = start(*command, "--scheduler", address, "-o", tmp_path / "there")
    wait_for_chunks(tmp_path / "there", process, 3)
    workers[0].kill()
    assert not (tmp_path / "there/ball-cylinder").exists()
    finish(process)
    assert maps_in(tmp_path / "there") == maps_in(tmp_path / "here")


def test_an_unreachable_scheduler_is_refused(dwi, tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))  # Ours, and not listening.
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        process = start("fit", dwi, "--scheduler", address, "-o", tmp_path / "out")
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == 2
    assert f"No Dask scheduler answered at {address}" in errors
    assert "Traceback" not in errors
