"""Fibre frames: (…, 3, 3) arrays whose rows are orthonormal axes, the fibre's first.

The solver turns a frame by small angles about its own axes. Unlike polar angles, that has no
pole, so a fit behaves the same for every fibre direction.
"""

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper

FRAME = "frame"
ROLL = (0,)
TILTS = (1, 2)


@helper
def turn(frame: Array, about: int, angle: float) -> None:
    """Turn a (9,) frame about one of its axes, by nearly `angle` radians where that is small."""
    tangent = angle / 2
    scale = 1 / (1 + tangent * tangent)
    cosine, sine = (1 - tangent * tangent) * scale, 2 * tangent * scale
    first, second = 3 * ((about + 1) % 3), 3 * ((about + 2) % 3)
    for k in range(3):
        x, y = frame[first + k], frame[second + k]
        frame[first + k] = cosine * x + sine * y
        frame[second + k] = cosine * y - sine * x


def turned(frames: Array, about: int, angle: float) -> Array:
    """Copies of (voxels, 3, 3) frames, turned by `angle` about one of their axes."""
    first, second = (about + 1) % 3, (about + 2) % 3
    result = frames.copy()
    result[:, first] = np.cos(angle) * frames[:, first] + np.sin(angle) * frames[:, second]
    result[:, second] = np.cos(angle) * frames[:, second] - np.sin(angle) * frames[:, first]
    return result


def frames_along(axes: Array, towards: Array | None = None) -> Array:
    """Frames for (…, 3) fibre axes, with the second axis as near `towards` as it can be."""
    axes = axes / np.linalg.norm(axes, axis=-1, keepdims=True)
    second = np.eye(3)[np.argmin(np.abs(axes), axis=-1)]
    if towards is not None:
        apart = np.linalg.norm(np.cross(axes, towards), axis=-1, keepdims=True) > 1e-6
        second = np.where(apart, towards, second)
    third = np.cross(axes, second)
    third /= np.linalg.norm(third, axis=-1, keepdims=True)
    return np.stack([np.broadcast_to(axes, third.shape), np.cross(third, axes), third], axis=-2)


def signed(axes: Array) -> Array:
    """(voxels, 3) axes with the largest component made positive, since either sign is the same."""
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], axis=1)
    return np.where(largest < 0, -axes, axes)
