"""A pack as the kernels see it: slabs between its heights, in which every wall is a quadric.

At h above a slab's floor, an axon or a cell is the circle (x − x₀ − h·sx)² + (y − y₀ − h·sy)² =
q₀ + q₁h + q₂h². So one formula gives where a straight path meets either.
"""

import math
from typing import NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import kernel
from dwimaps.simulation.jit import helper
from dwimaps.simulation.tubes.arranging import Arrangement

X, Y, SLOPE_X, SLOPE_Y, Q0, Q1, Q2 = range(7)
_TILES_A_SPACING = 2.5
_MOST_TILES = 4_000_000


class Slabs(NamedTuple):
    """Lengths are in µm. Each slab is cut into tiles × tiles squares.

    Attributes:
        quadrics: (K, n + m, 7) of the axons' outer walls, and then of the cells.
        members: from `starts[t]` to `starts[t + 1]`, those that come within `reach` of the tile t.
        rise: the thickness of a slab.
        core: the square of an axon's inner radius over its outer.
    """

    quadrics: Array
    members: Array
    starts: Array
    axons: int
    tiles: int
    side: float
    rise: float
    reach: float
    core: float


def build_slabs(placed: Arrangement, g_ratio: float) -> Slabs:
    """The quadrics of an arrangement, and the lists by which a walker finds them."""
    (heights, axons), side = placed.radii.shape, float(placed.box[0])
    rise = float(placed.box[2] / heights)
    quadrics = np.concatenate([_of_axons(placed, rise), _of_cells(placed, rise)], axis=1)
    widest = _widest(quadrics, rise)
    bounds = widest + rise * np.hypot(quadrics[..., SLOPE_X], quadrics[..., SLOPE_Y]) / 2
    spacing = side / np.sqrt(max(np.mean(np.sum(widest > 0, axis=1)), 1))
    tiles = int(min(np.ceil(_TILES_A_SPACING * side / spacing), np.sqrt(_MOST_TILES / heights)))
    # Only the nearest copy of an object is looked at, so no other may be within reach.
    reach = float(min(spacing / 6, max(side / 2 - bounds.max(), side / 50)))
    middles = quadrics[..., :2] + quadrics[..., 2:4] * rise / 2
    listing = middles, np.where(widest > 0, bounds + reach, -1.0), tiles, side / tiles
    ends = np.zeros(heights * tiles**2, np.int64)
    _list_members(*listing, ends, np.empty(0, np.int32))
    starts = np.append(0, ends.cumsum())
    members = np.empty(starts[-1], np.int32)
    _list_members(*listing, starts[:-1].copy(), members)
    return Slabs(quadrics, members, starts, axons, tiles, side, rise, reach, float(g_ratio**2))


def _of_axons(placed: Arrangement, rise: float) -> Array:
    radii = placed.radii
    slopes, widening = ((np.roll(x, -1, axis=0) - x) / rise for x in (placed.centres, radii))
    squares = np.stack([radii**2, 2 * radii * widening, widening**2], axis=2)
    return np.concatenate([placed.centres, slopes, squares], axis=2)


def _of_cells(placed: Arrangement, rise: float) -> Array:
    length, heights = placed.box[2], len(placed.radii)
    floors = np.arange(heights)[:, None] * rise - placed.cells[:, 2]
    floors -= length * np.rint((floors + rise / 2) / length)
    quadrics = np.zeros((*floors.shape, 7))
    quadrics[..., :2] = placed.cells[:, :2]
    quadrics[..., Q0], quadrics[..., Q1] = placed.cell_radius**2 - floors**2, -2 * floors
    quadrics[..., Q2] = -1
    return quadrics


def _widest(quadrics: Array, rise: float) -> Array:
    """(K, n + m) the largest radius within each slab; 0 for a cell that is not in it."""
    q0, q1, q2 = np.moveaxis(quadrics[..., Q0:], 2, 0)
    h = np.where(q2 < 0, np.clip(q1 / 2, 0, rise), np.where(q1 > 0, rise, 0))
    return np.sqrt(np.maximum(q0 + h * (q1 + h * q2), 0))


@kernel
def _list_members(
    middles: Array, bounds: Array, tiles: int, width: float, ends: Array, members: Array
) -> None:
    """Advance each tile's end for each circle that meets it, and list it if there is room."""
    for k in range(len(bounds)):
        for member in range(bounds.shape[1]):
            x, y = middles[k, member, 0] / width, middles[k, member, 1] / width
            radius = bounds[k, member] / width
            if radius < 0:
                continue
            for row in range(math.floor(y - radius), math.floor(y + radius) + 1):
                across = max(abs(row + 0.5 - y) - 0.5, 0.0)
                half = math.sqrt(max(radius**2 - across**2, 0.0))
                for column in range(math.floor(x - half), math.floor(x + half) + 1):
                    tile = (k * tiles + row % tiles) * tiles + column % tiles
                    if len(members):
                        members[ends[tile]] = member
                    ends[tile] += 1


@helper
def members_near(slabs: Slabs, slab: int, x: float, y: float) -> tuple[int, int]:
    """The range of `members` that holds all within reach of a point."""
    x, y, last = x / slabs.side, y / slabs.side, slabs.tiles - 1
    column = min(int((x - np.floor(x)) * slabs.tiles), last)
    row = min(int((y - np.floor(y)) * slabs.tiles), last)
    tile = np.uint64((slab * slabs.tiles + row) * slabs.tiles + column)
    return slabs.starts[tile], slabs.starts[tile + np.uint64(1)]


@helper
def offset_from(
    slabs: Slabs, slab: int, member: int, x: float, y: float, h: float
) -> tuple[float, float, float]:
    """A point's x and y from the centre of an object's nearest copy, and its radius squared."""
    own = slabs.quadrics[np.uint64(slab), np.uint64(member)]
    x, y = x - own[X] - h * own[SLOPE_X], y - own[Y] - h * own[SLOPE_Y]
    x -= slabs.side * np.rint(x / slabs.side)
    y -= slabs.side * np.rint(y / slabs.side)
    return x, y, own[Q0] + h * (own[Q1] + h * own[Q2])


@kernel
def locate(slabs: Slabs, points: Array) -> tuple[Array, Array]:
    """For (P, 3) points within the box's length: the object that each is in, or −1, and its squared
    distance from that one's centre, over the outer radius squared."""
    found, depths = np.full(len(points), -1), np.ones(len(points))
    for point in range(len(points)):
        x, y, z = points[point, 0], points[point, 1], points[point, 2]
        slab = min(int(z / slabs.rise), len(slabs.quadrics) - 1)
        first, last = members_near(slabs, slab, x, y)
        for member in slabs.members[first:last]:
            u, v, square = offset_from(slabs, slab, member, x, y, z - slab * slabs.rise)
            if u * u + v * v < square:
                found[point], depths[point] = member, (u * u + v * v) / square
    return found, depths
