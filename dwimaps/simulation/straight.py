"""Free water, one sphere, or straight cylinders: the substrates that a cross-section describes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.simulation.cells import Cells, build_cells
from dwimaps.simulation.space import Section, Sizes
from dwimaps.simulation.start import start_walkers
from dwimaps.simulation.stepping import Stretches
from dwimaps.simulation.substrate import Substrate, Tissue, describe_radii, place_cylinders
from dwimaps.simulation.walk import walk


@dataclass(frozen=True, eq=False)
class StraightDraft:
    """A `Draft`, with its (n,) outer radii in µm."""

    tissue: Tissue
    radii: Array

    @property
    def sizes(self) -> Sizes:
        tissue = self.tissue
        if not tissue.walls:
            return Sizes(*np.full((2, 4), np.inf))
        outer, g = np.sum(self.radii**2) / np.sum(self.radii), tissue.g_ratio
        within = 2 / 3 if tissue.kind == "sphere" else g
        between = np.inf if tissue.solitary else (1 - tissue.density) / tissue.density
        return Sizes(outer * np.array([within, 1 - g, between, 0]), outer * np.array([g, g, 1, 1]))

    def build(self, random: np.random.Generator) -> "StraightSpace":
        substrate = place_cylinders(self.tissue, self.radii, random)
        return StraightSpace(substrate, build_cells(substrate))


@dataclass(frozen=True, eq=False)
class StraightSpace:
    """A `Space`."""

    substrate: Substrate
    cells: Cells

    def start(self, medium: int, count: int, random: np.random.Generator) -> Array:
        return start_walkers(self.substrate, self.cells, medium, count, random)

    def walk(self, blocks: Array, stretches: Stretches, gaussian: bool) -> Array:
        return walk(blocks, stretches, self.cells, self.substrate.tissue, gaussian)

    def to_fibres(self, vectors: Array, random: np.random.Generator) -> Array:
        return vectors

    def describe(self) -> dict[str, Any]:
        tissue, radii, box = self.substrate.tissue, self.substrate.radii, self.substrate.box
        record: dict[str, Any] = {"count": len(radii)}
        if len(radii):
            record |= describe_radii(radii, tissue.g_ratio)
        if tissue.density:
            record |= {"density": float(np.pi * np.sum(radii**2) / box.prod()), "box": box.tolist()}
        return record

    def cylinders(self) -> Array:
        return np.column_stack([self.substrate.centres, self.substrate.radii])

    def sections(self) -> tuple[Section, ...]:
        return ()
