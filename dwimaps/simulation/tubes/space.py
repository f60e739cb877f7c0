"""A pack of beaded or undulating axons, and cells, as a substrate."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.simulation.space import Section
from dwimaps.simulation.stepping import Stretches, empty_log
from dwimaps.simulation.substrate import CELL, EXTRA, INTRA, MYELIN, Tissue, describe_radii
from dwimaps.simulation.tubes.arranging import Arrangement, frustum_squares
from dwimaps.simulation.tubes.slabs import Slabs, locate
from dwimaps.simulation.tubes.walk import BLOCK, walk_among_tubes
from dwimaps.simulation.walkers import new_blocks

_MOST_TRIED = 2**18
_PIXELS = 600
_RADII_SHOWN, _CELL_RADII_SHOWN = 50, 10


@dataclass(frozen=True, eq=False)
class TubeSpace:
    """A `Space`."""

    tissue: Tissue
    placed: Arrangement
    slabs: Slabs

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The compartment of each of (P, 3) points in µm, and its axon or cell; −1 for none."""
        objects, depths = locate(self.slabs, points % self.placed.box)
        of_axon = np.where(depths < self.slabs.core, INTRA, MYELIN)
        inside = np.where(objects < self.slabs.axons, of_axon, CELL)
        return np.where(objects < 0, EXTRA, inside), objects

    def start(self, medium: int, count: int, random: np.random.Generator) -> Array:
        points, objects = np.empty((0, 3)), np.empty(0, int)
        size = min(int(1.2 * count / self.tissue.volume_fractions[medium]) + 10, _MOST_TRIED)
        while len(points) < count:
            tried = random.random((size, 3)) * self.placed.box
            media, own = self.locate(tried)
            points = np.concatenate([points, tried[media == medium]])[:count]
            objects = np.concatenate([objects, own[media == medium]])[:count]
        slab = np.minimum(points[:, 2] // self.slabs.rise, len(self.slabs.quadrics) - 1)
        fields = dict(zip("xyz", points.T, strict=True)) | {"object": objects, "slab": slab}
        fields["height"] = points[:, 2] - slab * self.slabs.rise
        return new_blocks(BLOCK, fields, self.tissue, medium, random)

    def walk(self, blocks: Array, stretches: Stretches, gaussian: bool) -> Array:
        media = np.array([np.sqrt(self.tissue.column("diffusivity")), 1 / self.tissue.column("t2")])
        log = empty_log(blocks, stretches)
        walk_among_tubes(blocks, stretches, self.slabs, media, gaussian, log)
        return log

    def to_fibres(self, vectors: Array, random: np.random.Generator) -> Array:
        """Each walker is turned about z at random, since a voxel's waves lie in every plane."""
        x, y, z = np.moveaxis(vectors, -2, 0)
        turned = (x + 1j * y) * np.exp(2j * np.pi * random.random(vectors.shape[-1]))
        return np.stack([turned.real, turned.imag, z], axis=-2)

    def describe(self) -> dict[str, Any]:
        placed, volume = self.placed, self.placed.box.prod()
        axon_volume = np.pi * frustum_squares(placed.radii).sum() * self.slabs.rise
        cell_volume = len(placed.cells) * 4 / 3 * np.pi * placed.cell_radius**3
        record = {
            "count": self.slabs.axons,
            "box": placed.box.tolist(),
            "density": float(axon_volume / volume),
            "cell_density": float(cell_volume / volume),
        }
        if len(placed.cells):
            record |= {"cell_count": len(placed.cells), "cell_radius": placed.cell_radius}
        return record | self._describe_axons() if self.slabs.axons else record

    def _describe_axons(self) -> dict[str, Any]:
        """Radii are those of circles of the same area, at a right angle to an axon's own course."""
        centres, length, morphology = (
            self.placed.centres,
            self.placed.box[2],
            self.tissue.morphology,
        )
        assert morphology is not None
        moves = np.linalg.norm(np.roll(centres, -1, axis=0) - centres, axis=2)
        arcs = np.hypot(1, moves / self.slabs.rise)
        radii = self.placed.radii / np.sqrt((arcs + np.roll(arcs, 1, axis=0)) / 2)
        record = describe_radii(radii, self.tissue.g_ratio) | {
            "radius_sd": float(radii.mean(axis=0).std()),
            "beading": float(np.mean(radii.std(axis=0) / radii.mean(axis=0))),
            "undulation": float(np.sqrt(2 * centres.var(axis=0).sum(axis=1).mean())),
            "arc_length": float(arcs.mean()),
        }
        if morphology.beading:
            record["bead_spacing"] = float(length / round(length / morphology.bead_spacing))
        if morphology.undulation:
            record["wavelength"] = morphology.wavelength
        return record

    def cylinders(self) -> Array:
        return np.column_stack([self.placed.centres[0] % self.placed.box[:2], self.placed.radii[0]])

    def sections(self) -> tuple[Section, ...]:
        placed = self.placed
        radius = placed.radii.mean() if placed.radii.size else 0
        side = min(
            max(_RADII_SHOWN * radius, _CELL_RADII_SHOWN * placed.cell_radius), placed.box[0]
        )
        length = min(placed.box[2], 3 * side)
        # Through the first axon, so that a sparse pack shows one.
        x, y = placed.centres[:, 0].mean(axis=0) if radius else placed.cells[0, :2]
        u, v = np.meshgrid(*[np.linspace(0, 1, _PIXELS, endpoint=False)] * 2, indexing="ij")
        across = x + side * (u - 0.5), y + side * (v - 0.5), 0 * u
        along = across[0], y + 0 * u, length * v
        planes = (("xy", across, (side, side)), ("xz", along, (side, length)))
        return tuple(
            Section(axes, self._compartments_at(points), (float(size[0]), float(size[1])))
            for axes, points, size in planes
        )

    def _compartments_at(self, coordinates: tuple[Array, ...]) -> Array:
        media = self.locate(np.stack(coordinates, axis=-1).reshape(-1, 3))[0]
        return media.reshape(coordinates[0].shape).astype(np.uint8)
