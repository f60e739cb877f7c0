"""Finding flipped or swapped gradient axes from how well fibres line up.

A fibre resembles its neighbours more along its own direction than across it, and a wrong table
turns the directions without turning the anatomy (Schilling et al., Magn Reson Imaging 2019).
"""

import itertools
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.preprocess.neighbours import image_axes

_LOWEST_FA, _HIGHEST_FA = 0.2, 0.98
_FEWEST_VOXELS, _MOST_VOXELS = 1000, 60_000
_REACH = 4.0  # mm; at most three voxels
_BLOCKS_PER_AXIS = 8
_FEWEST_BLOCKS = 20
# Leads in standard errors: over every other table, and over the present one to call it wrong.
_CLEAR, _CONVINCING = 3.0, 4.0
_OFFSETS = np.array([o for o in itertools.product((-1, 0, 1), repeat=3) if any(o)])


@dataclass(frozen=True, eq=False)
class Orientation:
    """Whether a gradient table's axes are right.

    Attributes:
        verdict: "ok", "wrong", or "unknown" where the data cannot tell.
        fix: what to do to a wrong table, in its own axes, such as "negate the x row".
        matrix: (3, 3) the same as `matrix @ vector`; the identity unless the table is wrong.
        margin: the best table's lead over its closest rival, in standard errors.
    """

    verdict: Literal["ok", "wrong", "unknown"]
    fix: str | None
    matrix: Array
    margin: float


def check_orientation(
    directions: Array, fa: Array, mask: Array, affine: Array | None, to_world: Array
) -> Orientation:
    """Score the 24 flips and swaps of a table's axes by the coherence of the fibres they give.

    Args:
        directions: (X, Y, Z, 3) the tensor's V1 in world coordinates, as the table now stands.
        fa: (X, Y, Z) its fractional anisotropy.
        mask: (X, Y, Z) the voxels that were fitted.
        affine: (4, 4) from voxel indices to world coordinates.
        to_world: (3, 3) from the table's axes to world coordinates.
    """
    fibres = np.asarray(mask, bool) & (fa > _LOWEST_FA) & (fa < _HIGHEST_FA)
    fibres &= np.isfinite(directions).all(axis=-1)
    if affine is None or len(image_axes(fa.shape)) < 3 or fibres.sum() < _FEWEST_VOXELS:
        return Orientation("unknown", None, np.eye(3), 0.0)
    vectors = np.zeros(directions.shape)
    vectors[fibres] = directions[fibres] @ to_world
    moments = _moments(vectors, np.where(fibres, fa, 0), to_world.T @ affine[:3, :3])
    if moments is None:
        return Orientation("unknown", None, np.eye(3), 0.0)
    fixes, matrices = zip(*_candidates(), strict=True)
    scores = np.einsum("cia,cjb,nabij->cn", matrices, matrices, moments, optimize=True)
    best = int(scores.sum(axis=1).argmax())
    gains = scores[best] - scores
    errors = gains.std(axis=1, ddof=1) * np.sqrt(gains.shape[1])
    leads = np.divide(gains.sum(axis=1), errors, out=np.zeros(len(gains)), where=errors > 1e-9)
    margin = float(np.delete(leads, best).min())
    if margin < _CLEAR or (best != 0 and leads[0] < _CONVINCING):
        return Orientation("unknown", None, np.eye(3), margin)
    return Orientation("wrong" if best else "ok", fixes[best], matrices[best], margin)


def _moments(vectors: Array, fa: Array, axes: Array) -> Array | None:
    """(blocks, 3, 3, 3, 3) the sums of s·v_a·v_b·u_i·u_j over the voxels of each block of space.

    v is a voxel's direction, u the way to a neighbour, and s how much more than usual the two are
    alike. No flip or swap M changes s, so the score Σ s·(u·Mv)² of each follows from these sums.
    None where the fibres span too little space, or the slices are not neighbours.
    """
    steps = np.clip(np.round(_REACH / np.linalg.norm(axes, axis=0)), 1, 3).astype(int)
    places = np.argwhere(fa > 0)
    places = places[((places >= steps) & (places < fa.shape - steps)).all(axis=1)]
    if len(places) < _FEWEST_VOXELS:
        return None
    places = places[:: -(-len(places) // _MOST_VOXELS)]
    # Flat indices are several times as quick as three.
    strides = np.cumprod([1, *fa.shape[:0:-1]])[::-1]
    here, vectors, fa = places @ strides, vectors.reshape(-1, 3), fa.ravel()
    own, weights = vectors[here], fa[here]
    neighbours = (here + offset for offset in _OFFSETS * steps @ strides)
    alike = np.array([fa[n] * _likeness(own, vectors.take(n, axis=0)) for n in neighbours]).T
    blocks = _blocks(places)
    along_axes = alike[:, np.abs(_OFFSETS).sum(axis=1) == 1].mean(axis=0)
    if blocks.max() + 1 < _FEWEST_BLOCKS or along_axes.min() <= along_axes.max() / 2:
        return None
    # Some neighbours are alike in every voxel, being nearer or blurred together; that is no clue.
    alike -= alike.mean(axis=1, keepdims=True)
    alike -= np.average(alike, axis=0, weights=weights)
    ways = (_OFFSETS * steps) @ axes.T
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    around = (alike * weights[:, None]) @ _outer(ways)
    pairs = _outer(own)
    members = np.split(np.argsort(blocks, kind="stable"), np.cumsum(np.bincount(blocks))[:-1])
    sums = [pairs[rows].T @ around[rows] for rows in members]
    return np.reshape(sums, (-1, 3, 3, 3, 3))


def _likeness(one: Array, other: Array) -> Array:
    """The cosine's eighth power, by squaring, which is many times quicker than a power."""
    return np.square(np.square(np.square(np.einsum("vk,vk->v", one, other))))


def _outer(vectors: Array) -> Array:
    return (vectors[:, :, None] * vectors[:, None, :]).reshape(-1, 9)


def _blocks(places: Array) -> Array:
    """A label for each voxel's block of space. Blocks are large enough to count as independent."""
    sides = np.maximum(np.ptp(places, axis=0) // _BLOCKS_PER_AXIS + 1, 4)
    cells = (places - places.min(axis=0)) // sides
    return np.unique(cells @ _BLOCKS_PER_AXIS ** np.arange(3), return_inverse=True)[1]


def _candidates() -> list[tuple[str | None, Array]]:
    """Each fix in words and as a matrix, the identity first. Negating all rows changes nothing."""
    candidates = []
    for order in itertools.permutations(range(3)):
        for negated in (None, 0, 1, 2):
            signs = [-1.0 if axis == negated else 1.0 for axis in range(3)]
            candidates.append((_name_fix(order, negated), np.diag(signs)[:, np.argsort(order)]))
    return candidates


def _name_fix(order: tuple[int, ...], negated: int | None) -> str | None:
    moved = ["xyz"[axis] for axis in range(3) if order[axis] != axis]
    if not moved:
        return None if negated is None else f"negate the {'xyz'[negated]} row"
    if len(moved) == 2:
        phrase = f"swap the {moved[0]} and {moved[1]} rows"
    else:
        phrase = f"reorder the rows as {', '.join('xyz'[axis] for axis in order)}"
    if negated is None:
        return phrase
    # Once a row has moved, its letter could mean the old row or the new.
    name = "xyz"[negated]
    row = f"the new {('first', 'second', 'third')[negated]} row" if name in moved else name
    return f"{phrase}, then negate {row}"
