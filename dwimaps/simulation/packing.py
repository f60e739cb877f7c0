"""Dense random packs of circles in a periodic square.

Inserting circles one by one stalls, or loses the large ones. So all are dropped at random, and
their squared overlaps are minimised by FIRE (Bitzek et al., Phys Rev Lett 2006).
"""

import math

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.jit import kernel
from dwimaps.simulation.jit import helper

_OVERSHOOT = 1.2
_MOST_MOVES = 30_000
_MOVES_A_CALL = 100
_JAMMED_FORCE = 1e-9
_MOVING, _APART, _JAMMED = range(3)


def draw_radii(
    mean: float, sd: float, distribution: str, count: int, random: np.random.Generator
) -> Array:
    """(count,) Gaussian or gamma radii. Those under a tenth of the mean are drawn again."""
    radii = np.full(count, mean)
    redraw = np.full(count, sd > 1e-12 * mean)
    while size := int(redraw.sum()):
        if distribution == "gamma":
            radii[redraw] = random.gamma((mean / sd) ** 2, sd**2 / mean, size)
        else:
            radii[redraw] = random.normal(mean, sd, size)
        redraw = radii < mean / 10
    return radii


def pack(radii: Array, side: float, gap: float, random: np.random.Generator) -> Array:
    """(n, 2) centres in a periodic square, any two at least (1 + gap)(r₁ + r₂) apart."""
    # Circles repel from a little further than they must, so that they get there in finite time.
    swollen, least = radii * (1 + _OVERSHOOT * gap), (1 + gap) / (1 + _OVERSHOOT * gap)
    centres = random.random((len(radii), 2)) * side
    velocity = np.zeros_like(centres)
    pace = np.array([0.1, 0.1, 0.0])
    skin = float(radii.mean())
    outcome, moves = (_MOVING if 2 * swollen.max() <= side else _JAMMED), 0
    while outcome == _MOVING and moves < _MOST_MOVES:
        pairs = _near_pairs(centres, swollen, side, skin)
        outcome, made = _relax(centres, velocity, pace, swollen, pairs, side, least, skin)
        moves += made
    if outcome != _APART:
        raise InputError(
            f"These {len(radii)} cylinders jam before they reach density "
            f"{np.pi * np.sum(radii**2) / side**2:.3g}. Lower substrate.density, raise "
            "substrate.count, or try another seed."
        )
    return _wrapped(centres, side)


def _wrapped(centres: Array, side: float) -> Array:
    return centres % side % side  # A tiny negative number first wraps to `side` itself.


def _near_pairs(centres: Array, radii: Array, side: float, skin: float) -> Array:
    """(pairs, 2) the circles that may touch before any has moved by half the skin."""
    from scipy.spatial import KDTree

    tree = KDTree(_wrapped(centres, side), boxsize=side, balanced_tree=False)
    pairs = tree.query_pairs(2 * radii.max() + skin, output_type="ndarray")
    first, second = pairs.T
    apart = centres[first] - centres[second]
    apart -= side * np.rint(apart / side)
    reach = radii[first] + radii[second] + skin
    return pairs[np.einsum("ij,ij->i", apart, apart) < reach**2]


@helper
def _repel(
    force: Array, centres: Array, radii: Array, pairs: Array, side: float, least: float
) -> bool:
    """Fill `force`, and say whether any two are closer than `least` times their contact."""
    for i in range(len(force)):
        force[i, 0] = force[i, 1] = 0.0
    too_close = False
    for pair in range(len(pairs)):
        i, j = pairs[pair, 0], pairs[pair, 1]
        dx, dy = centres[i, 0] - centres[j, 0], centres[i, 1] - centres[j, 1]
        dx -= side * np.rint(dx / side)
        dy -= side * np.rint(dy / side)
        distance, contact = math.sqrt(dx * dx + dy * dy), radii[i] + radii[j]
        too_close |= distance < least * contact
        push = max(contact / distance - 1, 0.0)
        force[i, 0] += push * dx
        force[i, 1] += push * dy
        force[j, 0] -= push * dx
        force[j, 1] -= push * dy
    return too_close


@helper
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i, 0] * second[i, 0] + first[i, 1] * second[i, 1]
    return total


@helper
def steer(velocity: Array, force: Array, pace: Array) -> None:
    """FIRE's rule. `pace` holds its time step, its steering weight and its run of good moves."""
    if _dot(velocity, force) < 0:
        keep, turn = 0.0, 0.0
        pace[0], pace[1], pace[2] = max(pace[0] / 2, 0.02), 0.1, 0.0
    else:
        keep, turn = 1 - pace[1], pace[1] * math.sqrt(_dot(velocity, velocity) / _dot(force, force))
        pace[2] += 1
        if pace[2] > 5:
            pace[0], pace[1] = min(pace[0] * 1.1, 0.5), pace[1] * 0.99
    for i in range(len(force)):
        for axis in range(2):
            velocity[i, axis] = keep * velocity[i, axis] + (turn + pace[0]) * force[i, axis]


@kernel
def _relax(
    centres: Array,
    velocity: Array,
    pace: Array,
    radii: Array,
    pairs: Array,
    side: float,
    least: float,
    skin: float,
) -> tuple[int, int]:
    """Move the circles while `pairs` holds. Returns the outcome and the number of moves."""
    force, moved = np.empty_like(centres), np.empty_like(centres)
    for i in range(len(moved)):
        moved[i, 0] = moved[i, 1] = 0.0
    for move in range(1, _MOVES_A_CALL):
        if not _repel(force, centres, radii, pairs, side, least):
            return _APART, move
        if _dot(force, force) < (_JAMMED_FORCE * skin) ** 2:
            return _JAMMED, move
        steer(velocity, force, pace)
        furthest = 0.0
        for i in range(len(centres)):
            for axis in range(2):
                centres[i, axis] += pace[0] * velocity[i, axis]
                moved[i, axis] += pace[0] * velocity[i, axis]
            furthest = max(furthest, moved[i, 0] ** 2 + moved[i, 1] ** 2)
        if 4 * furthest > skin**2:
            break
    return _MOVING, move
