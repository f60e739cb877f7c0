"""Notices on finished maps, made only where what they describe is common."""

import numpy as np

from dwimaps.core.acquisition import Acquisition, pulse_timings
from dwimaps.core.arrays import Array
from dwimaps.core.notice import Notice, warning

_STRAINED = 2.0  # an exchange time over δ


def if_common(holds: Array, notice: Notice) -> list[str]:
    """`notice` ends a sentence about the voxels, or the one signal, of which it `holds`."""
    if np.mean(holds) < 1 / 5:
        return []
    where = "this signal" if len(holds) == 1 else "a fifth or more of the voxels"
    return [notice.reworded(f"In {where}, {notice}")]


def fast_exchange(name: str, times: Array, acquisition: Acquisition) -> list[str]:
    """A warning where a map of (voxels,) exchange times, in ms, is too near the pulses' length."""
    times, pulse = times[np.isfinite(times)], pulse_timings(acquisition)[:, 0].max()
    if not len(times) or np.median(times) > _STRAINED * pulse:
        return []
    return [
        warning(
            f"Read {name} as a sign of fast exchange, not as an exact time. Its median of "
            f"{np.median(times):.2g} ms is hardly longer than the {pulse:g} ms pulses, and the "
            "model assumes that no water is exchanged during a pulse."
        )
    ]
