"""Each model's own share of the volumes in use: by their shapes, and by `--b-max auto`."""

from typing import NamedTuple

from dwimaps.core.acquisition import Acquisition, encoding_shapes
from dwimaps.core.arrays import Array
from dwimaps.core.b_tensors import name_shape
from dwimaps.core.notice import note
from dwimaps.estimators.estimator import Estimator
from dwimaps.estimators.registry import prepare
from dwimaps.options.declared import Options
from dwimaps.pipeline.choice import settings_from
from dwimaps.pipeline.plan import Plan, awaits_range
from dwimaps.quality.b_range import automatic_volumes


class VolumeGroup(NamedTuple):
    """Estimators that share their volumes, and (N,) which of the volumes in use those are."""

    estimators: list[Estimator]
    within: Array


def group_by_volumes(plan: Plan, options: Options, b_scale: float) -> list[VolumeGroup]:
    """Each of the plan's estimators, made anew where its model holds for only some of its b."""
    groups: dict[bytes, VolumeGroup] = {}
    for estimator in plan.estimators:
        model, own = estimator.model, estimator.acquisition
        within = model.own_volumes(plan.volumes.acquisition)
        notices = [] if within.all() else [_shape_notice(plan.volumes.acquisition[~within])]
        if awaits_range(model, options):
            in_range = automatic_volumes(model, own, estimator.settings, b_scale)
            if not in_range.all() or options["calibration"] is not None:
                estimator = prepare(model, own[in_range], settings_from(options))
            notices += range_notices(own, in_range, b_scale)
            within[within] = in_range
        estimator.notices[:0] = [notice for notice in notices if notice not in estimator.notices]
        groups.setdefault(within.tobytes(), VolumeGroup([], within)).estimators.append(estimator)
    return list(groups.values())


def _shape_notice(left_out: Acquisition) -> str:
    shapes = " and ".join(map(name_shape, encoding_shapes(left_out)))
    return note(
        f"Left out the {len(left_out)} {shapes} volumes, as this model is fitted to linear "
        "b-tensors alone."
    )


def range_notices(acquisition: Acquisition, within: Array, b_scale: float) -> list[str]:
    """That `--b-max auto` keeps only these (N,) volumes, unless they are all."""
    if within.all():
        return []
    tissue = f"tissue {b_scale:g} times as slow as living brain" if b_scale > 1 else "living tissue"
    return [
        note(
            f"Using the {within.sum()} of {len(within)} volumes with b up to "
            f"{acquisition.bvals[within].max():.0f} s/mm². At a higher b this model does not hold "
            f"in {tissue}; --b-max sets it."
        )
    ]
