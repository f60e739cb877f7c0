"""The exchange model's estimator, with a calibration's maps added."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.core.errors import InputError
from dwimaps.core.maps import MapInfo, Status
from dwimaps.core.notice import warning
from dwimaps.core.protocol import Mismatch
from dwimaps.estimators.calibrated.features import Features
from dwimaps.estimators.calibrated.file import Calibration, read_calibration
from dwimaps.estimators.calibrated.protocol import matching_shells
from dwimaps.estimators.calibrated.tissue import describe_ranges
from dwimaps.estimators.calibrated.verdict import describe_error
from dwimaps.estimators.estimator import Estimator, Fit
from dwimaps.estimators.samples import Chunk
from dwimaps.io.files import PathLike, as_path
from dwimaps.models.model import Model, Values

WXR, OUTSIDE = "WXR", "WXR_outside"

_MICROSECONDS_A_VOLUME = 0.1
_NOTABLE_SHARE = 0.05
_LEAST_REPEATS = 50  # degrees of freedom in the baselines, for their scatter to be trusted


def with_calibration(estimator: Estimator, path: PathLike) -> Estimator:
    """`estimator` with the map WXR added. A file that is not for its protocol is refused."""
    file = as_path(path)
    calibration = read_calibration(file)
    return CalibratedEstimator(estimator, calibration, _features_for(estimator, calibration, file))


def _features_for(estimator: Estimator, calibration: Calibration, file: Path) -> Features:
    axis = None
    if trained_along := calibration.summary["direction"]:
        axis = estimator.settings.direction
        if axis is None:
            typed = ",".join(f"{x:.3g}" for x in trained_along)
            raise InputError(
                f"{file} was made for fibres of one known direction. Give it here too, as in "
                f"--fix direction={typed}."
            )
    try:
        shells = matching_shells(calibration.shells, estimator.acquisition, axis)
    except Mismatch as difference:
        raise InputError(
            f"{file} was made for another protocol: {difference}.\nRun `dwimaps calibrate` on this "
            "scan, with the same --b-max, --diffusion-time and --fix direction as here."
        ) from None
    return Features(estimator.acquisition, shells, axis)


class CalibratedEstimator(Estimator):
    """WXR comes from the signal itself, so the options of the inner fit do not change it."""

    method = "least-squares"

    def __init__(self, inner: Estimator, calibration: Calibration, features: Features) -> None:
        model = copy.copy(inner.model)
        model.diagnostics = (*model.diagnostics, OUTSIDE)
        super().__init__(model, inner.acquisition, inner.settings)
        self.inner, self.features = inner, features
        self.regressor, self.summary = calibration.regressor, calibration.summary
        self.volumes, self.n_parameters = inner.volumes, inner.n_parameters
        self.fitted_to, self.undetermined = inner.fitted_to, inner.undetermined
        self.effort = inner.effort + _MICROSECONDS_A_VOLUME * len(inner.acquisition)
        self.identity = (*inner.identity, calibration.checksum)
        self.notices = [*inner.notices, *describe_error(self.summary)]
        meaning = (
            "Water exchange ratio: the share of the axons' water that is outside them "
            f"{self.summary['big_delta']:g} ms later"
        )
        self.maps = inner.maps | {
            WXR: MapInfo("", meaning),
            OUTSIDE: MapInfo("", "1 where the voxel is outside the calibration's training range"),
        }

    @classmethod
    def suits(cls, model: Model) -> bool:
        return "calibration" in model.options

    def fit(self, chunk: Chunk) -> Fit:
        fit, maps = self.inner.fit(chunk), self._calibrated(chunk)
        fit.maps = fit.maps | maps
        fit.status = fit.status | Status.AT_BOUND * maps[OUTSIDE]
        if self.settings.uncertainty:
            deviation = np.where(maps[OUTSIDE], np.nan, self.regressor.deviation(maps[WXR]))
            fit.deviations = fit.deviations | {WXR: deviation}
        return fit

    def _calibrated(self, chunk: Chunk) -> Values:
        features = self.features(chunk)
        wxr = self.regressor.wxr(features)
        return {WXR: wxr, OUTSIDE: self.regressor.outside(features, wxr)}

    def screen(self, chunk: Chunk) -> None:
        self.inner.screen(chunk)
        share = self._calibrated(chunk)[OUTSIDE].mean()
        if share >= _NOTABLE_SHARE:
            self.notices.append(
                warning(
                    f"About {share:.0%} of the voxels are unlike the packs that the calibration "
                    f"was trained on (single bundles: {describe_ranges(self.summary['ranges'])}). "
                    f"Their WXR is an extrapolation; {OUTSIDE} marks them."
                )
            )
        snr, (low, high) = self._snr(chunk), self.summary["snr_range"]
        if snr < low:
            self.notices.append(
                warning(
                    f"The baselines show an SNR near {snr:.0f}, but the calibration was trained "
                    f"at {low:.0f} to {high:.0f}, so WXR may be worse than it states.",
                    f"Calibrate with --snr {snr:.0f}.",
                )
            )

    def _snr(self, chunk: Chunk) -> float:
        """From the scatter of repeated baselines; NaN where they are too few."""
        repeats = chunk.samples.measured[:, self.features.reference].astype(np.float64)
        repeats = repeats[np.isfinite(repeats).all(axis=1)]
        if not self.acquisition.baselines.any() or repeats[:, 1:].size < _LEAST_REPEATS:
            return np.nan
        return float(np.median(repeats) / np.sqrt(repeats.var(axis=1, ddof=1).mean()))

    def describe_training(self, maps: Values) -> dict[str, Any]:
        error = self.summary["error"]
        found = {key: error[key] for key in ("rmse", "rmse_of_guessing")}
        return {
            "id": self.identity[-1][:16],
            "tissue": "the calibration's",
            "priors": self.summary["ranges"],
            "snr": self.summary["snr"],
            "errors": {WXR: found | {"explained": max(error["explained_variance"], 0.0)}},
        }

    def typical_maps(self, truth: Mapping[str, Any], chunk: Chunk) -> Values:
        return self.inner.typical_maps(truth, chunk)

    def precision(self, truth: Mapping[str, Any], chunk: Chunk) -> Values:
        return self.inner.precision(truth, chunk)
