"""`--b-max auto`: each model's own share of the volumes in use."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.notice import note
from dwimaps.estimators.estimator import Estimator
from dwimaps.estimators.registry import prepare
from dwimaps.pipeline.choice import settings_from
from dwimaps.pipeline.options import AUTO, Options
from dwimaps.quality.b_range import automatic_volumes


class VolumeGroup(NamedTuple):
    """Estimators that share their volumes, and (N,) which of the volumes in use those are."""

    estimators: list[Estimator]
    within: Array


def group_by_volumes(
    estimators: Sequence[Estimator], options: Options, b_scale: float
) -> list[VolumeGroup]:
    """Each estimator, made anew where its model holds for only some of its volumes."""
    acquisition = estimators[0].acquisition
    if options["b_max"] != AUTO:
        return [VolumeGroup(list(estimators), np.ones(len(acquisition), bool))]
    groups: dict[bytes, VolumeGroup] = {}
    for estimator in estimators:
        within = automatic_volumes(estimator.model, acquisition, estimator.settings, b_scale)
        if not within.all():
            estimator = prepare(estimator.model, acquisition[within], settings_from(options))
            estimator.notices.insert(0, _notice(acquisition, within, b_scale))
        groups.setdefault(within.tobytes(), VolumeGroup([], within)).estimators.append(estimator)
    return list(groups.values())


def _notice(acquisition: Acquisition, within: Array, b_scale: float) -> str:
    tissue = f"tissue {b_scale:g} times as slow as living brain" if b_scale > 1 else "living tissue"
    return note(
        f"Using the {within.sum()} of {len(within)} volumes with b up to "
        f"{acquisition.bvals[within].max():.0f} s/mm². At a higher b this model does not hold "
        f"in {tissue}; --b-max sets it."
    )
