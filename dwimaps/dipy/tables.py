"""From DIPY's gradient tables to acquisitions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dwimaps.core.acquisition import (
    TIMES,
    Acquisition,
    is_gradient_table,
    vectors_and_shapes,
    with_doubtful_times,
)
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.dipy.units import to_milliseconds

_SAME_GRADIENT = 4  # decimals of b times the unit vector


def to_acquisition(
    gtab: Any, given: Mapping[str, Any], known: Acquisition | None, needs_timing: bool
) -> Acquisition:
    """The table's volumes, in its own frame and with its own b, whatever its `b0_threshold`.

    Args:
        given: any of `TIMES` in seconds, which override the table's.
        known: supplies the times that are still missing, as in the tables that `kfold_xval` makes.
        needs_timing: whether to refuse a table whose δ and Δ `known` cannot tell.
    """
    if not is_gradient_table(gtab):
        raise InputError(
            f"Expected a DIPY GradientTable, not {gtab!r:.60}. Make one with "
            "dipy.core.gradients.gradient_table(bvals, bvecs=bvecs)."
        )
    bvecs, shapes = vectors_and_shapes(gtab)
    # Where nothing is weighted, a model that needs directions can do with any.
    bvecs = bvecs if gtab.bvals.any() else np.tile((1.0, 0.0, 0.0), (len(gtab.bvals), 1))
    bare = Acquisition(gtab.bvals, bvecs, bvec_length="normalize", b_delta=shapes)
    times: dict[str, Any] = {}
    for name in TIMES:
        seconds = getattr(gtab, name, None) if given.get(name) is None else given[name]
        time = to_milliseconds(seconds, name)
        if known is not None:
            # `kfold_xval` hands the whole table's times to a model of some of its volumes.
            if time is not None and len(time) == len(known) != len(bare):
                time = _carried_over(time, known, bare, name, required=True)
            elif time is None and getattr(known, name) is not None:
                required = needs_timing or name == "echo_time"
                time = _carried_over(getattr(known, name), known, bare, name, required)
        times[name] = time
    spare = [] if needs_timing else [name for name in TIMES if given.get(name) is None]
    doubtful = {name: times.pop(name) for name in spare}
    timed = Acquisition(gtab.bvals, bvecs, bvec_length="normalize", b_delta=shapes, **times)
    return with_doubtful_times(timed, doubtful, "The gradient table", is_scan=True)


def _carried_over(
    times: Array, known: Acquisition, new: Acquisition, name: str, required: bool
) -> Array | None:
    """The `times` of the known volumes for the new ones, matched by b and direction."""
    relevant = times if name == "echo_time" else times[~known.baselines]
    if np.ptp(relevant) == 0:
        return relevant[:1]
    known_keys, new_keys = _keys(known), _keys(new)
    if known_keys == new_keys:
        return times
    offers: dict[tuple[float, ...], set[float]] = {}
    for key, time in zip(known_keys, times.tolist(), strict=True):
        offers.setdefault(key, set()).add(time)
    found = [offers.get(key, set()) for key in new_keys]
    if name != "echo_time":  # A baseline has no pulses, so any timing does.
        spare = {float(relevant.max())}
        found = [spare if bare else x for x, bare in zip(found, new.baselines, strict=True)]
    if all(len(choices) == 1 for choices in found):
        return np.array([min(choices) for choices in found])
    if required:
        raise InputError(
            f"{name} differs between the model's volumes, this table has none, and b and "
            "direction do not tell which volume is which. Give the table its own timing, or fit "
            "the volumes of one timing."
        )
    return None


def _keys(acquisition: Acquisition) -> list[tuple[float, ...]]:
    vectors = 1.0 if acquisition.bvecs is None else acquisition.bvecs
    return list(map(tuple, (acquisition.bvals[:, None] * vectors).round(_SAME_GRADIENT).tolist()))
