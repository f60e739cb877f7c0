"""Parallel cylinders in a periodic box, and the media in and around them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.simulation.packing import draw_radii, pack

COMPARTMENTS = ("intra", "myelin", "extra")
INTRA, MYELIN, EXTRA = range(3)

# Lattices end where their cylinders touch, and random packs jam a little above this.
DENSEST = {"packed": 0.83, "hexagonal": 0.9068, "square": 0.7853}

# One cylinder lies in a box that no walker can cross. A power of two keeps wrapping exact.
_ENDLESS = 2.0**20


def compartment_volumes(density: float, g_ratio: float) -> Array:
    """(3,) each compartment's share of the volume."""
    return np.array([density * g_ratio**2, density * (1 - g_ratio**2), 1 - density])


@dataclass(frozen=True)
class Medium:
    """Diffusivity in µm²/ms, water concentration, and T2 in ms."""

    diffusivity: float
    concentration: float = 1.0
    t2: float = np.inf


@dataclass(frozen=True)
class Tissue:
    """A substrate as asked for. `media` follows COMPARTMENTS, with None for those it lacks."""

    kind: str
    media: tuple[Medium | None, ...]
    axis: tuple[float, ...] = (0.0, 0.0, 1.0)
    radius: float = 0.0
    radius_sd: float = 0.0
    distribution: str = "gaussian"
    count: int = 1
    density: float = 0.0
    gap: float = 0.0033
    g_ratio: float = 1.0
    permeability: float = 0.0

    def column(self, quantity: str) -> Array:
        """(3,) a quantity of each medium. One that is lacking holds no water."""
        return np.array([getattr(medium or Medium(0.0, 0.0), quantity) for medium in self.media])

    @property
    def walls(self) -> tuple[tuple[int, int], ...]:
        """The pairs of compartments that touch."""
        if self.kind == "free":
            return ()
        return ((INTRA, MYELIN), (MYELIN, EXTRA)) if self.g_ratio < 1 else ((INTRA, EXTRA),)

    @property
    def volume_fractions(self) -> Array:
        """(3,) each compartment's share of the volume. The bath around one cylinder has none."""
        fibres = {"free": 0.0, "cylinder": 1.0}.get(self.kind, self.density)
        return compartment_volumes(fibres, self.g_ratio)

    @property
    def frame(self) -> Array:
        """(3, 3) the substrate's axes as rows, in world coordinates; the last is the fibres'."""
        along = np.array(self.axis)
        least_parallel = np.eye(3)[np.argmin(np.abs(along))]
        first = least_parallel - along * (least_parallel @ along)
        first /= np.linalg.norm(first)
        return np.array([first, np.cross(along, first), along])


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


def draw_cylinders(tissue: Tissue, random: np.random.Generator) -> Array:
    """(n,) outer radii in µm."""
    if tissue.kind == "packed":
        return draw_radii(
            tissue.radius, tissue.radius_sd, tissue.distribution, tissue.count, random
        )
    return np.full({"free": 0, "hexagonal": 2}.get(tissue.kind, 1), tissue.radius)


def arrange(tissue: Tissue, radii: Array, random: np.random.Generator) -> Substrate:
    """Place the cylinders in a box whose size gives exactly the tissue's density."""
    if tissue.kind in ("free", "cylinder"):
        return Substrate(tissue, np.zeros((len(radii), 2)), radii, np.full(2, _ENDLESS))
    area = np.pi * np.sum(radii**2) / tissue.density
    if tissue.kind == "hexagonal":
        box = np.sqrt(area / np.sqrt(3)) * np.array([1, np.sqrt(3)])
        return Substrate(tissue, np.array([box / 4, 3 * box / 4]), radii, box)
    box = np.full(2, np.sqrt(area))
    if tissue.kind == "square":
        return Substrate(tissue, box[None] / 2, radii, box)
    return Substrate(tissue, pack(radii, box[0], tissue.gap, random), radii, box)
