"""A segmented image as a substrate."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import kernel
from dwimaps.simulation import membranes
from dwimaps.simulation.image.segmentation import Segmentation
from dwimaps.simulation.image.voxels import Voxels
from dwimaps.simulation.image.walk import BLOCK, Compartments, walk_among_voxels
from dwimaps.simulation.orientations import fibre_frame
from dwimaps.simulation.space import Section, Sizes
from dwimaps.simulation.stepping import Stretches, empty_log
from dwimaps.simulation.substrate import CELL, COMPARTMENTS, INTRA, MYELIN, Tissue
from dwimaps.simulation.walkers import LANES, new_blocks


@dataclass(frozen=True, eq=False)
class ImageSpace:
    """A `Space`, and its own `Draft`."""

    tissue: Tissue
    image: Segmentation

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.image.widths, np.full(4, np.inf), min(self.image.voxel_size))

    def build(self, random: np.random.Generator) -> "ImageSpace":
        return self

    def start(self, medium: int, count: int, random: np.random.Generator) -> Array:
        image, within = self.image, random.random((3, count))
        z, y, x = self._draw_voxels(medium, count, random)
        positions = (np.array([x, y, z]) + within) * np.array(image.voxel_size)[:, None]
        fields = dict(zip("xyz", positions, strict=True)) | {"object": image.objects[z, y, x]}
        blocks = new_blocks(BLOCK, fields, self.tissue, medium, random)
        block, lane = np.divmod(np.arange(count), LANES)
        blocks["voxel"][block, :, lane] = np.column_stack([x, y, z])
        blocks["within"][block, :, lane], blocks["sense"] = within.T, 1
        return blocks

    def _draw_voxels(self, medium: int, count: int, random: np.random.Generator) -> list[Array]:
        """The indices along z, y and x of some of a compartment's voxels, however few those are."""
        image, before = self.image, self.image.before_rows[medium]
        ranks = random.integers(before[-1], size=count)
        rows = np.searchsorted(before, ranks, "right") - 1
        z, y = np.divmod(rows, image.objects.shape[1])
        return [z, y, _find_in_rows(image.objects, image.media, medium, z, y, ranks - before[rows])]

    def walk(self, blocks: Array, stretches: Stretches, gaussian: bool) -> Array:
        image, tissue, log = self.image, self.tissue, empty_log(blocks, stretches)
        shape: Any = image.objects.shape[::-1]
        sizes: Any = image.voxel_size
        voxels = Voxels(image.objects.reshape(-1), image.media, shape, sizes, image.is_periodic)
        root_d, rate = np.sqrt(tissue.column("diffusivity")), 1 / tissue.column("t2")
        compartments = Compartments(root_d, rate, membranes.relative_resistances(tissue, gaussian))
        walk_among_voxels(blocks, stretches, voxels, compartments, gaussian, log)
        return log

    def to_fibres(self, vectors: Array, random: np.random.Generator) -> Array:
        return fibre_frame(self.tissue.axis) @ vectors

    def describe(self) -> dict[str, Any]:
        image, fractions = self.image, self.image.volume_fractions
        shape = image.objects.shape[::-1]
        counts = np.bincount(image.media[1:], minlength=len(COMPARTMENTS))
        return {
            "shape": list(shape),
            "voxel_size": list(image.voxel_size),
            "box": np.multiply(shape, image.voxel_size).tolist(),
            "edges": "periodic" if image.is_periodic else "mirror",
            "labels": {name: int(n) for name, n in zip(COMPARTMENTS, counts, strict=True) if n},
            "density": float(fractions[INTRA] + fractions[MYELIN]),
            "cell_density": float(fractions[CELL]),
        }

    def cylinders(self) -> Array:
        return np.empty((0, 3))

    def sections(self) -> tuple[Section, ...]:
        objects, (x, y, z) = self.image.objects, self.describe()["box"]
        across, along = objects[len(objects) // 2], objects[:, objects.shape[1] // 2]
        media = self.image.media
        return Section("xy", media[across].T, (x, y)), Section("xz", media[along].T, (x, z))


@kernel
def _find_in_rows(
    objects: Array, media: Array, medium: int, z: Array, y: Array, ranks: Array
) -> Array:
    """Along each row, the index of the compartment's voxel that has so many before it."""
    found = np.empty_like(ranks)
    for walker in range(len(ranks)):
        row, x, left = objects[z[walker], y[walker]], -1, ranks[walker]
        while left >= 0:
            x += 1
            left -= media[row[x]] == medium
        found[walker] = x
    return found
