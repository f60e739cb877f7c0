"""Calibrations of format 2, which know axons as plain packs in free water.

They give the maps that they always gave, so R is here the mean radius of such a pack.
"""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, from_record
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.maps import MapInfo, Status
from dwimaps.core.notice import warning
from dwimaps.core.prior import Prior
from dwimaps.estimators.estimator import Estimator, Fit
from dwimaps.estimators.posterior.basis import Basis, Curves
from dwimaps.estimators.posterior.estimator import (
    refuse_other_priors,
    typical_snr,
    unlike_notices,
    volumes_in,
)
from dwimaps.estimators.posterior.features import Features
from dwimaps.estimators.posterior.file import read_numbers, read_record
from dwimaps.estimators.posterior.mapping import shell_averaging
from dwimaps.estimators.posterior.perceptron import Layer, Network, evaluate
from dwimaps.estimators.posterior.store import HeldOut, priors_from
from dwimaps.estimators.posterior.voxels import constants_in
from dwimaps.estimators.samples import Chunk, NoiseLevel
from dwimaps.io.files import as_path
from dwimaps.models.arrangement import COHERENCE, COHERENCE_MAP
from dwimaps.models.model import S0, SHELL_MEANS, Model, Values
from dwimaps.models.settings import Settings
from dwimaps.numerics.rician import RAYLEIGH_MEAN

_SUMMARY = "Density, radius and exchange of axons, from simulated packs; for white matter"
_EQUATION = (
    "S/S0 = (1 − f_csf)·pack(f, R, permeability, D_in, D_ex) + f_csf·exp(−b d_csf); the pack is "
    "simulated by a random walk, and mixed into any arrangement of fibres"
)
_MAPS = ("f", "f_total", "R", "WXR", "permeability", "f_csf")
_MEANINGS = {"f": "Axons' share of the tissue", "R": "Mean axon radius, by number"}
_NEAREST_PACKS = 3


class _Calibration(NamedTuple):
    """What the file holds.

    Attributes:
        snr: the (lowest, highest) S0/σ that it was trained on.
        means, spreads: networks from features to the posterior means, and from both to the typical
            size of their errors, which `least_spread` and `spread_scale` turn into an sd.
        pack_means: (packs, N) the spherical means of its packs.
    """

    acquisition: Acquisition
    priors: dict[str, Prior]
    is_rician: bool
    snr: list[float]
    seed: int
    ranges: dict[str, list[float]]
    basis: Basis
    means: Network
    spreads: Network
    least_spread: Array
    spread_scale: Array
    pack_means: Array
    held_out: HeldOut


def _calibration_from(recipe: dict[str, Any], training: dict[str, Any]) -> _Calibration:
    mean, radial, noise = training["basis"]
    built = {
        "acquisition": from_record(recipe["acquisition"]),
        "priors": priors_from(recipe["priors"]),
        "basis": Basis(Curves(mean, radial), Curves(0 * mean, [0 * x for x in radial]), noise),
        "held_out": HeldOut(*training["held_out"]),
        **{name: [Layer(*layer) for layer in training[name]] for name in ("means", "spreads")},
    }
    fields: dict[str, Any] = recipe | training | built
    return _Calibration(*(fields[name] for name in _Calibration._fields))


class Format2Posterior(Estimator):
    """The posterior mean of such a calibration. Its noise is one σ, of the kind it was made for."""

    method = "posterior"

    def __init__(self, model: Model, acquisition: Acquisition, settings: Settings) -> None:
        model, path = copy.copy(model), as_path(settings.calibration)
        model.summary, model.equation = _SUMMARY, _EQUATION
        super().__init__(model, acquisition, replace(settings, uncertainty=True))
        refuse_other_priors(path, model, settings)
        if settings.robust or settings.grad_dev is not None:
            raise InputError(
                f"{path} is in format 2, which takes neither --robust nor --grad-dev. Leave them "
                "out, or make a new calibration with `dwimaps calibrate`."
            )
        stored = self._stored = read_numbers(path, _calibration_from)
        places = volumes_in(path, model, stored.acquisition, acquisition)
        self._features = Features(acquisition, stored.basis.of_volumes(places))
        self._averaging = shell_averaging(acquisition)
        self._counts = np.count_nonzero(self._averaging, axis=0).astype(np.float32)
        self._packs = (stored.pack_means[:, places] @ self._averaging).astype(np.float32)
        self._is_declared_rician = settings.noise == "rician"
        model.parameters = tuple(p for p in model.parameters if p.name in (S0.name, *stored.priors))
        self.constants = constants_in(model, stored.priors)
        meaning = "Each shell's mean S/S0 in the packs most like the voxel, in rising b"
        self.maps = {
            **{k: replace(x, meaning=_MEANINGS.get(k, x.meaning)) for k, x in self._known_maps()},
            COHERENCE: COHERENCE_MAP,
            SHELL_MEANS: MapInfo("", meaning, len(acquisition.shells)),
        }
        self.n_parameters = 1 + sum(prior.low < prior.high for prior in stored.priors.values())
        self.effort, self.identity = 2 + len(acquisition) / 100, (read_record(path)["checksum"],)
        self.notices.append(
            warning(
                "The calibration is in format 2, and knows neither thin axons nor cells, so its "
                "maps are wrong in grey matter and disease.",
                "For new work, run `dwimaps calibrate` again.",
            )
        )

    def _known_maps(self) -> list[tuple[str, MapInfo]]:
        return [(name, self.maps[name]) for name in _MAPS]

    @classmethod
    def suits(cls, model: Model) -> bool:
        return set(_MAPS) <= model.maps.keys()

    def train(self, table: Array, noise: NoiseLevel | None, jobs: int | None) -> None:
        assert noise is not None
        if not np.array_equal(noise.floor, RAYLEIGH_MEAN * noise.sigma):
            raise InputError(
                f"{self.settings.calibration} is in format 2, whose floor follows from sigma. "
                "Leave out --noise-floor, or make a new calibration with `dwimaps calibrate`."
            )
        self.snr = typical_snr(table, noise.scatter, self.acquisition)
        is_magnitude = self._is_declared_rician or not np.fmin.reduce(table, axis=None) < 0
        # A training on magnitudes allows for their floor, which must not be taken out as well.
        averaged = self.settings.averaged and not self._stored.is_rician
        noise_kind = "rician" if is_magnitude else "gaussian"
        self.settings = replace(self.settings, noise=noise_kind, averaged=averaged)

    def fit(self, chunk: Chunk) -> Fit:
        stored, seen = self._stored, self._features(chunk)
        assert chunk.samples.sigma is not None
        noise = np.clip(chunk.samples.sigma / seen.level, 1 / stored.snr[1], 1 / stored.snr[0])
        columns = [seen.isotropic, np.log(noise)]
        if chunk.echo_gain is not None:
            columns.append(np.log(np.clip(chunk.echo_gain[:, -1], 1e-3, 1.5)))
        inputs = np.column_stack([*columns, *seen.along_axes]).astype(np.float32)
        raw = evaluate(stored.means, inputs)
        spreads = evaluate(stored.spreads, np.hstack([inputs, raw]))
        spreads = np.maximum(spreads, stored.least_spread) * stored.spread_scale
        means = {name: np.full(len(raw), prior.low) for name, prior in stored.priors.items()}
        for (name, (low, high)), values in zip(stored.ranges.items(), raw.T, strict=True):
            means[name] = np.clip(values.astype(np.float64), low, high)
        deviations = dict(zip(stored.ranges, spreads.T, strict=True))

        measured, gain = seen.signal @ self._averaging, chunk.samples.gain @ self._averaging
        scale, level = means[S0.name][:, None].astype(np.float32), seen.level.astype(np.float64)
        means[SHELL_MEANS] = self._nearest_packs(measured / scale, means["f_csf"])
        squares = ((means[SHELL_MEANS] * scale - measured) * gain) ** 2 @ self._counts
        unlike = stored.held_out.is_misfit(np.sqrt(squares / len(self.acquisition)), noise)
        means[S0.name], deviations[S0.name] = means[S0.name] * level, deviations[S0.name] * level
        count = np.count_nonzero(np.isfinite(chunk.samples.measured), axis=1)
        squares = squares * level**2 * count / len(self.acquisition)
        return Fit(means, squares, count, Status.UNLIKE_PRIOR * unlike, deviations)

    def _nearest_packs(self, measured: Array, f_csf: Array) -> Array:
        """(voxels, shells) the mean of the packs that, with this free water, are most like it."""
        packs, tissue = self._packs, (1 - f_csf[:, None]).astype(np.float32)
        decay = self.acquisition.bvals / 1000 * self._stored.priors["d_csf"].low
        water = (1 - tissue) * (np.exp(-decay) @ self._averaging)
        # |measured − water − tissue · pack|², but for what all packs share.
        left = np.column_stack([tissue, -2 * np.nan_to_num(measured - water) * self._counts])
        distances = left.astype(np.float32) @ np.vstack([packs**2 @ self._counts, packs.T])
        total, rows = np.zeros_like(measured), np.arange(len(measured))
        for _ in range(_NEAREST_PACKS):
            nearest = distances.argmin(axis=1)
            total += packs[nearest]
            distances[rows, nearest] = np.inf
        return water + tissue * total / _NEAREST_PACKS

    def describe_training(self, maps: Values) -> dict[str, Any]:
        stored = self._stored
        errors = stored.held_out.errors_at(self.snr, list(stored.ranges))
        return {
            "id": self.identity[0][:16],
            "tissue": "living",
            "priors": {name: [prior.low, prior.high] for name, prior in stored.priors.items()},
            "prior_shapes": {name: str(prior) for name, prior in stored.priors.items()},
            "noise": "rician" if stored.is_rician else "gaussian",
            "snr": float(f"{self.snr:.4g}"),
            "snr_range": stored.snr,
            "seed": stored.seed,
            "errors": {name: found for name, found in errors.items() if name in self.maps},
        }

    def map_notices(self, maps: Values) -> list[str]:
        notices, (low, high) = unlike_notices(maps, self.settings, False), self._stored.snr
        if not low <= self.snr <= high or self._stored.is_rician != (
            self.settings.noise == "rician"
        ):
            notices.append(
                warning(
                    "The calibration was trained for other noise, so the errors may exceed "
                    "those that it states.",
                    "Run `dwimaps calibrate` again.",
                )
            )
        return notices
