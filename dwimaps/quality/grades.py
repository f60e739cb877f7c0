"""Whether a scan measures each of a model's maps: "measured", "weak" or "not measured"."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.grades import MEASURED, NOT_MEASURED, WEAK
from dwimaps.estimators.estimator import Estimator
from dwimaps.estimators.posterior.store import Errors
from dwimaps.models.formula import FormulaModel
from dwimaps.models.model import Model
from dwimaps.models.settings import Settings
from dwimaps.quality.precision import Noise, cramer_rao_bounds

# The largest Cramér–Rao bound of each word, over the typical value.
PRECISIONS = ((0.1, "good"), (0.3, "fair"), (1.0, "poor"), (np.inf, "not measurable"))
ONE_BUNDLE_FA = 0.5
_TRUST = {"good": MEASURED, "fair": MEASURED, "poor": WEAK, "not measurable": NOT_MEASURED}
_LEAST_EXPLAINED = {MEASURED: 0.6, WEAK: 0.3, NOT_MEASURED: -np.inf}


class Grade(NamedTuple):
    """A map's trust, and for the posterior the share of the prior's variance that it explains."""

    trust: str
    explained: float | None = None


def precision_word(typical: float, deviation: float) -> str:
    """One of `PRECISIONS`."""
    return next(word for limit, word in PRECISIONS if deviation <= limit * max(abs(typical), 1e-12))


def trust_by_bound(word: str, model: Model, settings: Settings, is_one_bundle: bool) -> str:
    """The bound trusts the model, and most voxels hold more than the one bundle that some assume.

    `is_one_bundle` says whether the voxels were chosen by their FA as holding just one.
    """
    assumes_one = isinstance(model, FormulaModel) and model.has_axis and model.is_compartmental
    is_doubtful = assumes_one and not is_one_bundle and settings.direction is None
    return WEAK if is_doubtful and _TRUST[word] == MEASURED else _TRUST[word]


def grades_by_variance(
    explained: Mapping[str, float], unmeasurable: Collection[str]
) -> dict[str, Grade]:
    """From the share of each map's prior variance that simulated voxels show to be explained."""
    grades = {}
    for name, share in explained.items():
        trust = next(word for word, least in _LEAST_EXPLAINED.items() if share >= least)
        grades[name] = Grade(NOT_MEASURED if name in unmeasurable else trust, share)
    return grades


def grades_by_training(errors: Errors, model: Model, acquisition: Acquisition) -> dict[str, Grade]:
    """The lower of what held-out simulations and what the scan's own typical voxel explain.

    A length, time or diffusivity must also be known to a fair precision: an sd can be small beside
    the prior, and still say no more than that the axons are thin.
    """
    explained = {
        name: min(x["explained"], x.get("explained_here", 1)) for name, x in errors.items()
    }
    grades = grades_by_variance(explained, model.unmeasurable(acquisition))
    for name, found in errors.items():
        is_scale = name in model.maps and model.maps[name].unit != "" and "sd_here" in found
        if is_scale and grades[name].trust == MEASURED:
            word = precision_word(found["typical_here"], found["sd_here"])
            grades[name] = grades[name]._replace(
                trust=MEASURED if _TRUST[word] == MEASURED else WEAK
            )
    return grades


def grades_of(
    estimator: Estimator, errors: Errors, noise: Noise | None, is_one_bundle: bool
) -> dict[str, Grade]:
    """For each scalar map of a parameter. One that is held or undetermined is not measured.

    `errors` are those of the estimator's training, if it has one.
    """
    model, acquisition = estimator.model, estimator.acquisition
    grades = grades_by_training(errors, model, acquisition)
    scalars = [
        name
        for name, info in estimator.maps.items()
        if info.components == 1 and name not in model.diagnostics
    ]
    if noise is not None and estimator.settings.method != "posterior":
        grades |= _grades_by_bounds(model, acquisition, estimator.settings, noise, is_one_bundle)
    return {name: grades.get(name, Grade(NOT_MEASURED)) for name in scalars}


def _grades_by_bounds(
    model: Model, acquisition: Acquisition, settings: Settings, noise: Noise, is_one_bundle: bool
) -> dict[str, Grade]:
    in_range = cramer_rao_bounds(model, acquisition, settings, noise)
    bounds = in_range or cramer_rao_bounds(model, acquisition, settings, noise, any_b=True)
    grades = {}
    for name, (typical, deviation) in bounds.items():
        trust = trust_by_bound(precision_word(typical, deviation), model, settings, is_one_bundle)
        # Beyond its range of b a model is biased, however precise.
        grades[name] = Grade(WEAK if trust == MEASURED and not in_range else trust)
    return grades
