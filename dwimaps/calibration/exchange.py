"""Learning WXR for one protocol."""

from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.calibration.protocol import keep_finished, read_protocol
from dwimaps.core import parallel
from dwimaps.core.acquisition import Acquisition, pulse_timings
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.scan import Scan
from dwimaps.core.version import __version__
from dwimaps.estimators.calibrated import file
from dwimaps.estimators.calibrated.examples import SNR_SPREAD, VoxelSimulator, weightings_of
from dwimaps.estimators.calibrated.protocol import summarise_shells
from dwimaps.estimators.calibrated.tissue import Ranges, draw_substrates, read_ranges
from dwimaps.estimators.calibrated.training import train
from dwimaps.estimators.calibrated.verdict import describe_error
from dwimaps.estimators.posterior.packs import simulate_packs
from dwimaps.io.files import PathLike
from dwimaps.models.axon_packs import exchanged
from dwimaps.models.exchange import Exchange
from dwimaps.models.requirements import Requirements
from dwimaps.options.declared import Options
from dwimaps.pipeline.choice import settings_from

_REQUIREMENTS = Requirements(2, tensor_rank=2, diffusion_times=1)


def calibrate_exchange(
    scan: Scan | Acquisition | PathLike, path: Path | None, chosen: Options
) -> dict[str, Any]:
    """Learn WXR, write it to `path` if there is one, and return all but the weights."""
    _refuse_priors(chosen)
    ranges = read_ranges(chosen)
    size = {
        "substrates": chosen["substrates"],
        "walkers": chosen["walkers"],
        "seed": chosen["seed"],
    }
    acquisition, noise = read_protocol(scan, chosen, Exchange(), _REQUIREMENTS)
    simulator = VoxelSimulator(
        acquisition, noise.snr, noise.gain, settings_from(chosen).direction, ranges["dispersion"]
    )
    summary = _describe(simulator, ranges, size)
    if path is not None and path.exists() and not chosen["force"]:
        earlier = keep_finished(path, summary, lambda: file.read_calibration(path).summary)
        return earlier | {"notices": describe_error(earlier)}
    with parallel.cluster(chosen["scheduler"]):
        wxr, features = _simulate(simulator, ranges, chosen["jobs"], **size)
        regressor, summary["error"] = train(features, wxr, size["seed"])
    summary["notices"] = describe_error(summary)
    if path is not None:
        shells = summarise_shells(acquisition, simulator.axis)
        file.write_calibration(path, file.Calibration(summary, shells, regressor))
    return summary


def _refuse_priors(chosen: Options) -> None:
    """WXR is learned from packs of one bundle, whose ranges have options of their own."""
    narrowing = (
        "To narrow the tissue, use --radius, --density, --diffusivity, --permeability or "
        "--dispersion"
    )
    if fixed := settings_from(chosen).fix:
        raise InputError(f"calibrate can fix only the direction, not {min(fixed)}. {narrowing}.")
    given = [name for name in ("bounds", "tissue") if chosen.get(name)]
    if given := given + ["fibres any"] * (chosen["fibres"] == "any"):
        raise InputError(
            f"The calibration of exchange takes no --{given[0]}. {narrowing}; or add --method "
            "posterior to train its posterior instead."
        )


def _describe(simulator: VoxelSimulator, ranges: Ranges, size: dict[str, int]) -> dict[str, Any]:
    """All of the summary that is known before the work."""
    shells = summarise_shells(simulator.acquisition, simulator.axis)
    summary = {
        "format": file.FORMAT,
        "kind": file.KIND,
        "version": __version__,
        "big_delta": float(pulse_timings(simulator.acquisition)[:, 1].max()),
        "snr": simulator.snr,
        "snr_range": [simulator.snr / SNR_SPREAD, simulator.snr * SNR_SPREAD],
        "direction": None if simulator.axis is None else list(simulator.axis),
        "ranges": {name: list(ends) for name, ends in ranges.items()},
        **size,
        "protocol": [shell._asdict() | {"spread": list(shell.spread)} for shell in shells],
    }
    return summary | {"fingerprint": fingerprint(summary, np.sort(simulator.gain))}


def _simulate(
    simulator: VoxelSimulator,
    ranges: Ranges,
    jobs: int | None,
    substrates: int,
    walkers: int,
    seed: int,
) -> tuple[Array, Array]:
    """(packs,) WXR and (packs, voxels, F) features."""
    random = np.random.default_rng(seed)
    tissues = draw_substrates(ranges, substrates, random)
    weightings = [weightings_of(simulator.acquisition)] * substrates
    packs = simulate_packs(tissues, weightings, walkers, random, jobs)
    features = [simulator.features_of(pack, random) for pack in packs]
    return np.array([exchanged(pack.truth) for pack in packs]), np.array(features)
