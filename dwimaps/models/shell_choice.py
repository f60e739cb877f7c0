"""Which volumes the models of the shells' means use, and whether they are enough."""

import numpy as np

from dwimaps.core.acquisition import (
    Acquisition,
    is_linear,
    pulse_timings,
    timing_groups,
)
from dwimaps.core.arrays import Array, Vector
from dwimaps.core.notice import note
from dwimaps.models.requirements import b_value_count, spans

NEAR_ANGLE = 20.0
ALONG_NEEDS_LINEAR = "needs linear b-tensors for --along, and this scan has another shape"
ACROSS_ANGLE = 10.0
_USUAL_HIGHEST_B = 3000.0
BY_TENSOR = ("parallel", "perpendicular")


def averaged_volumes(acquisition: Acquisition, along: str | Vector | None) -> Array:
    """(N,) the baselines, and the volumes of one timing that may lie near the direction.

    The timing is the one with the most b-values, then the one whose highest is nearest to 3000.
    """
    chosen = ~acquisition.baselines
    if isinstance(along, tuple) and acquisition.bvecs is not None:
        chosen &= np.abs(acquisition.bvecs @ along) >= np.cos(np.radians(NEAR_ANGLE))
    groups = timing_groups(acquisition)
    candidates = [chosen & (groups == group) for group in np.unique(groups[chosen])]

    def merit(volumes: Array) -> tuple[int, float]:
        reach = acquisition.bvals[volumes].max() / _USUAL_HIGHEST_B
        return b_value_count(acquisition[volumes]), -abs(np.log(reach))

    chosen = max(candidates, key=merit, default=chosen)
    if acquisition.echo_time is not None and chosen.any():
        # Baselines at other echo times tell nothing more: the gain makes them equal by definition.
        same_echo = np.isin(acquisition.echo_time.round(4), acquisition.echo_time[chosen].round(4))
        return chosen | (acquisition.baselines & same_echo)
    return chosen | acquisition.baselines


def timing_choice_notices(acquisition: Acquisition, used: Array) -> list[str]:
    """A notice where the (N,) volumes that are used leave out other pulse timings."""
    groups, weighted = timing_groups(acquisition), ~acquisition.baselines
    if np.isin(groups[weighted], groups[weighted & used]).all():
        return []
    shell = acquisition[used].shells[-1]
    times = {"δ": shell.small_delta, "Δ": shell.big_delta}
    timing = ", ".join(f"{name} = {t:g} ms" for name, t in times.items() if t is not None)
    return [
        note(
            f"Only the volumes with {timing} are used. The scan has several pulse timings, which "
            "one curve cannot describe; --diffusion-time chooses others."
        )
    ]


def shortfall(acquisition: Acquisition, along: str | Vector | None, b_values: int) -> str | None:
    """Why the shell means cannot offer this many b-values, as a phrase after the model's name."""
    if along not in (None, "mean") and not is_linear(acquisition):
        return ALONG_NEEDS_LINEAR
    if along not in (None, "mean") and acquisition.bvecs is None:
        return "needs gradient directions for --along, and this scan has none"
    if along in BY_TENSOR and not spans(acquisition, 2):
        return f"needs a tensor for --along {along}, and this scan has too few directions for one"
    found = b_value_count(acquisition[averaged_volumes(acquisition, along)])
    if found >= b_values:
        return None
    place = " at one diffusion time" if len(pulse_timings(acquisition)) > 1 else ""
    if isinstance(along, tuple):
        place += f" within {NEAR_ANGLE:g}° of the --along direction"
    return (
        f"needs {b_values} distinct b-values{place}, counting the baseline, and this scan has "
        f"{found} (too few shells)"
    )
