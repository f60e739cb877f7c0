"""The posterior mean as an estimator, for any model that declares its tissue."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array, Vector
from dwimaps.core.errors import InputError
from dwimaps.core.maps import MapInfo, Status
from dwimaps.core.notice import warning
from dwimaps.core.protocol import Mismatch, matching_volumes
from dwimaps.estimators.estimator import Estimator, Fit
from dwimaps.estimators.outliers import too_few_notices
from dwimaps.estimators.posterior import cache
from dwimaps.estimators.posterior.features import reference_volumes
from dwimaps.estimators.posterior.file import read_record
from dwimaps.estimators.posterior.mapping import Inference
from dwimaps.estimators.posterior.recipe import recipe_for
from dwimaps.estimators.posterior.reweighting import outliers_of
from dwimaps.estimators.posterior.store import Errors, Training, explained_share, read_training
from dwimaps.estimators.posterior.training import training_id
from dwimaps.estimators.posterior.voxels import constants_in
from dwimaps.estimators.samples import Chunk, NoiseLevel
from dwimaps.io.files import as_path
from dwimaps.models.arrangement import COHERENCE, COHERENCE_MAP
from dwimaps.models.model import SHELL_MEANS, Model, Values
from dwimaps.models.settings import DIRECTION, Settings
from dwimaps.models.shell_choice import averaged_volumes, timing_choice_notices

_SAMPLED_VOXELS = 5000
_ASSUMED_SNR = 30.0
_MANY_UNLIKE = 0.2
_FLOOR_MATTERS = 0.25  # of a map's sd, in the typical voxel


class Posterior(Estimator):
    """Each map is the mean of what the prior allows, given the voxel's signal and noise.

    Attributes:
        recipe: what its training is made from, unless a calibration brings that.
        places: (volumes used,) which of the training's volumes stands for each.
    """

    method = "posterior"
    models_noise = True

    def __init__(self, model: Model, acquisition: Acquisition, settings: Settings) -> None:
        super().__init__(model, acquisition, replace(settings, uncertainty=True))
        tissue = model.tissue(acquisition)
        assert tissue is not None
        self._formula = tissue.formula
        if tissue.has_one_timing:
            self.volumes = averaged_volumes(acquisition, None)
            self.notices += timing_choice_notices(acquisition, self.volumes)
        used = self._used = acquisition[self.volumes]
        if settings.grad_dev is not None and (used.bvecs is None or settings.direction is not None):
            raise InputError(
                "The posterior undoes --grad-dev by the signal's change with direction, so it "
                "needs gradient directions, and no --fix direction. Leave out one of the two."
            )
        self.recipe, self.places = recipe_for(model, used, settings)
        self._training: Training | None = None
        self._inference: Inference | None = None
        self._floor_matters, priors = False, self.recipe.priors
        if settings.calibration is None:
            self.identity = (training_id(self.recipe),)
        else:
            priors = self._calibrate(as_path(settings.calibration)).priors
        self.maps = {name: x for name, x in self.maps.items() if name not in model.diagnostics}
        for scarce in tissue.scarce_pools:
            for name in scarce.maps:
                self.maps[name] = replace(self.maps[name], void_status=int(scarce.status))
        if model.has_any_fibres:
            self.maps[COHERENCE] = COHERENCE_MAP
        if not model.predictors:
            meaning = "Each shell's mean S/S0 without noise, in rising b"
            self.maps[SHELL_MEANS] = MapInfo("", meaning, len(used.shells))
        self.n_parameters = 1 + sum(prior.low < prior.high for prior in priors.values())
        self.constants = constants_in(model, priors)
        self.effort = 4 + len(used) / 100
        if settings.robust:
            self.notices += too_few_notices(len(used), min(self.n_parameters, len(used.shells)))

    @classmethod
    def suits(cls, model: Model) -> bool:
        return model.tissue() is not None

    @classmethod
    def options(cls, model: Model) -> frozenset[str]:
        return model.options & {DIRECTION} | {"tissue", "calibration", "robust", "grad_dev"}

    @classmethod
    def needs_sigma(cls, model: Any, acquisition: Acquisition, settings: Settings) -> bool:
        return True

    def _calibrate(self, path: Path) -> Training:
        """Take the priors and the training from a file."""
        refuse_other_priors(path, self.model, self.settings)
        training, acquisition, places = read_training(path)
        record, fibres = read_record(path), "any" if self.model.has_any_fibres else "one"
        if record.get("fibres", fibres) != fibres:
            raise InputError(
                f"{path} was made for --fibres {record['fibres']}. Give that here too."
            )
        if (training.direction is None) != (self.settings.direction is None):
            made = "any direction" if training.direction is None else "one known direction"
            raise InputError(
                f"{path} was made for fibres of {made}. Give --fix direction to both `calibrate` "
                "and `fit`, or to neither."
            )
        if other := training.priors.keys() ^ self.recipe.priors.keys():
            raise InputError(
                f"{path} and {self.model.name} as it is now do not both have {min(other)}. Run "
                "`dwimaps calibrate` again."
            )
        axes = training.direction, self.settings.direction
        self.places = places[volumes_in(path, self.model, acquisition, self._used, *axes)]
        self._training = replace(training, direction=self.settings.direction)
        self.identity = (record["checksum"],)
        return training

    def train(self, table: Array, noise: NoiseLevel | None, jobs: int | None) -> None:
        assert noise is not None
        self.snr = typical_snr(table, noise.scatter, self.acquisition)
        self.settings = replace(self.settings, noise="rician" if noise.floor.any() else "gaussian")
        if self._inference is None:
            self._training = self._training or cache.trained(self.recipe, jobs)
            self._inference = Inference(self.model, self._training, self._used, self.places)
        self._floor_matters = noise.highest_floor is not None and self._feels_floor(table, noise)

    def _feels_floor(self, table: Array, noise: NoiseLevel) -> bool:
        assert self._inference is not None
        rows = slice(None, None, 1 + len(table) // _SAMPLED_VOXELS)
        with np.errstate(all="ignore"):
            chunk = self.chunk_of(table[rows], noise.of_rows(rows), None)
            effect = self._inference(self._of_volumes_used(chunk)).floor_effect
        assert effect is not None
        effect = effect[np.isfinite(effect).all(axis=1), 1:]
        return bool(len(effect) and np.median(effect, axis=0).max() > _FLOOR_MATTERS)

    def chunk_of(
        self, signal: Array, noise: NoiseLevel | None, gradient_maps: Array | None
    ) -> Chunk:
        """The samples keep their floor, and any that are negative."""
        assert noise is not None
        floors = noise.floor, noise.highest_floor
        signal = noise.as_one_coil(signal)
        return Chunk(signal, noise.scatter, self.acquisition, False, gradient_maps, *floors)

    def _of_volumes_used(self, chunk: Chunk) -> Chunk:
        return chunk if self.volumes.all() else chunk.of_volumes(self.volumes)

    def find_outliers(self, chunk: Chunk) -> Array:
        assert self._inference is not None
        found = np.zeros(chunk.samples.measured.shape, bool)
        loss = chunk.hidden_loss = np.zeros_like(chunk.samples.measured)
        found[:, self.volumes], loss[:, self.volumes] = outliers_of(
            self._inference.features, self._of_volumes_used(chunk), self._used
        )
        return found

    def fit(self, chunk: Chunk) -> Fit:
        assert self._inference is not None
        chunk = self._of_volumes_used(chunk)
        found = self._inference(chunk)
        maps = (self._formula.to_maps(found.means) if self.model.has_axis else {}) | found.means
        count = np.count_nonzero(np.isfinite(chunk.samples.measured), axis=1)
        squares = found.squares * count / self.volumes.sum()
        return Fit(maps, squares, count, found.status, found.deviations)

    def describe_training(self, maps: Values) -> dict[str, Any]:
        training = self._training
        assert training is not None and training.held_out is not None
        errors = {k: x for k, x in training.errors_at(self.snr).items() if k in self.maps}
        self._add_scans_own(errors, maps)
        return {
            "id": training.id,
            "tissue": training.tissue,
            "priors": {name: [prior.low, prior.high] for name, prior in training.priors.items()},
            "prior_shapes": {name: str(prior) for name, prior in training.priors.items()},
            "noise": self.settings.noise,
            "snr": float(f"{self.snr:.4g}"),
            "snr_range": training.held_out.snr[[0, -1]].tolist(),
            "seed": training.seed,
            "errors": errors,
        }

    def _add_scans_own(self, errors: Errors, maps: Values) -> None:
        """What is explained in the scan's typical voxel, of those in which a map has a meaning."""
        for name, found in errors.items():
            counted = maps["status"] & (Status.NOT_FITTED.value | self.maps[name].void_status) == 0
            found["explained_here"] = 0.0
            if counted.any():
                typical, sd = (float(np.median(maps[x][counted])) for x in (name, f"{name}_sd"))
                explained = explained_share(sd, found["rmse_of_guessing"])
                here = {"typical_here": typical, "sd_here": sd, "explained_here": explained}
                found |= {key: float(f"{x:.4g}") for key, x in here.items()}

    def map_notices(self, maps: Values) -> list[str]:
        notices = self.model.map_notices(self.acquisition, maps)
        notices += unlike_notices(maps, self.settings, DIRECTION in self.maps)
        if self._floor_matters:
            notices.append(
                warning(
                    "The scan looks denoised or interpolated, and does not show its noise "
                    "floor, which may be higher than was taken.",
                    "Give the denoiser's noise map as --sigma, or give --noise-floor.",
                    "A higher floor would move the maps, so their sd is widened.",
                )
            )
        return notices


def refuse_other_priors(path: Path, model: Model, settings: Settings) -> None:
    """A calibration brings its own."""
    if settings.fix or settings.bounds or settings.tissue:
        raise InputError(
            f"{path} has its own priors, so --fix, --bounds and --tissue do not apply to "
            f"{model.name}. Give the ranges to `dwimaps calibrate` instead."
        )


def volumes_in(
    path: Path, model: Model, known: Acquisition, scan: Acquisition, *axes: Vector | None
) -> Array:
    """`matching_volumes` for a calibration, which is refused if it is for another protocol."""
    try:
        return matching_volumes(known, scan, *axes)
    except Mismatch as difference:
        raise InputError(
            f"{path} was made for another protocol: {difference}.\nRun `dwimaps calibrate -m "
            f"{model.name}` on this scan, with the same volumes as here."
        ) from None


def unlike_notices(maps: Values, settings: Settings, has_one_bundle: bool) -> list[str]:
    """A warning where many voxels have the status `UNLIKE_PRIOR`."""
    if (share := np.mean(maps["status"] & Status.UNLIKE_PRIOR.value > 0)) <= _MANY_UNLIKE:
        return []
    steps = ["check the mask, --sigma and any --noise-floor"]
    if settings.calibration is not None:  # It takes neither --tissue nor --bounds.
        steps.append("or give `dwimaps calibrate` wider ranges")
    else:
        steps += ["for fixed tissue give --tissue fixed"] * (settings.tissue != "fixed")
        if has_one_bundle and settings.direction is None:  # Any fibres have no axis to fix.
            steps.append("for crossing fibres give --fibres any")
        steps.append("or widen a range with --bounds")
    return [
        warning(
            f"{share:.0%} of the voxels are unlike anything in the prior, so their maps are "
            "guesses; status bit 32 marks them.",
            f"To mend that, {'; '.join(steps)}.",
        )
    ]


def typical_snr(table: Array, sigma: Array, acquisition: Acquisition) -> float:
    """The median baseline over sigma, leaving out any background that no mask has."""
    rows = slice(None, None, 1 + len(table) // _SAMPLED_VOXELS)
    with np.errstate(all="ignore"):
        ratios = table[rows][:, reference_volumes(acquisition)].mean(axis=1) / sigma[rows]
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    if not len(ratios):
        return _ASSUMED_SNR  # No voxel can be fitted, and each will be flagged as such.
    return float(np.median(ratios[ratios > 0.15 * np.quantile(ratios, 0.95)]))
