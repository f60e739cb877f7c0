"""Placing cells and axons so that nothing overlaps.

The cells are pushed apart first. The axons start from a pack of straight cylinders. Then the cells
swell from spindles to spheres, slowly, so that no axon is trapped among them, and all give way to
each other. The forces on an axon are smoothed along it, so that it bends gently, and moves as a
whole where that is enough.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.jit import kernel
from dwimaps.simulation.jit import helper
from dwimaps.simulation.packing import pack, steer
from dwimaps.simulation.substrate import Tissue

# Things repel from this much further than they must, over their radii, and so get there in time.
_MARGIN = 0.025
_MOST_MOVES = 4000
_PATIENCE, _PROGRESS = 300, 0.8  # In so many moves, the overlaps must fall to this share.
_SWELLING_MOVES = 200
_LOOSE_CYLINDERS, _LOOSE_SPHERES = 0.75, 0.57  # densities that are easily reached
_FULLEST_PLANE = 0.86
_BEND = 2.0  # the length over which forces are smoothed, in the axons' mean radii

Forces = Callable[[Array, int], tuple[Array, float]]


class Arrangement(NamedTuple):
    """In µm, in a box that repeats without end.

    Attributes:
        centres, radii: (K, n, 2) and (K, n), of each axon at each height. Centres are not wrapped.
        cells: (m, 3) their centres.
    """

    centres: Array
    radii: Array
    cells: Array
    cell_radius: float
    box: Array


def frustum_squares(radii: Array) -> Array:
    """(K, n) the mean square radius from each height to the next."""
    above = np.roll(radii, -1, axis=0)
    return (radii**2 + radii * above + above**2) / 3


def arrange(
    radii: Array,
    wave: Array,
    cell_count: int,
    cell_radius: float,
    box: Array,
    tissue: Tissue,
    random: np.random.Generator,
) -> Arrangement:
    """For a `TubeDraft`'s fields of the same names."""
    # Where there is room, the cells leave enough between them for an axon to pass.
    passage = 1.2 * float(radii.mean()) if radii.size else 0.0
    cells = _place_cells(cell_count, cell_radius, passage, box, tissue, random)
    centres = np.zeros((*radii.shape, 2))
    if radii.size:
        centres[..., 0] = wave[:, None]
        centres += _straight_pack(radii, box[0], tissue.gap, random)
    placed = Arrangement(centres, radii, cells, cell_radius, box)
    return _Crowd(placed, tissue).settled() if radii.size else placed


def _jammed(tissue: Tissue) -> InputError:
    cells = tissue.volume_fractions[-1]
    if not tissue.density:
        return InputError(
            f"This pack jams before its cells reach density {cells:g}. Lower "
            "substrate.cell_density, raise substrate.count, or try another seed."
        )
    return InputError(
        f"This pack jams before its axons reach density {tissue.density:g}"
        + f" and its cells {cells:g}" * bool(cells)
        + ". Lower the densities or substrate.beading, raise substrate.count, or try another seed."
    )


def _settle(positions: Array, forces: Forces, tissue: Tissue) -> None:
    """Move by FIRE, in place, until `forces` reports no overlap. It also gives their total."""
    velocity, pace = np.zeros((positions.size + 1) // 2 * 2), np.array([0.1, 0.1, 0.0])
    force, least, since = np.zeros_like(velocity), np.inf, 0
    for move in range(_MOST_MOVES):
        own, overlap = forces(positions, move)
        if not overlap:
            return
        least, since = (overlap, 0) if overlap <= least * _PROGRESS else (least, since + 1)
        if since > _PATIENCE:
            break
        if own.any():
            force[: own.size] = own.ravel()
            _steer(velocity.reshape(-1, 2), force.reshape(-1, 2), pace)
            positions += pace[0] * velocity[: own.size].reshape(own.shape)
    raise _jammed(tissue)


@kernel
def _steer(velocity: Array, force: Array, pace: Array) -> None:
    steer(velocity, force, pace)


def _place_cells(
    count: int,
    radius: float,
    passage: float,
    box: Array,
    tissue: Tissue,
    random: np.random.Generator,
) -> Array:
    """(count, 3). They start at evenly spaced heights, so that no plane is crowded."""
    centres = random.random((count, 3))
    if not count:
        return centres
    centres[:, 2] = (np.arange(count) + 0.5) / count
    centres *= box
    loosest = radius * np.cbrt(_LOOSE_SPHERES / tissue.volume_fractions[-1])
    least = 2 * max(min(radius + passage, loosest, box[0] / 2.2), (1 + tissue.gap) * radius)
    _settle(centres, lambda centres, move: _cell_forces(centres, least, box), tissue)
    return centres


def _cell_forces(centres: Array, least: float, box: Array) -> tuple[Array, float]:
    """(m, 3) on centres that should be `least` apart, and the total overlap."""
    from scipy.spatial import KDTree

    contact = least * (1 + _MARGIN / 5)
    pairs = KDTree(centres % box % box, boxsize=box).query_pairs(contact, output_type="ndarray")
    apart = centres[pairs[:, 0]] - centres[pairs[:, 1]]
    apart -= box * np.rint(apart / box)
    distances, force = np.linalg.norm(apart, axis=1), np.zeros_like(centres)
    pushes = apart * (contact / distances - 1)[:, None]
    np.add.at(force, pairs, pushes[:, None] * [[1], [-1]])
    return force, float(np.maximum(least - distances, 0).sum())


def _straight_pack(radii: Array, side: float, gap: float, random: np.random.Generator) -> Array:
    """(n, 2) centres that leave each axon room for its widest bead, or as nearly as can be."""
    widest = radii.max(axis=0)
    density = np.pi * np.sum(widest**2) / side**2
    needed = np.pi * np.sum(radii.mean(axis=0) ** 2) / side**2
    scale = min(1, np.sqrt(max(_LOOSE_CYLINDERS, needed) / density))
    return pack(widest * scale, side, gap, random)


def _sleeves(cells: Array, radius: float, heights: int, length: float) -> Array:
    """(K, m) the radii of a stack of circles that holds each cell; 0 at heights far from it."""
    rise = length / heights
    offsets = (np.arange(heights)[:, None] * rise - cells[:, 2] + length / 2) % length - length / 2
    return np.sqrt(np.maximum(radius**2 - np.maximum(np.abs(offsets) - rise, 0) ** 2, 0))


class _Crowd:
    """Axons that bend and cells that move sideways, as (K, n + m, 2) places at every height."""

    def __init__(self, placed: Arrangement, tissue: Tissue) -> None:
        (heights, self._axons), (side, _, length) = placed.radii.shape, placed.box
        self._placed, self._tissue, radius = placed, tissue, float(placed.radii.mean())
        sleeves = _sleeves(placed.cells, placed.cell_radius, heights, length)
        self._radii = np.hstack([placed.radii, sleeves])
        if sleeves.size and np.pi * np.sum(self._radii**2, 1).max() > _FULLEST_PLANE * side**2:
            raise _jammed(tissue)
        numbers = 2 * np.pi * np.fft.rfftfreq(heights, length / heights)
        self._smoothing = 1 / (1 + (_BEND * radius * numbers[:, None, None]) ** 2)
        # A cell is as heavy as the pieces of axon that can touch it at once.
        self._cell_mass = np.count_nonzero(sleeves, axis=0)[:, None] * (
            1 + placed.cell_radius / radius
        )
        reach = self._radii * (1 + tissue.gap + 2 * _MARGIN)
        self._near = _Neighbours(reach, self._axons, side, 1.5 * radius)

    def settled(self) -> Arrangement:
        placed = self._placed
        cells = np.broadcast_to(placed.cells[:, :2], (len(placed.radii), len(placed.cells), 2))
        places = np.concatenate([placed.centres, cells], axis=1)
        _settle(places, self._forces, self._tissue)
        return placed._replace(centres=places[:, : self._axons].copy(), cells=self._cells(places))

    def _cells(self, places: Array) -> Array:
        return np.column_stack([places[0, self._axons :], self._placed.cells[:, 2]])

    def _forces(self, places: Array, move: int) -> tuple[Array, float]:
        from scipy.fft import irfft, rfft

        placed, axons, gap = self._placed, self._axons, self._tissue.gap
        radii, force = self._radii, np.zeros_like(places)
        if is_swelling := len(placed.cells) and move < _SWELLING_MOVES:
            radii = radii.copy()
            radii[:, axons:] *= np.sqrt((move + 1) / _SWELLING_MOVES)
        overlap = _repel(force, places, radii, self._near.pairs(places), axons, placed.box[0], gap)
        smooth = rfft(force[:, :axons].astype(np.float32), axis=0) * self._smoothing.astype("f4")
        force[:, :axons] = irfft(smooth, len(force), axis=0)
        if len(placed.cells):
            least = 2 * (1 + gap) * placed.cell_radius
            of_cells, between = _cell_forces(self._cells(places), least, placed.box)
            force[:, axons:] = force[:, axons:].sum(axis=0) / self._cell_mass + of_cells[:, :2]
            overlap += between
        return force, np.inf if is_swelling else overlap


class _Neighbours:
    """The pairs that may touch. They are listed anew when any axon has moved by half the skin."""

    def __init__(self, radii: Array, axons: int, side: float, skin: float) -> None:
        self._radii = np.maximum(radii, np.roll(radii, -1, axis=0))
        self._axons, self._side, self._skin = axons, side, skin
        self._places, self._pairs = np.full((*radii.shape, 2), np.inf), np.empty((0, 3), np.int32)

    def pairs(self, places: Array) -> Array:
        """(pairs, 3) a height and two objects, the first of which is an axon."""
        if np.abs(places - self._places).max() * np.sqrt(2) > self._skin / 2:
            self._places = places.copy()
            moves = np.roll(places, -1, axis=0) - places
            reach = self._radii + np.linalg.norm(moves, axis=2) / 2 + self._skin / 2
            middles = (places + moves / 2) % self._side
            reach[self._radii == 0] = -np.inf
            order = np.argsort((middles[..., 0] - np.maximum(reach, 0)) % self._side, axis=1)
            sweep = middles, reach, order, self._axons, self._side
            self._pairs = np.empty((_sweep(*sweep, self._pairs[:0]), 3), np.int32)
            _sweep(*sweep, self._pairs)
        return self._pairs


@kernel
def _sweep(
    middles: Array, reach: Array, order: Array, axons: int, side: float, pairs: Array
) -> int:
    """Count the circles that overlap, and list as many as `pairs` holds.

    At each height they are in `order` of their left edges, so each meets only the next few.
    """
    found, count = 0, order.shape[1]
    for k in range(len(order)):
        for rank in range(count):
            i = order[k, rank]
            for ahead in range(rank + 1, rank + count if reach[k, i] > 0 else 0):
                j = order[k, ahead - count if ahead >= count else ahead]
                if reach[k, j] <= 0:
                    continue
                x, y = middles[k, j, 0] - middles[k, i, 0], middles[k, j, 1] - middles[k, i, 1]
                lead = x - reach[k, j] + reach[k, i] + 1e-9
                if lead - side * math.floor(lead / side) > 2 * reach[k, i]:
                    break
                x, y = x - side * np.rint(x / side), y - side * np.rint(y / side)
                if min(i, j) < axons and x * x + y * y < (reach[k, i] + reach[k, j]) ** 2:
                    if found < len(pairs):
                        pairs[found, 0], pairs[found, 1], pairs[found, 2] = k, min(i, j), max(i, j)
                    found += 1
    return found


@helper
def _tightest(x: float, y: float, dx: float, dy: float, growth: float) -> float:
    """The h in 0 to 1 at which |(x, y) + h (dx, dy)| − h·growth is least."""
    speed = dx * dx + dy * dy
    if speed <= growth * growth:
        return 1.0 if growth > 0 else 0.0
    nearest, miss = -(x * dx + y * dy) / speed, abs(x * dy - y * dx)
    return min(max(nearest + growth * miss / speed / math.sqrt(speed - growth * growth), 0.0), 1.0)


@kernel
def _repel(
    force: Array, places: Array, radii: Array, pairs: Array, axons: int, side: float, gap: float
) -> float:
    """Push each pair apart where it is tightest between two heights. Returns the total overlap."""
    overlap = 0.0
    for pair in range(len(pairs)):
        k, i, j = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
        above = k + 1 if k + 1 < len(places) else 0
        x, y = places[k, i, 0] - places[k, j, 0], places[k, i, 1] - places[k, j, 1]
        dx = places[above, i, 0] - places[above, j, 0] - x
        dy = places[above, i, 1] - places[above, j, 1] - y
        x -= side * np.rint((x + dx / 2) / side)
        y -= side * np.rint((y + dy / 2) / side)
        low, high = radii[k, i] + radii[k, j], radii[above, i] + radii[above, j]
        h = _tightest(x, y, dx, dy, (1 + gap) * (high - low))
        x, y, least = x + h * dx, y + h * dy, (1 + gap) * (low + h * (high - low))
        # Beside a cell, a margin by both radii would waste much room.
        contact = least + _MARGIN * (least if j < axons else 2 * radii[k, i])
        if x * x + y * y < contact * contact:
            distance = math.sqrt(x * x + y * y) + 1e-12
            overlap += max(least - distance, 0.0)
            push = contact / distance - 1
            for height, share in ((np.int64(k), push * (1 - h)), (np.int64(above), push * h)):
                force[height, i, 0] += share * x
                force[height, i, 1] += share * y
                force[height, j, 0] -= share * x
                force[height, j, 1] -= share * y
    return overlap
