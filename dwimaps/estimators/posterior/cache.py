"""Trainings kept between runs, each under the digest of its recipe."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from dwimaps.core.cache import cache_folder
from dwimaps.core.errors import InputError
from dwimaps.core.notice import note, warning
from dwimaps.core.progress import announce
from dwimaps.estimators.posterior import training as trainer
from dwimaps.estimators.posterior.recipe import Recipe
from dwimaps.estimators.posterior.store import Stored, Training, read_training, write_training
from dwimaps.io.files import ensure_writable


def trained(recipe: Recipe, jobs: int | None) -> Training:
    """The cached training for this recipe, or a new one, which is then cached."""
    if (known := cached(recipe)) is not None:
        return known
    announce(
        note(
            f"Training {recipe.model.name} for this protocol. This happens once; the training is "
            "then cached."
        )
    )
    training, path = trainer.train(recipe, jobs), _path(recipe)
    try:
        ensure_writable(path.parent)
        stored = Stored(training, training.nominal, np.arange(len(training.nominal)))
        write_training(path, stored, {"model": recipe.model.name})
    except InputError:
        announce(
            warning(
                "The training could not be cached, so the next run repeats it.",
                "Set DWIMAPS_CACHE_DIR to a writable folder.",
            )
        )
    return training


def cached(recipe: Recipe) -> Training | None:
    """The training of this very recipe, if there is one."""
    with suppress(InputError):  # What is missing or damaged is trained again.
        return read_training(_path(recipe)).training
    return None


def _path(recipe: Recipe) -> Path:
    return cache_folder("trainings") / f"{recipe.model.name}-{trainer.training_id(recipe)}.json"
