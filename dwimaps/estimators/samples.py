"""A chunk of voxels on its way to the models."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dwimaps.core.acquisition import Acquisition, echo_groups
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.numerics.rician import RAYLEIGH_MEAN, as_rician

Shared = TypeVar("Shared")


@dataclass(frozen=True, eq=False)
class Samples:
    """What a model is fitted to. `weight` and `gain` have one row where all voxels share it.

    Attributes:
        measured: (voxels, N) float32. A sample that is not finite is left out.
        weight: (voxels or 1, N) float32; for a mean, how many samples went into it.
        gain: (voxels or 1, N) float32, the factor that a volume's TE puts on the model.
        sigma: (voxels,) the scatter of one sample, if known.
    """

    measured: Array
    weight: Array
    gain: Array
    sigma: Array | None

    def __len__(self) -> int:
        return len(self.measured)


class NoiseLevel(NamedTuple):
    """The noise of some voxels, in the image's unit. Filtering lowers the scatter, not the floor.

    Attributes:
        sigma: (voxels,) σ of each channel as acquired.
        floor: (voxels,) the mean of a sample that has no signal: 1.253 σ in a plain magnitude
            image, more in a sum of squares over coils, and 0 in a real-valued one.
        scatter: (voxels,) the standard deviation of bright samples, as they are fitted.
        highest_floor: (voxels,) how high the floor may be, where the scan leaves that in doubt.
        coils: how many channels' squares were summed, as far as the floor shows.
    """

    sigma: Array
    floor: Array
    scatter: Array
    highest_floor: Array | None = None
    coils: float = 1.0

    @classmethod
    def of_magnitudes(cls, sigma: Array) -> "NoiseLevel":
        """That of a plain magnitude image, in which one (voxels,) σ sets all."""
        return cls(sigma, RAYLEIGH_MEAN * sigma, sigma)

    def as_one_coil(self, signal: Array) -> Array:
        """(voxels, N) samples as a single coil with the same floor would give them on average."""
        return signal if self.coils <= 1 else as_rician(signal, self.floor[:, None], self.coils)

    def of_rows(self, rows: slice | Array) -> "NoiseLevel":
        """That of some of the voxels."""
        highest = None if self.highest_floor is None else self.highest_floor[rows]
        return NoiseLevel(
            self.sigma[rows], self.floor[rows], self.scatter[rows], highest, self.coils
        )


class Chunk:
    """Some voxels' samples, and what the models fitted to them share.

    Attributes:
        echo_gain: (voxels, TE groups) each group's mean baseline over the shortest TE's; None
            where there is one TE.
        gradient_maps: (voxels, 3, 3) I + L, which turns a gradient of the acquisition into the
            one that the voxel feels; None where the gradients are linear.
        floor, highest_floor: (voxels,) as in `NoiseLevel`, where the samples still hold the floor.
        hidden_loss: (voxels, N) what a search for outliers expects the other samples to have lost.
    """

    def __init__(
        self,
        signal: Array,
        sigma: Array | None,
        acquisition: Acquisition,
        is_rician: bool = False,
        gradient_maps: Array | None = None,
        floor: Array | None = None,
        highest_floor: Array | None = None,
    ) -> None:
        measured = np.require(signal, np.float32, ["C", "W"])
        if is_rician:
            measured = np.where(measured < 0, np.float32(np.nan), measured)
        gain = ones = np.ones((1, len(acquisition)), np.float32)
        self.echo_gain = _echo_gain(measured, acquisition)
        if self.echo_gain is not None:
            gain = np.ascontiguousarray(self.echo_gain[:, echo_groups(acquisition)])
            measured = np.where(np.isnan(gain), np.float32(np.nan), measured)
        self.acquisition, self.floor, self.highest_floor = acquisition, floor, highest_floor
        self.gradient_maps = None if gradient_maps is None else gradient_maps.astype(np.float64)
        self.samples = Samples(measured, ones, gain, sigma)
        self.hidden_loss: Array | None = None
        self._shared: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.samples)

    def without(self, left_out: Array) -> "Chunk":
        """The same voxels, with these (voxels, N) samples missing, and any hidden loss made up."""
        measured = np.where(left_out, np.float32(np.nan), self.samples.measured)
        if self.hidden_loss is not None:
            measured += self.hidden_loss
        floors = self.floor, self.highest_floor
        return Chunk(
            measured, self.samples.sigma, self.acquisition, False, self.gradient_maps, *floors
        )

    def of_volumes(self, volumes: Array) -> "Chunk":
        """The same voxels, with only these (N,) volumes."""
        measured, floors = self.samples.measured[:, volumes], (self.floor, self.highest_floor)
        return Chunk(
            measured,
            self.samples.sigma,
            self.acquisition[volumes],
            False,
            self.gradient_maps,
            *floors,
        )

    def shared(self, key: Hashable, compute: Callable[[], Shared]) -> Shared:
        """What `compute` returns, computed once for this chunk."""
        if key not in self._shared:
            self._shared[key] = compute()
        return self._shared[key]


def varies_in_echo_time(acquisition: Acquisition) -> bool:
    """Whether there is more than one TE."""
    return acquisition.echo_time is not None and bool(np.ptp(acquisition.echo_time.round(4)) > 0)


def check_echo_groups(acquisition: Acquisition) -> None:
    """Where TE varies, each TE needs a baseline to tell relaxation from diffusion."""
    groups = echo_groups(acquisition)
    lacking = ~np.isin(groups, groups[acquisition.baselines])
    if acquisition.echo_time is not None and groups.max() > 0 and lacking.any():
        times = ", ".join(f"{time:g}" for time in np.unique(acquisition.echo_time[lacking])[:8])
        raise InputError(
            f"The echo time varies, and there is no baseline (b = 0) at TE = {times} ms, so "
            "relaxation cannot be told from diffusion there. Add a baseline at each TE, or remove "
            "those volumes."
        )


def _echo_gain(measured: Array, acquisition: Acquisition) -> Array | None:
    if not varies_in_echo_time(acquisition):
        return None
    groups = echo_groups(acquisition)
    means = np.empty((len(measured), groups.max() + 1))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for group in range(means.shape[1]):
            baselines = measured[:, acquisition.baselines & (groups == group)].astype(np.float64)
            finite = np.isfinite(baselines)
            means[:, group] = np.where(finite, baselines, 0).sum(axis=1) / finite.sum(axis=1)
        means[~(means > 0)] = np.nan
        return (means / means[:, :1]).astype(np.float32)
