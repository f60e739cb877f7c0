"""Where walkers start, among straight cylinders or in one sphere."""

from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import kernel
from dwimaps.simulation.cells import Cells, mark_covered
from dwimaps.simulation.substrate import EXTRA, INTRA, Substrate
from dwimaps.simulation.surroundings import find_walls
from dwimaps.simulation.walkers import BLOCK, LANES, new_blocks


def start_walkers(
    substrate: Substrate, cells: Cells, medium: int, count: int, random: np.random.Generator
) -> Array:
    """Blocks with `count` walkers spread evenly over one compartment. Spare lanes never move."""
    tissue = substrate.tissue
    if tissue.kind == "sphere":
        fields = _within_sphere(tissue.radius, count, random)
    elif medium == EXTRA:
        fields = _between_fibres(substrate, cells, count, random)
    else:
        fields = _within_fibres(substrate, medium, count, random)
    blocks = new_blocks(BLOCK, fields, tissue, medium, random)
    blocks["circle_r"] = np.inf
    if tissue.walls and tissue.kind != "sphere":
        _find_all_walls(blocks, count, cells, float(tissue.g_ratio))
    return blocks


@kernel
def _find_all_walls(blocks: Array, count: int, cells: Cells, g_ratio: float) -> None:
    for walker in range(count):
        find_walls(blocks[walker // LANES], walker % LANES, cells, g_ratio)


def _within_sphere(radius: float, count: int, random: np.random.Generator) -> dict[str, Any]:
    points = random.standard_normal((3, count))
    x, y, z = points * radius * np.cbrt(random.random(count)) / np.linalg.norm(points, axis=0)
    return {"x": x, "y": y, "z": z, "fibre_r": radius}


def _within_fibres(
    substrate: Substrate, medium: int, count: int, random: np.random.Generator
) -> dict[str, Array]:
    fibre = np.searchsorted(substrate.cumulative_area, random.random(count))
    core = substrate.tissue.g_ratio**2
    least, most = (0.0, core) if medium == INTRA else (core, 1.0)
    enclosed = random.uniform(least, most, count)
    (x, y), radius = substrate.centres[fibre].T, substrate.radii[fibre]
    offset = radius * np.sqrt(enclosed) * np.exp(2j * np.pi * random.random(count))
    return {
        "x": x + offset.real,
        "y": y + offset.imag,
        "circle_x": x,
        "circle_y": y,
        "fibre_r": radius,
    }


def _between_fibres(
    substrate: Substrate, cells: Cells, count: int, random: np.random.Generator
) -> dict[str, Array]:
    points = np.zeros((0 if len(substrate.radii) else count, 2))
    while len(points) < count:
        tried = random.random((4 * count, 2)) * substrate.box
        covered = np.zeros(len(tried), bool)
        mark_covered(cells, tried, covered)
        points = np.concatenate([points, tried[~covered]])
    return {"x": points[:count, 0], "y": points[:count, 1]}
