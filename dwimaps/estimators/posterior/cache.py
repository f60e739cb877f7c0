"""Trainings kept between runs, and what makes two scans the same protocol for them."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from dwimaps.core.acquisition import Acquisition, from_record
from dwimaps.core.cache import cache_folder
from dwimaps.core.errors import InputError
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.notice import note, warning
from dwimaps.core.progress import announce
from dwimaps.core.version import __version__
from dwimaps.estimators.posterior import training as trainer
from dwimaps.estimators.posterior.store import Recipe, Training, read_training, write_training
from dwimaps.estimators.posterior.tissue import constants_in
from dwimaps.io.files import ensure_writable
from dwimaps.models.compiled import CompiledFormula
from dwimaps.models.formula import FormulaModel

_SAME_B, _SAME_TIME = 0.03, 0.01  # relative
_SAME_B_NEAR_ZERO = 2.0  # s/mm²
# In degrees, as a root mean square. Correcting for motion turns each vector a little.
_SAME_VECTORS, _SAME_ANGLES_TO_AXIS = 8.0, 1.0


def trained(recipe: Recipe, jobs: int | None) -> Training:
    """The cached training for this recipe, or a new one, which is then cached."""
    if (known := cached(recipe)) is not None:
        return known
    announce(
        note(
            f"Training {recipe.model.name} for this protocol and noise. This happens once; the "
            "training is then cached."
        )
    )
    training, path = trainer.train(recipe, jobs), _path(recipe)
    try:
        ensure_writable(path.parent)
        write_training(path, recipe, training, {})
    except InputError:
        announce(
            warning(
                "The training could not be cached, so the next run repeats it.",
                "Set DWIMAPS_CACHE_DIR to a writable folder.",
            )
        )
    return training


def cached(recipe: Recipe) -> Training | None:
    """The training of this very table if there is one, or else of one that is nearly the same."""
    own, others = _path(recipe), []
    with suppress(OSError):
        others = sorted(own.parent.glob("[!.]*.json"))
    for path in dict.fromkeys([own, *others]):
        with suppress(InputError):  # What is missing or damaged is trained again.
            stored, training = read_training(path, recipe.model)
            if difference(stored, recipe) is None:
                return training
    return None


def identity(recipe: Recipe) -> str:
    """A digest of all that a training depends on but for the gradient table."""
    model, formula = recipe.model, None
    if isinstance(model, FormulaModel):
        # A user's compartment can change while its name stays, so its signal is taken in too.
        middle = {name: np.array([p.value(np.array(0.4))]) for name, p in recipe.priors.items()}
        probe = CompiledFormula(model, _PROBE, constants_in(model, recipe.priors))
        formula = probe(middle | {"frame": np.eye(3)[None]}).round(9)
    method = trainer.VOXELS, trainer.MEANS, trainer.SPREADS, recipe.seed, recipe.bank
    setting = recipe.priors, recipe.direction is None, recipe.is_rician, recipe.snr
    return fingerprint(__version__, model.name, model.has_any_fibres, formula, setting, method)


_PROBE = from_record(
    {
        "bvals": [100.0, 1000.0, 2500.0, 5000.0],
        "bvecs": [[0.6, 0.8, 0.0], [0.0, 0.6, 0.8], [0.8, 0.0, 0.6], [0.28, 0.96, 0.0]],
        "small_delta": [8.0] * 4,
        "big_delta": [20.0, 20.0, 50.0, 50.0],
        "echo_time": None,
        "baselines": [False] * 4,
    }
)


def _path(recipe: Recipe) -> Path:
    scan = recipe.acquisition
    table = scan.bvals, scan.bvecs, scan.small_delta, scan.big_delta, scan.echo_time
    folder = f"{recipe.model.name}-{len(scan)}-{identity(recipe)[:16]}"
    return cache_folder("trainings") / folder / f"{fingerprint(*table, recipe.direction)[:16]}.json"


def difference(stored: Recipe, wanted: Recipe) -> str | None:
    """How the wanted gradient table differs from the stored one, as a phrase; None if hardly."""
    old, new = stored.acquisition, wanted.acquisition
    if len(old) != len(new):
        return f"the scan has {len(new)} volumes in use, not {len(old)}"
    weighted = ~old.baselines
    other_b = ~np.isclose(new.bvals, old.bvals, _SAME_B, _SAME_B_NEAR_ZERO) & weighted
    if (other_b := other_b | (old.baselines != new.baselines)).any():
        k = other_b.argmax()
        return f"volume {k} of those in use has b = {new.bvals[k]:.0f}, not {old.bvals[k]:.0f}"
    for name, one, other in zip(("δ", "Δ", "TE"), _times(old), _times(new), strict=True):
        if not np.allclose(one[weighted], other[weighted], _SAME_TIME):
            return f"the scan's {name} differs"
    if old.bvecs is None or new.bvecs is None:
        return None if old.bvecs is new.bvecs else "only one of the two has gradient directions"
    one, other = old.bvecs[weighted], new.bvecs[weighted]
    if stored.direction is not None and wanted.direction is not None:
        cosines = np.abs([one @ stored.direction, other @ wanted.direction])
        angles, limit = np.diff(np.arccos(np.minimum(cosines, 1)), axis=0), _SAME_ANGLES_TO_AXIS
    else:
        # Fibres may point anywhere, so the table as a whole may be turned or mirrored.
        left, _, right = np.linalg.svd(other.T @ one)
        cosines = np.abs(np.sum(other @ left @ right * one, axis=1))
        angles, limit = np.arccos(np.minimum(cosines, 1)), _SAME_VECTORS
    if (angle := np.degrees(np.sqrt(np.mean(angles**2)))) > limit:
        return f"the scan's gradient directions differ by {angle:.0f}°"
    return None


def _times(acquisition: Acquisition) -> list[np.ndarray]:
    """δ, Δ and the TE beyond the shortest; 0 where they are unknown."""
    times = (acquisition.small_delta, acquisition.big_delta, acquisition.echo_time)
    small, big, echo = (np.zeros(len(acquisition)) if x is None else x for x in times)
    return [small, big, echo - echo.min()]
