"""Where walkers start."""

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import kernel
from dwimaps.simulation.cells import Cells, mark_covered
from dwimaps.simulation.substrate import EXTRA, INTRA, Substrate
from dwimaps.simulation.surroundings import look_around
from dwimaps.simulation.walkers import BLOCK, LANES


def start_walkers(
    substrate: Substrate, cells: Cells, medium: int, count: int, random: np.random.Generator
) -> Array:
    """Blocks with `count` walkers spread evenly over one compartment. Spare lanes never move."""
    tissue = substrate.tissue
    place = _between_fibres if medium == EXTRA else _within_fibres
    fields = place(substrate, cells, medium, count, random) | {
        "key": random.integers(2**64, size=count, dtype=np.uint64),
        "medium": medium,
        "root_d": np.sqrt(tissue.column("diffusivity")[medium]),
        "rate": 1 / tissue.column("t2")[medium],
    }
    blocks = np.zeros(-(-count // LANES), BLOCK)
    blocks["circle_r"] = np.inf
    for name, values in fields.items():
        blocks[name].flat[:count] = values
    if tissue.walls:
        _survey(blocks, count, cells, float(tissue.g_ratio))
    return blocks


@kernel
def _survey(blocks: Array, count: int, cells: Cells, g_ratio: float) -> None:
    for walker in range(count):
        look_around(blocks[walker // LANES], walker % LANES, cells, g_ratio)


def _within_fibres(
    substrate: Substrate, cells: Cells, medium: int, count: int, random: np.random.Generator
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
    substrate: Substrate, cells: Cells, medium: int, count: int, random: np.random.Generator
) -> dict[str, Array]:
    points = np.zeros((0 if len(substrate.radii) else count, 2))
    while len(points) < count:
        tried = random.random((4 * count, 2)) * substrate.box
        covered = np.zeros(len(tried), bool)
        mark_covered(cells, tried, covered)
        points = np.concatenate([points, tried[~covered]])
    return {"x": points[:count, 0], "y": points[:count, 1]}
