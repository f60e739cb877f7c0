"""What the engine needs of any substrate, whatever its walls are made of."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.simulation.stepping import Stretches


class Sizes(NamedTuple):
    """What a step must resolve, in µm.

    Attributes:
        widths: (4,) twice each compartment's volume over its surface.
        radii: (4,) of curvature, of each one's walls.
        voxel: the shortest edge of an image's voxels.
    """

    widths: Array
    radii: Array
    voxel: float = np.inf


class Section(NamedTuple):
    """A plane through a substrate.

    Attributes:
        axes: the names of the two that lie in it.
        compartments: (U, V) the index in COMPARTMENTS of each pixel.
        size: its two sides in µm.
    """

    axes: str
    compartments: Array
    size: tuple[float, float]


class Space(Protocol):
    """A substrate as built. It can be pickled."""

    def start(self, medium: int, count: int, random: np.random.Generator) -> Array:
        """Blocks with `count` walkers spread evenly over one compartment."""

    def walk(self, blocks: Array, stretches: Stretches, gaussian: bool) -> Array:
        """Move the walkers through the stretches. Returns their log, (S, LOG_ROWS, lanes)."""

    def to_fibres(self, vectors: Array, random: np.random.Generator) -> Array:
        """(…, 3, walkers) vectors of the walk, in a frame whose z is along the fibres."""

    def describe(self) -> dict[str, Any]:
        """Its measures, for truth.json."""

    def cylinders(self) -> Array:
        """(n, 3) x, y and the outer radius of each fibre where z is 0."""

    def sections(self) -> tuple[Section, ...]:
        """Planes to show, unless the cylinders show all."""


class Draft(Protocol):
    """A substrate whose sizes are known, before the costly work of building it."""

    @property
    def sizes(self) -> Sizes:
        """What a step must resolve."""

    def build(self, random: np.random.Generator) -> Space:
        """Put everything in its place."""
