"""The maps that people read in patients, in every tissue of one protocol."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from dwimaps.api.calibrate import calibrate
from dwimaps.core.acquisition import pulse_timings
from dwimaps.core.arrays import Array
from dwimaps.validation.disease.tissues import Protocol, SimulatedTissues
from dwimaps.validation.study import BRIEF_TRAINING, Runner, with_rician_noise

REPEATS = 200
# By model, each map with the truth that it stands for, or with its own name.
MAPS = {
    "dti": {"FA": "FA", "MD": "MD"},
    "dki": {"MK": "MK"},
    "noddi": {"NDI": "f"},
    "standard": {"f": "f", "D_in": "D_in"},
    "axons": {"f": "f", "f_cells": "f_cells", "D_in": "D_in", "WXR": "WXR"},
}
_TRAINED = ("standard", "axons")


class FittedMap(NamedTuple):
    """One map.

    Attributes:
        values, sd: (changes, steps, repeats). Only a posterior has an sd.
        is_graded_out: whether the fit grades it as not measured.
    """

    model: str
    name: str
    values: Array
    sd: Array | None
    is_graded_out: bool

    @property
    def quantity(self) -> str:
        """What it stands for."""
        return MAPS[self.model][self.name]

    @property
    def label(self) -> str:
        """For a table."""
        return f"{self.model} {self.name}" if self.model in _TRAINED else self.name


class Outcome(NamedTuple):
    """The maps on one protocol by their labels, and `SimulatedTissues.truth`."""

    maps: dict[str, FittedMap]
    truth: dict[str, Array]


def fit_all(runner: Runner, scan: Protocol, simulated: SimulatedTissues) -> Outcome:
    """Every model, on `REPEATS` noisy voxels of each tissue."""
    copies = np.repeat(simulated.signal[:, :, None], REPEATS, axis=2)
    signal = with_rician_noise(copies, scan.snr, np.random.default_rng(1))
    maps = []
    with TemporaryDirectory() as folder:
        for model, names in MAPS.items():
            options = _options(runner, model, scan, Path(folder, f"{model}.json"))
            result = runner.fit(signal, scan.acquisition, model, **options)
            for name in names:
                is_out = result.metadata["maps"][name].get("trust") == "not measured"
                maps.append(FittedMap(model, name, result[name], result.get(f"{name}_sd"), is_out))
    return Outcome({fitted.label: fitted for fitted in maps}, simulated.truth)


def _options(runner: Runner, model: str, scan: Protocol, file: Path) -> dict[str, Any]:
    options: dict[str, Any] = {"sigma": 1 / scan.snr}
    if b_max := {"dti": 1000, "dki": 3000}.get(model):
        options |= {"b_max": b_max, "diffusion_time": pulse_timings(scan.acquisition)[:, 1].min()}
    if runner.quick and model in _TRAINED:
        # standard is trained on its formula, and takes no sizes of packs.
        brief: Any = BRIEF_TRAINING if model == "axons" else {"voxels": BRIEF_TRAINING["voxels"]}
        calibrate(scan.acquisition, file, model=model, snr=scan.snr, jobs=runner.jobs, **brief)
        options["calibration"] = file
    return options
