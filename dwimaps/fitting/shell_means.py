"""Each shell's mean signal, over all directions or over those near one, at one diffusion time."""

from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import (
    Acquisition,
    one_volume_a_shell,
    pulse_timings,
    timing_groups,
)
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.jit import helper, kernel
from dwimaps.fitting.first_look import FirstLook
from dwimaps.fitting.needs import b_value_count, spans
from dwimaps.fitting.samples import Chunk, Samples
from dwimaps.fitting.vectors import Vector

NEAR_ANGLE = 20.0
ACROSS_ANGLE = 10.0
LEAST_RESIDUALS = 5
_BY_TENSOR = ("parallel", "perpendicular")


class Means(NamedTuple):
    """One row a voxel.

    Attributes:
        shells: the means, each weighted by its count.
        volumes: the samples that went into them, for a likelihood that needs them singly.
        offered, used: how many samples were chosen, and how many of those were finite.
        scatter: (voxels, shells) the sum of squared differences from the mean.
    """

    shells: Samples
    volumes: Samples
    offered: Array
    used: Array
    scatter: Array


def averaged_volumes(acquisition: Acquisition, along: str | Vector | None) -> Array:
    """(N,) the baselines, and the volumes of one timing that may lie near the direction.

    The timing is the one with the most b-values, then the most volumes.
    """
    chosen = ~acquisition.baselines
    if isinstance(along, tuple) and acquisition.bvecs is not None:
        chosen &= np.abs(acquisition.bvecs @ along) >= np.cos(np.radians(NEAR_ANGLE))
    groups = timing_groups(acquisition)
    candidates = [chosen & (groups == group) for group in np.unique(groups[chosen])]
    chosen = max(candidates, key=lambda c: (b_value_count(acquisition[c]), c.sum()), default=chosen)
    if acquisition.echo_time is not None and chosen.any():
        # Baselines at other echo times tell nothing more: the gain makes them equal by definition.
        same_echo = np.isin(acquisition.echo_time.round(4), acquisition.echo_time[chosen].round(4))
        return chosen | (acquisition.baselines & same_echo)
    return chosen | acquisition.baselines


def shortfall(acquisition: Acquisition, along: str | Vector | None, b_values: int) -> str | None:
    """Why the shell means cannot offer this many b-values, as a phrase after the model's name."""
    if along not in (None, "mean") and acquisition.bvecs is None:
        return "needs gradient directions for --along, and this scan has none"
    if along in _BY_TENSOR and not spans(acquisition, 2):
        return f"needs a tensor for --along {along}, and this scan has too few directions for one"
    found = b_value_count(acquisition[averaged_volumes(acquisition, along)])
    if found >= b_values:
        return None
    place = " at one diffusion time" if len(pulse_timings(acquisition)) > 1 else ""
    if isinstance(along, tuple):
        place += f" within {NEAR_ANGLE:g}° of the --along direction"
    return (
        f"needs {b_values} distinct b-values{place}, counting the baseline, and this scan has "
        f"{found} (too few shells)"
    )


def is_short_of_residuals(acquisition: Acquisition, along: str | Vector | None, size: int) -> bool:
    """Whether a curve of `size` parameters leaves too few residuals to estimate the noise from."""
    chosen = acquisition[averaged_volumes(acquisition, along)]
    return bool(b_value_count(chosen) + max(chosen.baselines.sum() - 1, 0) - size < LEAST_RESIDUALS)


class ShellMeans:
    """The averaging for one acquisition.

    Attributes:
        volumes: (N,) which of the scan's volumes may be used.
        singly, averaged: the acquisitions of those volumes and of their shells.
    """

    def __init__(self, acquisition: Acquisition, along: str | Vector | None) -> None:
        self.along = along or "mean"
        self.volumes = averaged_volumes(acquisition, along)
        self.singly = acquisition[self.volumes]
        self.averaged = one_volume_a_shell(self.singly)
        self._shell_of = np.empty(len(self.singly), np.int64)
        for index, shell in enumerate(self.singly.shells):
            self._shell_of[shell.volumes] = index
        self._first_look = FirstLook(acquisition) if along in _BY_TENSOR else None
        self.notices = []
        if len(np.unique(timing_groups(acquisition)[~acquisition.baselines])) > 1:
            shell = self.singly.shells[-1]
            times = {"δ": shell.small_delta, "Δ": shell.big_delta}
            timing = ", ".join(f"{name} = {t:g} ms" for name, t in times.items() if t is not None)
            self.notices.append(
                f"The scan has several diffusion times, which one curve cannot describe. Only the "
                f"volumes with {timing} are used; --diffusion-time chooses another Δ."
            )

    @property
    def description(self) -> str:
        """What the averaged signal is, to end a map's meaning with."""
        if isinstance(self.along, tuple):
            return "the signal within {:g}° of ({:.3g}, {:.3g}, {:.3g})".format(
                NEAR_ANGLE, *self.along
            )
        return {
            "mean": "the signal averaged over directions",
            "parallel": f"the signal within {NEAR_ANGLE:g}° of the tensor's axis",
            "perpendicular": f"the signal within {ACROSS_ANGLE:g}° of the plane across the fibres",
        }[self.along]

    def __call__(self, chunk: Chunk) -> Means:
        return chunk.shared(("shell means", self.along), lambda: self._average(chunk))

    def repeats(self, chunk: Chunk) -> tuple[Array, Array]:
        """(voxels,) the scatter of the repeated baselines, and its degrees of freedom.

        In other shells the scatter is anisotropy as well as noise.
        """
        means, baselines = self(chunk), self.averaged.baselines
        repeats = np.maximum(means.shells.weight[:, baselines] - 1, 0)
        return means.scatter[:, baselines].sum(axis=1), repeats.sum(axis=1)

    def screen(self, chunk: Chunk, b_values: int) -> None:
        """Refuse a run in which most voxels lack the b-values near their own direction."""
        if self._first_look is None:
            return
        means = self(chunk)
        offered = (means.shells.weight > 0).sum(axis=1)[means.used > 0]
        if len(offered) and np.mean(offered >= b_values) < 0.5:
            raise InputError(
                f"--along {self.along} uses {self.description}. The fit needs {b_values} b-values "
                f"there, counting the baseline, and most voxels have {np.median(offered):.0f}: "
                "the scan has too few directions. Use --along mean, or -m dki, which fits all "
                "directions at once."
            )

    def _average(self, chunk: Chunk) -> Means:
        whole = chunk.samples
        measured, gain = (
            np.ascontiguousarray(x[:, self.volumes]) for x in (whole.measured, whole.gain)
        )
        chosen = self._chosen(chunk)
        shape = len(measured), len(self.averaged)
        means, counts, scatter = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        _average_all(measured, chosen, self._shell_of, means, counts, scatter)
        firsts = np.unique(self._shell_of, return_index=True)[1]
        shell_gain = np.ascontiguousarray(gain[:, firsts])
        return Means(
            Samples(means.astype(np.float32), counts.astype(np.float32), shell_gain, whole.sigma),
            Samples(measured, chosen, gain, whole.sigma),
            np.broadcast_to(chosen.sum(axis=1), len(measured)),
            counts.sum(axis=1),
            scatter,
        )

    def _chosen(self, chunk: Chunk) -> Array:
        if self._first_look is None or self.singly.bvecs is None:
            return np.ones((1, len(self.singly)), np.float32)
        look = self._first_look(chunk.samples)
        cosines = np.abs(np.einsum("vk,nk->vn", look.frames[:, 0], self.singly.bvecs))
        if self.along == "parallel":
            near = cosines >= np.cos(np.radians(NEAR_ANGLE))
        else:
            near = cosines <= np.sin(np.radians(ACROSS_ANGLE))
        return np.ascontiguousarray(
            (near & look.found[:, None]) | self.singly.baselines, np.float32
        )


@kernel
def _average_all(
    measured: Array, chosen: Array, shell_of: Array, means: Array, counts: Array, scatter: Array
) -> None:
    for voxel in range(len(measured)):
        row = chosen[min(voxel, len(chosen) - 1)]
        _average_one(measured[voxel], row, shell_of, means[voxel], counts[voxel], scatter[voxel])


@helper
def _average_one(
    samples: Array, chosen: Array, shell_of: Array, means: Array, counts: Array, scatter: Array
) -> None:
    for k in range(len(samples)):
        if chosen[k] and abs(samples[k]) < np.inf:
            means[shell_of[k]] += samples[k]
            counts[shell_of[k]] += 1
    for shell in range(len(means)):
        means[shell] = means[shell] / counts[shell] if counts[shell] else np.nan
    for k in range(len(samples)):
        if chosen[k] and abs(samples[k]) < np.inf:
            scatter[shell_of[k]] += (samples[k] - means[shell_of[k]]) ** 2
