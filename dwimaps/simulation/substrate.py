"""A tissue as it is asked for, and its cross-section where that is the same at every height."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.simulation.orientations import Orientations
from dwimaps.simulation.packing import draw_radii, pack

if TYPE_CHECKING:
    from dwimaps.simulation.image.segmentation import Segmentation

COMPARTMENTS = ("intra", "myelin", "extra", "cell")
INTRA, MYELIN, EXTRA, CELL = range(4)

# Lattices end where their cylinders touch, and random packs jam a little above this.
DENSEST = {"packed": 0.83, "hexagonal": 0.9068, "square": 0.7853}

# A solitary shape lies in a box that no walker can cross. A power of two keeps wrapping exact.
_ENDLESS = 2.0**20


def compartment_volumes(density: float, g_ratio: float) -> Array:
    """(3,) each but the cells' share of the volume."""
    return np.array([density * g_ratio**2, density * (1 - g_ratio**2), 1 - density])


@dataclass(frozen=True)
class Medium:
    """Diffusivity in µm²/ms, water concentration, and T2 in ms."""

    diffusivity: float
    concentration: float = 1.0
    t2: float = np.inf


@dataclass(frozen=True)
class Morphology:
    """How a pack changes along its axis: its keys of the same names, with lengths in µm."""

    beading: float = 0.0
    bead_spacing: float = 0.0
    undulation: float = 0.0
    wavelength: float = 0.0
    cell_density: float = 0.0
    cell_radius: float = 0.0


@dataclass(frozen=True)
class Tissue:
    """A substrate as asked for.

    The fingerprints of stored simulations hold this class's repr, so a new field stays out of it,
    and goes into `further`.

    Attributes:
        media: intra, myelin and extra, with None for those it lacks. `cell` is the fourth.
        morphology: of a pack that is not the same at every height.
        segmentation: of an image.
    """

    kind: str
    media: tuple[Medium | None, ...]
    axis: tuple[float, ...] = field(init=False)
    radius: float = 0.0
    radius_sd: float = 0.0
    distribution: str = "gaussian"
    count: int = 1
    density: float = 0.0
    gap: float = 0.0033
    g_ratio: float = 1.0
    permeability: float = 0.0
    orientations: Orientations = field(default=Orientations(), repr=False)
    cell: Medium | None = field(default=None, repr=False)
    cell_permeability: float = field(default=0.0, repr=False)
    morphology: Morphology | None = field(default=None, repr=False)
    segmentation: "Segmentation | None" = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "axis", self.orientations.axes[0])

    @property
    def solitary(self) -> bool:
        """Whether it is one cylinder or sphere, in an endless bath."""
        return self.kind in ("cylinder", "sphere")

    @property
    def further(self) -> tuple[object, ...]:
        """What its repr leaves out. It is empty for a tissue that release 0.1.0 could describe."""
        turned = () if self.orientations.parallel else (self.orientations,)
        solid = self.morphology or self.segmentation
        return (*turned, solid, self.cell, self.cell_permeability) if solid else turned

    @property
    def all_media(self) -> tuple[Medium | None, ...]:
        """One for each of COMPARTMENTS."""
        return (*self.media, self.cell)

    @property
    def has_fibres(self) -> bool:
        """Whether it has axons, and so orientations."""
        return self.kind != "sphere" and bool(self.volume_fractions[INTRA])

    def column(self, quantity: str) -> Array:
        """(4,) a quantity of each medium. One that is lacking holds no water."""
        return np.array([getattr(x or Medium(0.0, 0.0), quantity) for x in self.all_media])

    @property
    def walls(self) -> tuple[tuple[int, int], ...]:
        """The pairs of compartments that touch. In an image, two objects of one kind can."""
        if self.segmentation:
            return self.segmentation.walls
        of_fibres = ((INTRA, MYELIN), (MYELIN, EXTRA)) if self.g_ratio < 1 else ((INTRA, EXTRA),)
        present = self.volume_fractions > 0
        return of_fibres * bool(present[INTRA]) + ((CELL, EXTRA),) * bool(present[CELL])

    def permeability_of(self, wall: tuple[int, int]) -> float:
        """In µm/ms. Where a cell touches a fibre, the tighter of their walls counts."""
        sides = [medium for medium in wall if medium != EXTRA]
        return min(self.cell_permeability if x == CELL else self.permeability for x in sides)

    @property
    def volume_fractions(self) -> Array:
        """(4,) each compartment's share of the volume. An endless bath has none."""
        if self.segmentation:
            return self.segmentation.volume_fractions
        inside, sheath, outside = compartment_volumes(
            1.0 if self.solitary else self.density, self.g_ratio
        )
        cells = self.morphology.cell_density if self.morphology else 0.0
        return np.array([inside, sheath, outside - cells, cells])


@dataclass(frozen=True, eq=False)
class Substrate:
    """A tissue as built: (n, 2) centres, (n,) outer radii and the (2,) periodic box, in µm."""

    tissue: Tissue
    centres: Array
    radii: Array
    box: Array

    @cached_property
    def cumulative_area(self) -> Array:
        """(n,) rising to 1, for choosing a cylinder in proportion to its area."""
        areas = np.cumsum(self.radii**2)
        return areas / areas[-1]


def draw_outer_radii(tissue: Tissue, random: np.random.Generator) -> Array:
    """(n,) outer radii in µm."""
    if tissue.kind == "packed":
        if not tissue.density:
            return np.empty(0)
        return draw_radii(
            tissue.radius, tissue.radius_sd, tissue.distribution, tissue.count, random
        )
    return np.full({"free": 0, "hexagonal": 2}.get(tissue.kind, 1), tissue.radius)


def describe_radii(outer: Array, g_ratio: float) -> dict[str, float]:
    """The measures in truth.json of some outer radii, in µm."""
    inner = g_ratio * outer
    return {
        "radius": float(outer.mean()),
        "radius_sd": float(outer.std()),
        "g_ratio": g_ratio,
        "R": float(inner.mean()),
        "R_spread": float(inner.std()),
        "R_effective": float((np.sum(inner**6) / np.sum(inner**2)) ** 0.25),
    }


def place_cylinders(tissue: Tissue, radii: Array, random: np.random.Generator) -> Substrate:
    """Place the cylinders in a box whose size gives exactly the tissue's density."""
    if tissue.kind == "free" or tissue.solitary:
        return Substrate(tissue, np.zeros((len(radii), 2)), radii, np.full(2, _ENDLESS))
    area = np.pi * np.sum(radii**2) / tissue.density
    if tissue.kind == "hexagonal":
        box = np.sqrt(area / np.sqrt(3)) * np.array([1, np.sqrt(3)])
        return Substrate(tissue, np.array([box / 4, 3 * box / 4]), radii, box)
    box = np.full(2, np.sqrt(area))
    if tissue.kind == "square":
        return Substrate(tissue, box[None] / 2, radii, box)
    return Substrate(tissue, pack(radii, box[0], tissue.gap, random), radii, box)
