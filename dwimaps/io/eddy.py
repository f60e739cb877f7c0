"""The vectors that FSL's eddy has turned with the head, and left beside its image.

Under --resamp=lsr it merges each volume with its repeat of the opposite phase encoding. The image
then has half of the input's volumes, whose vectors are in a second file.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dwimaps.core.errors import InputError
from dwimaps.core.notice import note
from dwimaps.io.discovery import find_beside
from dwimaps.io.formats import GradientFile, with_vectors
from dwimaps.io.text import read_numbers


def find_rotated(image: Path, volume_count: int | None = None) -> Path | None:
    """The file of rotated vectors that belongs to an image of so many volumes."""
    of_input, of_pairs = find_beside(image, "eddy"), find_beside(image, "eddy_lsr")
    # The first decides, since an earlier run of eddy may have left the second.
    if of_input and of_pairs and _count_vectors(of_input) != volume_count:
        return of_pairs
    return of_input or of_pairs


def with_rotated(table: GradientFile, rotated: Path, volume_count: int | None) -> GradientFile:
    """The table's b and timing with the rotated vectors, for an image of so many volumes."""
    count = _count_vectors(rotated)
    if volume_count is not None and count != volume_count:
        raise InputError(
            f"{rotated} has {count} vectors, but its image has {volume_count} volumes. After "
            "eddy's --resamp=lsr the image's are in NAME.eddy_rotated_bvecs_for_SLR: put that file "
            "beside it, or give the right vectors with --bvec."
        )
    first, second = table.bvals[:count], table.bvals[count:]
    if len(second) == count and not table.times and np.allclose(first, second, 0.02, 10.0):
        merged = note(
            f"{table.files[0].name} lists each volume twice, as eddy's input had them. Each pair "
            "was given its mean b."
        )
        table = replace(table, bvals=(first + second) / 2, notices=[*table.notices, merged])
    return with_vectors(table, rotated)


def _count_vectors(path: Path) -> int:
    return read_numbers(path).size // 3
