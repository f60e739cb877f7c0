"""Every model that claims f, R or exchange, with its maps in the simulator's terms."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from dwimaps.api.calibrate import calibrate
from dwimaps.api.result import Result
from dwimaps.core.acquisition import Acquisition, pulse_timings
from dwimaps.core.arrays import Array
from dwimaps.validation.crossing.packs import SNR
from dwimaps.validation.study import BRIEF_TRAINING, Runner

TWO_COMPARTMENTS = ("ball-stick", "ball-cylinder", "zeppelin-stick", "zeppelin-cylinder")
ONE_BUNDLE = (*TWO_COMPARTMENTS, "exchange", "karger")
UNITS = {"f": "", "R": " µm", "WXR": ""}

# By the model's label, then by map: (packs, arrangements, repeats).
Fits = dict[str, dict[str, Array]]


def with_any_fibres(model: str) -> str:
    """The label of a model that is fitted with `fibres="any"`."""
    return f"{model}, any fibres"


def fit_all(runner: Runner, signal: Array, acquisition: Acquisition) -> Fits:
    """Each model by its default method. A quick run leaves out those that need a training."""
    longest = pulse_timings(acquisition)[:, 1].max()
    with TemporaryDirectory() as folder:
        calibrated = "axons" if runner.quick else "exchange"
        file, bank = Path(folder, "calibration.json"), runner.size({}, BRIEF_TRAINING)
        calibrate(acquisition, file, model=calibrated, snr=SNR, jobs=runner.jobs, **bank)  # type: ignore[arg-type]
        fits = {}
        for label, model, options in _models(runner.quick):
            if model == calibrated:
                options["calibration"] = file
            result = runner.fit(signal, acquisition, model, sigma=1 / SNR, **options)
            fits[label] = _comparable(result, longest)
    return fits


def _models(quick: bool) -> Iterator[tuple[str, str, dict[str, Any]]]:
    for model in (*ONE_BUNDLE, "noddi", "smt"):
        yield model, model, {}
    if not quick:
        for model in TWO_COMPARTMENTS:
            yield with_any_fibres(model), model, {"fibres": "any"}
        yield "standard", "standard", {}
    yield "axons", "axons", {}


def _comparable(result: Result, longest_time: float) -> dict[str, Array]:
    names = (*UNITS, *(f"{name}_sd" for name in UNITS), "k")
    maps = {name: result[name].astype(float) for name in names if name in result}
    if "NDI" in result:
        maps["f"] = result["NDI"].astype(float)
    if "t_ex" in result:
        maps["WXR"] = karger_wxr(maps["f"], result["t_ex"], longest_time)
    return maps


def karger_wxr(f: Any, t_ex: Any, time: float) -> Array:
    """The share of the axons' water that is outside them `time` later, in Kärger's model."""
    return (1 - f) * -np.expm1(-time / t_ex)
