"""What a simulation gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.scan import Scan
from dwimaps.simulation.draws import random_stream
from dwimaps.simulation.space import Section


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The outcome of `dwimaps.simulate`, for M measurements.

    Attributes:
        acquisition: the measurements. Its directions are in the frame of the substrate's axis.
        signal: (M,) without noise; 1 at b = 0 and the shortest echo time.
        standard_error: (M,) of the signal, from the finite number of walkers.
        compartments: the (M,) signal of the water that started in "intra", "myelin", "extra" or
            "cell", each 1 at b = 0. Weighted by `truth["signal_fraction"]`, they sum to the signal.
        compartment_errors: their standard errors.
        truth: the contents of truth.json.
        cylinders: (n, 3) a cross-section as built: x, y and outer radius in µm; none in an image.
        notices: what was interpreted, and warnings.
        sections: for a substrate of three dimensions, a plane across z and one along it. Each has
            its `axes`, its `size` in µm, and its pixels' `compartments`: 0 to 3 in the order above.
    """

    acquisition: Acquisition
    signal: Array
    standard_error: Array
    compartments: dict[str, Array]
    compartment_errors: dict[str, Array]
    truth: dict[str, Any]
    cylinders: Array
    notices: tuple[str, ...]
    sections: tuple[Section, ...] = ()

    def __repr__(self) -> str:
        walkers = sum(self.truth["walkers"]["start"].values())
        return f"<Simulation of {walkers:,} walkers and {len(self.signal)} measurements>"

    @cached_property
    def scan(self) -> Scan:
        """(repeats, 1, 1, M) voxels of the signal; with `snr`, in Rician noise of sigma 1 / snr."""
        samples = np.tile(self.signal.astype(np.float32), (self.truth["repeats"], 1, 1, 1))
        if self.truth["snr"] is not None:
            random = random_stream(self.truth["seed"], "noise")
            noise = random.standard_normal((*samples.shape, 2), np.float32)
            noise /= float(self.truth["snr"])
            samples = np.hypot(samples + noise[..., 0], noise[..., 1])
        return Scan(samples, self.acquisition, np.eye(4))
