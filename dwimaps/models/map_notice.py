"""A notice on finished maps, made only where what it describes is common."""

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.notice import Notice


def if_common(holds: Array, notice: Notice) -> list[str]:
    """`notice` ends a sentence about the voxels, or the one signal, of which it `holds`."""
    if np.mean(holds) < 1 / 5:
        return []
    where = "this signal" if len(holds) == 1 else "a fifth or more of the voxels"
    return [notice.reworded(f"In {where}, {notice}")]
