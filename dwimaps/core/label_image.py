"""A segmented image, as its file or its array holds it."""

from typing import NamedTuple

from dwimaps.core.arrays import Array


class LabelImage(NamedTuple):
    """Its values are not yet checked.

    Attributes:
        labels: along x, y and z.
        voxel_size: in µm, if a header gives it in that unit.
        name: what a message calls it.
    """

    labels: Array
    voxel_size: tuple[float, ...] | None
    name: str
