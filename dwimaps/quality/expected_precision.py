"""How well each model could measure tissue on a protocol, before any voxel is fitted."""

from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.grades import MEASURED, NOT_MEASURED, WEAK
from dwimaps.estimators.posterior import cache
from dwimaps.estimators.posterior.estimator import Posterior
from dwimaps.estimators.posterior.preview import estimated_errors
from dwimaps.estimators.registry import estimator_for
from dwimaps.models.model import Model
from dwimaps.models.settings import Settings
from dwimaps.quality.grades import grades_by_variance, precision_word, trust_by_bound
from dwimaps.quality.precision import Noise, cramer_rao_bounds

_WORD_FOR_TRUST = {MEASURED: "fair", WEAK: "poor", NOT_MEASURED: "not measurable"}


def expected_precision(
    model: Model, acquisition: Acquisition, settings: Settings, noise: Noise
) -> tuple[dict[str, dict[str, Any]], str]:
    """For each scalar map, its "typical" value, "sd", "unit", "grade" and "trust"; and their basis.

    The basis is the "bound" of Cramér and Rao; or for the posterior a cached "training", or
    without one an "estimate". The posterior's sd is its error over the whole prior.
    """
    if estimator_for(model, settings) is Posterior:
        return _of_posterior(Posterior(model, acquisition, settings), noise.snr)
    found = {}
    for name, (typical, sd) in cramer_rao_bounds(model, acquisition, settings, noise).items():
        word = precision_word(typical, sd)
        found[name] = {
            "typical": typical,
            "sd": sd if np.isfinite(sd) else None,
            "unit": model.maps[name].unit,
            "grade": word,
            "trust": trust_by_bound(word, model, settings, is_one_bundle=False),
        }
    return found, "bound"


def _of_posterior(estimator: Posterior, snr: float) -> tuple[dict[str, dict[str, Any]], str]:
    model, recipe = estimator.model, estimator.recipe
    training = cache.cached(recipe)
    errors = estimated_errors(recipe, snr) if training is None else training.errors_at(snr)
    explained = {name: errors[name]["explained"] for name in estimator.maps if name in errors}
    starts = {p.name: p.start for p in model.parameters}
    found = {
        name: {
            "typical": starts.get(name),
            "sd": errors[name]["rmse"],
            "unit": estimator.maps[name].unit,
            "grade": _WORD_FOR_TRUST[grade.trust],
            "trust": grade.trust,
            "explained": round(explained[name], 3),
        }
        for name, grade in grades_by_variance(
            explained, model.unmeasurable(estimator.acquisition)
        ).items()
    }
    return found, "estimate" if training is None else "training"
