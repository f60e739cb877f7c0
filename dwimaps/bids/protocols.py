"""Which scans of a study were acquired alike."""

from dataclasses import dataclass

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.b_tensors import LINEAR, name_shape
from dwimaps.core.protocol import Mismatch, is_same_time, matching_volumes

_SAME_VOXELS = 0.02  # relative
_MOST_SHELLS = 8


@dataclass(frozen=True, eq=False)
class ScanProtocol:
    """A scan's gradient table, and the (3,) sides of its voxels in mm, rising."""

    acquisition: Acquisition
    voxel_size: Array

    def is_like(self, other: "ScanProtocol") -> bool:
        """Whether the two differ by no more than jitter, order and the head's motion."""
        ours, theirs = self.acquisition.echo_time, other.acquisition.echo_time
        if ours is not None and theirs is not None and not is_same_time(ours.min(), theirs.min()):
            return False
        try:
            matching_volumes(self.acquisition, other.acquisition)
        except Mismatch:
            return False
        return np.allclose(self.voxel_size, other.voxel_size, _SAME_VOXELS)

    def __str__(self) -> str:
        acquisition, shells = self.acquisition, self.acquisition.shells
        counts = ", ".join(
            f"{len(x.volumes)} × {x.b:.0f}" + f" {name_shape(x.b_delta)}" * (x.b_delta != LINEAR)
            for x in shells
        )
        if len(shells) > _MOST_SHELLS:
            counts = f"{len(acquisition)} volumes up to {acquisition.bvals.max():.0f}"
        parts = [f"b: {counts} s/mm²"]
        times = (acquisition.small_delta, acquisition.big_delta, acquisition.echo_time)
        for name, values in zip(("δ", "Δ", "TE"), times, strict=True):
            if values is not None and len(weighted := values[~acquisition.baselines]):
                ends = dict.fromkeys(f"{time:.4g}" for time in (weighted.min(), weighted.max()))
                parts.append(f"{name} {'–'.join(ends)} ms")
        return "; ".join([*parts, f"voxels {' × '.join(f'{x:.3g}' for x in self.voxel_size)} mm"])


class Protocols:
    """Keeps the first scan of each protocol, and tells which one a later scan is on."""

    def __init__(self) -> None:
        self._known: dict[str, ScanProtocol] = {}

    def name_of(self, protocol: ScanProtocol) -> str:
        """A description that all the scans of this protocol share, and no others."""
        for name, known in self._known.items():
            if known.is_like(protocol):
                return name
        name = str(protocol)
        if namesakes := sum(str(known) == name for known in self._known.values()):
            name += f"; other directions or timing ({namesakes + 1})"
        self._known[name] = protocol
        return name
