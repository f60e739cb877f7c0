"""The further models that a scan could measure well, for the end of a fit."""

from collections.abc import Collection

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.grades import MEASURED
from dwimaps.estimators.registry import narrowed
from dwimaps.models.registry import find_model
from dwimaps.models.settings import Settings
from dwimaps.quality.expected_precision import expected_precision
from dwimaps.quality.precision import planned_noise

# The recommended way to each kind of map, and the maps that it is recommended for.
_RECOMMENDED = {
    "axons": ("f", "R", "WXR"),
    "dki": ("MK",),
    "fwdti": ("f_csf",),
    "nexi": ("t_ex",),
    "ivim": ("f",),
    "mad": ("fR",),
    "qti": ("uFA",),
}


def further_models(
    acquisition: Acquisition, snr: float, fitted: Collection[str]
) -> dict[str, list[str]]:
    """By model that was not `fitted`, its main maps that would be graded measured at this SNR."""
    found = {}
    for name, maps in _RECOMMENDED.items():
        model = find_model(name)
        settings = narrowed(model, Settings())
        if name in fitted or model.obstacle(acquisition, settings):
            continue
        own = acquisition[model.own_volumes(acquisition)]
        grades = expected_precision(model, own, settings, planned_noise(own, snr))[0]
        if measured := [x for x in maps if grades.get(x, {}).get("trust") == MEASURED]:
            found[name] = measured
    return found
