"""What a study is given, and what it hands back."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dwimaps.api.fit import fit
from dwimaps.api.result import Result
from dwimaps.api.simulate import simulate
from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.scan import Scan
from dwimaps.simulation import Simulation

Size = TypeVar("Size")
# In place of a paper's value.
OURS = "none: our own claim"
# The options of `calibrate` in a quick run.
BRIEF_TRAINING = {"substrates": 48, "walkers": 600, "voxels": 40_000}


@dataclass(frozen=True)
class Runner:
    """The simulator and the fitter, at one size and with one number of jobs."""

    quick: bool
    jobs: int | None

    def size(self, full: Size, quick: Size) -> Size:
        """Whichever applies."""
        return quick if self.quick else full

    def simulate(
        self, substrate: Mapping[str, Any], acquisition: Acquisition, **settings: Any
    ) -> Simulation:
        """`settings` are a configuration's other keys."""
        config = {"seed": 1, "substrate": substrate, "acquisition": acquisition, **settings}
        return simulate(config, jobs=self.jobs)

    def fit(self, signal: Array, acquisition: Acquisition, model: str, **options: Any) -> Result:
        """One model in every voxel of (…, N) samples."""
        return fit(Scan(signal, acquisition), model, jobs=self.jobs, **options)


class Claim(NamedTuple):
    """What is claimed, with the criterion; the paper's value; ours; and whether it was met."""

    claim: str
    paper: str
    measured: str
    held: bool | np.bool_


class Measurements(NamedTuple):
    """Measured values."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


class Plot(NamedTuple):
    """A figure."""

    caption: str
    png: bytes


class Findings(NamedTuple):
    """A study's outcome. Tables and plots go by their files' names."""

    method: str
    claims: list[Claim]
    tables: dict[str, Measurements]
    plots: dict[str, Plot]


class Study(NamedTuple):
    """One experiment: a paper's, or our own."""

    title: str
    citation: str
    run: Callable[[Runner], Findings]


def with_rician_noise(signal: Array, snr: float, random: np.random.Generator) -> Array:
    """The magnitude of a signal whose S0 is 1, in complex noise of sigma 1 / snr."""
    real, imaginary = random.standard_normal((2, *signal.shape)) / snr
    return np.hypot(signal + real, imaginary)


def spread_over(ranges: Mapping[str, tuple[float, float]], count: int) -> list[dict[str, float]]:
    """Points that fill the ranges more evenly than random ones would: Halton's sequence."""
    from scipy.stats import qmc

    points = qmc.scale(
        qmc.Halton(len(ranges), seed=1).random(count), *np.array([*ranges.values()]).T
    )
    return [dict(zip(ranges, point, strict=True)) for point in points.tolist()]


def rms(values: Array, axis: tuple[int, ...] | None = None) -> Any:
    """The root mean square of all but the NaN of failed fits."""
    return np.sqrt(np.nanmean(values**2, axis=axis))


def rises(values: Any) -> bool:
    """Whether each value is above the one before, along the first axis."""
    return bool((np.diff(values, axis=0) > 0).all())


def listed(values: Iterable[float], form: str = ".3g") -> str:
    """Numbers for a sentence."""
    return ", ".join(format(value, form) for value in values)


def span(values: Any, form: str = ".3g") -> str:
    """The least and the most, for a sentence."""
    return f"{np.min(values):{form}} to {np.max(values):{form}}"
