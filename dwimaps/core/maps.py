"""What a fit yields: named maps, each with a unit and a meaning, and a status for each voxel."""

from dataclasses import dataclass, field
from enum import IntFlag

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.grid import Grid, to_image


class Status(IntFlag):
    """The bits of the status map."""

    NOT_CONVERGED = 1
    AT_BOUND = 2
    SAMPLES_LEFT_OUT = 4
    CONSTRAINED = 8
    NOT_FITTED = 16
    UNLIKE_PRIOR = 32
    FEW_AXONS = 64
    FEW_CELLS = 128


STATUS_MEANINGS = {
    Status.NOT_CONVERGED: "did not converge",
    Status.AT_BOUND: "at a bound",
    Status.SAMPLES_LEFT_OUT: "samples left out",
    Status.CONSTRAINED: "a constraint acted",
    Status.NOT_FITTED: "not fitted",
    Status.UNLIKE_PRIOR: "unlike the prior",
    Status.FEW_AXONS: "few axons",
    Status.FEW_CELLS: "few cells",
}
# These tell what the tissue lacks, and are no fault of the fit.
ABSENCES = Status.FEW_AXONS | Status.FEW_CELLS


@dataclass(frozen=True)
class MapInfo:
    """A map's unit ("" for a pure number), its meaning, and its number of values a voxel.

    Attributes:
        void_status: the bits of `Status` that mark the voxels in which it means nothing.
    """

    unit: str
    meaning: str
    components: int = 1
    void_status: int = 0


@dataclass(frozen=True, eq=False)
class Maps:
    """One model's maps, held for the masked voxels only.

    Attributes:
        rows: by name, (voxels,) or (voxels, components) float32 in the order of
            `grid.flat_indices`. The status map is uint8, and the mask is not among them.
        info: by name, what each of the rows holds.
    """

    grid: Grid
    mask: Array
    rows: dict[str, Array] = field(default_factory=dict)
    info: dict[str, MapInfo] = field(default_factory=dict)

    def image(self, name: str) -> Array:
        """(X, Y, Z, …) one map in its own unit, 0 outside the mask."""
        return to_image(self.rows[name], self.mask)

    def is_void(self, name: str) -> Array:
        """(voxels,) where a map means nothing, as a radius does without axons."""
        if not (bits := self.info[name].void_status):
            return np.zeros(len(self.rows[name]), bool)
        return self.rows["status"] & bits > 0

    def meaningful(self, name: str) -> Array:
        """(voxels,) a scalar map's rows, with NaN where it is void."""
        return np.where(self.is_void(name), np.float32(np.nan), self.rows[name])
