"""The paper's two scans of an arched callosum: one finds the region, the other ranks the models."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from dwimaps.api.compare import PAPER_STARTS, compare
from dwimaps.api.fit import fit
from dwimaps.api.roi import roi
from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array, spiral_directions
from dwimaps.core.gradients import GYROMAGNETIC_RATIO
from dwimaps.core.scan import Scan
from dwimaps.pipeline.derived import read_comparison
from dwimaps.validation.study import Runner, with_rician_noise

TIMINGS = ((3, 10), (3, 20), (3, 30), (3, 40), (3, 50), (30, 40), (30, 50))

_STRENGTHS = np.arange(40, 401, 40)  # mT/m
_HIGHEST_B = 77_000
_ECHO_MARGIN = 5.0  # ms after the second pulse
_FIVE = np.array([[1, 0, 0], *([0, np.cos(a), np.sin(a)] for a in np.radians([0, 45, 90, 135]))])
# Each column of the image has its fibres this far from left–right. Its outer rows are cortex.
_TILTS = np.radians([-15, -10, -5, -1, 0, 1, 5, 10, 15])
_WHITE_ROWS, _GREY_ROWS = 7, 2
_DIFFUSIVITY, _T2, _SNR = 0.34, 50.0, 50.0
_WATER = {"diffusivity": _DIFFUSIVITY, "t2": _T2}
_PACK = {
    "kind": "packed",
    "axis": "x",
    "radius": 2.0,
    "radius_sd": 0.2,
    "count": 9000,
    "density": 0.5,
    "intra": _WATER,
    "extra": _WATER,
}


@dataclass(frozen=True, eq=False)
class Ranking:
    """What `compare` found.

    Attributes:
        models: its rows by model, best first.
        truth: the pack's f, d_par and R.
        curves: "parallel" and "perpendicular", as in comparison.json.
    """

    method: str
    models: dict[str, dict[str, Any]]
    truth: dict[str, float]
    curves: dict[str, list[dict[str, Any]]]


def five_directions() -> Acquisition:
    """58 weightings along the fibres and four ways across, each with a baseline at its own TE."""
    rows = []
    for (small, big), strength in product(TIMINGS, _STRENGTHS):
        b = (GYROMAGNETIC_RATIO * small * strength * 1e-6) ** 2 * (big - small / 3) * 1e-9
        if b <= _HIGHEST_B:
            rows += [(0, 0, 0, 0, small, big), *((b, *vector, small, big) for vector in _FIVE)]
    return _acquisition(np.array(rows))


def _tensor_scan() -> Acquisition:
    weighted = [(4500, *vector, 6, 20) for vector in spiral_directions(42)]
    return _acquisition(np.array([(0, 0, 0, 0, 6, 20)] * 6 + weighted))


def _acquisition(rows: Array) -> Acquisition:
    """From rows of b, the vector, δ and Δ."""
    small, big = rows[:, 4:].T
    echo = small + big + _ECHO_MARGIN
    return Acquisition(rows[:, 0], rows[:, 1:4], small_delta=small, big_delta=big, echo_time=echo)


def _in_each_column(acquisitions: list[Acquisition]) -> Acquisition:
    """The scans as each column's fibres see them, so that one walk serves the whole image."""
    rows = []
    for tilt, scan in product(_TILTS, acquisitions):
        cosine, sine = np.cos(tilt), np.sin(tilt)
        assert scan.bvecs is not None
        turned = scan.bvecs @ np.array([[cosine, 0, -sine], [0, 1, 0], [sine, 0, cosine]])
        columns: list[Any] = [scan.bvals, turned, scan.small_delta, scan.big_delta]
        rows.append(np.column_stack(columns))
    return _acquisition(np.vstack(rows))


def _image(white: Array, acquisition: Acquisition, shortest_echo: float, seed: int) -> Scan:
    """From (columns, N) signals of white matter."""
    assert acquisition.echo_time is not None
    relaxed = (acquisition.echo_time - shortest_echo) / _T2
    grey = np.exp(-acquisition.bvals / 1000 * _DIFFUSIVITY - relaxed)
    cortex = [np.broadcast_to(grey, white.shape)] * _GREY_ROWS
    signal = np.stack([*cortex, *[white] * _WHITE_ROWS, *cortex], axis=1)[:, None]
    noisy = with_rician_noise(signal, _SNR, np.random.default_rng(seed))
    return Scan(noisy, acquisition, np.eye(4))


def measure(runner: Runner) -> Ranking:
    """Simulate both scans, choose the region on one, and compare the models on the other."""
    walkers, starts = runner.size((300_000, PAPER_STARTS), (10_000, 10))
    protocols = [_tensor_scan(), five_directions()]
    whole = _in_each_column(protocols)
    simulation = runner.simulate(_PACK, whole, walkers=walkers)
    signals = np.split(simulation.signal.reshape(len(_TILTS), -1), [len(protocols[0])], axis=1)
    shortest_echo = sum(TIMINGS[0]) + _ECHO_MARGIN
    tensor_scan, scan = (_image(signals[k], protocols[k], shortest_echo, k) for k in (0, 1))
    region = roi(tensor_scan, fa_min=0.5, direction="x", max_angle=2, jobs=runner.jobs)
    axes = fit(tensor_scan, "dti", mask=region, jobs=runner.jobs)["V1"][region]
    axis = (axes * np.sign(axes[:, :1])).mean(axis=0)
    with TemporaryDirectory() as folder:
        rows = compare(
            scan,
            "hierarchy",
            output=folder,
            report=False,
            mask=region,
            fix={"direction": axis},
            starts=starts,
            jobs=runner.jobs,
        )
        record = read_comparison(Path(folder))
    assert record is not None
    tilt = float(np.degrees(np.arctan2(np.hypot(*axis[1:]), axis[0])))
    method = (
        f"The callosum is a sealed pack with radii of 2 ± 0.2 µm, a density of 0.5, D = "
        f"{_DIFFUSIVITY} µm²/ms and T2 = {_T2:g} ms, walked by {walkers:,} walkers. It arches "
        f"through ±15° between rows of isotropic cortex, in Rician noise at SNR {_SNR:g} for the "
        "shortest TE. On a scan of 42 directions at b = 4500, `roi` keeps FA above 0.5 within 2° "
        f"of left–right: {region.sum()} voxels, whose axis is {tilt:.1f}° off. `compare` then fits "
        f"their mean in the five-direction scan of {len(protocols[1])} volumes, with that axis "
        f"fixed and {starts} restarts."
    )
    truth = {
        "f": simulation.truth["signal_fraction"]["intra"],
        "d_par": _DIFFUSIVITY,
        "R": simulation.truth["substrate"]["R_effective"],
    }
    return Ranking(method, {row["model"]: row for row in rows}, truth, record["curves"])
