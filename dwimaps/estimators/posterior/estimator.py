"""The posterior mean as an estimator, for any formula and for simulated packs."""

from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.maps import MapInfo, Status
from dwimaps.core.notice import warning
from dwimaps.estimators.estimator import Estimator, Fit
from dwimaps.estimators.posterior import cache
from dwimaps.estimators.posterior.features import reference_volumes
from dwimaps.estimators.posterior.mapping import Mapper
from dwimaps.estimators.posterior.store import Recipe, Training, read_record, read_training
from dwimaps.estimators.samples import Chunk, NoiseLevel
from dwimaps.io.files import as_path
from dwimaps.models.arrangement import COHERENCE, COHERENCE_MAP
from dwimaps.models.axons import SHELL_MEANS, Axons
from dwimaps.models.formula import DecayModel, FormulaModel
from dwimaps.models.model import Model, Values
from dwimaps.models.priors import priors_for
from dwimaps.models.settings import DIRECTION, Settings
from dwimaps.models.shell_choice import averaged_volumes, timing_choice_notices

# One training spans a factor of 16 in SNR around one of these, so that a study shares it.
_SNR_CENTRES = np.array([8.0, 32.0, 128.0, 512.0, 2048.0])
_SNR_REACH = 4.0
_SAMPLED_VOXELS = 5000
_MANY_UNLIKE = 0.2


class Posterior(Estimator):
    """Each map is the mean of what the prior allows, given the voxel's signal and noise.

    Attributes:
        recipe: what its training is made from. The noise in it is the scan's after `train`.
    """

    method = "posterior"

    def __init__(self, model: Model, acquisition: Acquisition, settings: Settings) -> None:
        super().__init__(model, acquisition, replace(settings, uncertainty=True))
        if isinstance(model, DecayModel):
            self.volumes = averaged_volumes(acquisition, None)
            self.notices += timing_choice_notices(acquisition, self.volumes)
        used = acquisition[self.volumes]
        priors = priors_for(model, settings, model.scan_priors(used))
        self.recipe = Recipe(model, used, priors, settings.direction, True, snr_range(30.0))
        self._training: Training | None = None
        self._is_declared_rician = settings.noise == "rician"
        if settings.calibration is not None:
            self._calibrate(settings)
        self.maps = {name: x for name, x in self.maps.items() if name not in model.diagnostics}
        if model.has_any_fibres:
            self.maps[COHERENCE] = COHERENCE_MAP
        if not isinstance(model, FormulaModel):
            meaning = "Each shell's mean S/S0 in the packs most like the voxel, in rising b"
            self.maps[SHELL_MEANS] = MapInfo("", meaning, len(used.shells))
        self.n_parameters = 1 + sum(prior.low < prior.high for prior in self.recipe.priors.values())
        self.effort = 2 + len(used) / 100
        self.identity = (*self.identity, cache.identity(self.recipe))

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, FormulaModel | Axons)

    @classmethod
    def options(cls, model: Model) -> frozenset[str]:
        own = {DIRECTION} if isinstance(model, FormulaModel) else {"calibration"}
        return model.options & own | {"tissue"}

    @classmethod
    def needs_sigma(cls, model: Any, acquisition: Acquisition, settings: Settings) -> bool:
        return True

    def _calibrate(self, settings: Settings) -> None:
        """Take the priors, the noise and the training from a file."""
        path = as_path(settings.calibration)
        if settings.fix or settings.bounds or settings.tissue:
            raise InputError(
                f"{path} has its own priors, so --fix, --bounds and --tissue do not apply to "
                f"{self.model.name}. Give the ranges to `dwimaps calibrate` instead."
            )
        stored, self._training = read_training(path, self.model)
        if (difference := cache.difference(stored, self.recipe)) is not None:
            raise InputError(
                f"{path} was made for another protocol: {difference}.\nRun `dwimaps calibrate -m "
                f"{self.model.name}` on this scan, with the same volumes as here."
            )
        self.recipe = replace(stored, acquisition=self.recipe.acquisition)
        self.identity = (read_record(path)["checksum"],)

    def train(self, table: Array, noise: NoiseLevel | None, jobs: int | None) -> None:
        assert noise is not None
        self.snr = typical_snr(table, noise.scatter, self.acquisition)
        is_magnitude = self._is_declared_rician or not np.fmin.reduce(table, axis=None) < 0
        self.settings = replace(self.settings, noise="rician" if is_magnitude else "gaussian")
        wanted = replace(self.recipe, is_rician=self.settings.is_rician, snr=snr_range(self.snr))
        is_same = (wanted.is_rician, wanted.snr) == (self.recipe.is_rician, self.recipe.snr)
        if self._training is None or (self.settings.calibration is None and not is_same):
            self.recipe, self._training = wanted, cache.trained(wanted, jobs)
        elif is_same and hasattr(self, "_mapper"):
            return
        self._mapper = Mapper(self.recipe, self._training)

    def fit(self, chunk: Chunk) -> Fit:
        if not self.volumes.all():
            sigma = chunk.samples.sigma
            chunk = Chunk(chunk.samples.measured[:, self.volumes], sigma, self.recipe.acquisition)
        found = self._mapper(chunk)
        maps = self.model.to_maps(found.means) if isinstance(self.model, FormulaModel) else {}
        count = np.count_nonzero(np.isfinite(chunk.samples.measured), axis=1)
        squares = found.squares * count / self.volumes.sum()
        status = Status.UNLIKE_PRIOR * found.is_unlike_prior
        return Fit(maps | found.means, squares, count, status, found.deviations)

    def describe_training(self) -> dict[str, Any]:
        assert self._training is not None
        recipe, errors = self.recipe, self._training.errors_at(self.snr)
        return {
            "tissue": self.settings.tissue or "living",
            "priors": {name: [prior.low, prior.high] for name, prior in recipe.priors.items()},
            "prior_shapes": {name: str(prior) for name, prior in recipe.priors.items()},
            "noise": "rician" if recipe.is_rician else "gaussian",
            "snr": float(f"{self.snr:.4g}"),
            "snr_range": list(recipe.snr),
            "seed": recipe.seed,
            "errors": {name: found for name, found in errors.items() if name in self.maps},
        }

    def map_notices(self, maps: Values) -> list[str]:
        notices, (low, high) = self.model.map_notices(self.acquisition, maps), self.recipe.snr
        if (share := np.mean(maps["status"] & Status.UNLIKE_PRIOR.value > 0)) > _MANY_UNLIKE:
            notices.append(
                warning(
                    f"{share:.0%} of the voxels are unlike anything in the prior, so their maps "
                    "are guesses; status bit 32 marks them.",
                    self._remedy(),
                )
            )
        if self.settings.calibration is not None and (
            not low <= self.snr <= high or self.recipe.is_rician != self.settings.is_rician
        ):
            notices.append(
                warning(
                    "The calibration was trained for other noise, so the errors may exceed those "
                    "that it states.",
                    f"Calibrate on this scan, whose SNR is {self.snr:.0f}.",
                )
            )
        return notices

    def _remedy(self) -> str:
        steps = ["check the mask and --sigma"]
        if self.settings.calibration is not None:  # It takes neither --tissue nor --bounds.
            return f"To mend that, {steps[0]}; or give `dwimaps calibrate` wider ranges."
        if self.settings.tissue != "fixed":
            steps.append("for fixed tissue give --tissue fixed")
        if DIRECTION in self.maps:
            steps.append("for crossing fibres give --fibres any")
        return f"To mend that, {'; '.join(steps)}; or widen a range with --bounds."


def snr_range(snr: float) -> tuple[float, float]:
    """The range of SNR to train on, for a scan whose typical voxel has this one."""
    centre = float(_SNR_CENTRES[np.abs(np.log(_SNR_CENTRES / snr)).argmin()])
    return centre / _SNR_REACH, centre * _SNR_REACH


def typical_snr(table: Array, sigma: Array, acquisition: Acquisition) -> float:
    """The median baseline over sigma, leaving out any background that no mask has."""
    rows = slice(None, None, 1 + len(table) // _SAMPLED_VOXELS)
    with np.errstate(all="ignore"):
        ratios = table[rows][:, reference_volumes(acquisition)].mean(axis=1) / sigma[rows]
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    if not len(ratios):
        return float(_SNR_CENTRES[1])  # No voxel can be fitted, and each will be flagged as such.
    return float(np.median(ratios[ratios > 0.15 * np.quantile(ratios, 0.95)]))
