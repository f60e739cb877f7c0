"""Everything up to the fit itself, in the order that refuses bad input soonest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dwimaps.core.acquisition import with_low_shell_weighted
from dwimaps.core.errors import InputError
from dwimaps.core.option import AUTO
from dwimaps.core.scan import Scan
from dwimaps.estimators.estimator import Estimator
from dwimaps.estimators.posterior.file import calibrated_model, read_record
from dwimaps.estimators.registry import estimator_for, prepare
from dwimaps.io.files import as_path
from dwimaps.models.model import Model
from dwimaps.models.settings import Settings
from dwimaps.options.declared import Options
from dwimaps.pipeline.choice import (
    check_options_apply,
    read_request,
    settings_from,
    supported,
    with_shapes,
    without_tensor,
)
from dwimaps.pipeline.volumes import ScanLike, Volumes, choose_volumes, open_scan, scan_name_of


@dataclass(frozen=True, eq=False)
class Plan:
    """A scan, and the estimators for the models that it supports. No sample has been read yet.

    Attributes:
        estimators: for their models' own volumes among those in use. `--b-max auto` narrows them
            once the tissue is seen.
        single: whether the user named just one model.
    """

    scan: Scan
    options: Options
    volumes: Volumes
    estimators: list[Estimator]
    single: bool


def make_plan(scan: ScanLike, model: str | Sequence[str] | None, options: Options) -> Plan:
    """Check the request against the scan's tables, and make the estimators ready."""
    request, settings = read_request(model, options["fibres"]), settings_from(options)
    check_options_apply(request.models, options)
    if model is None and options["b_max"] is None:
        options = {**options, "b_max": AUTO}
    scan = _as_calibrated(open_scan(scan, options), options)
    volumes = choose_volumes(scan.acquisition, options, scan_name_of(scan))
    if model is None and (simpler := without_tensor(volumes.acquisition)):
        request, notice = simpler
        check_options_apply(request.models, options)
        volumes.notices.append(notice)
    if model is None:
        request = with_shapes(request, volumes.acquisition)
    models, skipped = supported(request, volumes.acquisition, options, scan_name_of(scan))
    volumes.notices.extend(skipped)
    estimators = [
        prepare(
            found,
            volumes.acquisition[found.own_volumes(volumes.acquisition)],
            replace(settings, calibration=None) if awaits_range(found, options) else settings,
        )
        for found in models
    ]
    if settings.calibration is not None:
        _check_calibration_is_used(models, settings)
    return Plan(scan, options, volumes, estimators, request.single)


def awaits_range(model: Model, options: Options) -> bool:
    """Whether `--b-max auto` has yet to choose its shells, which a calibration must match."""
    return options["b_max"] == AUTO and math.isfinite(model.highest_b(settings_from(options)))


def _check_calibration_is_used(models: Sequence[Model], settings: Settings) -> None:
    assert settings.calibration is not None
    served, method = calibrated_model(as_path(settings.calibration))
    if not any((x.name, estimator_for(x, settings).method) == (served, method) for x in models):
        raise InputError(
            f"{settings.calibration} is a calibration for {served}, which this run does not fit by "
            f"its method. Give -m {served} --method {method}; `dwimaps check` shows whether the "
            "scan supports it."
        )


def _as_calibrated(scan: Scan, options: Options) -> Scan:
    """Calibrations of formats 1 and 2 hold volumes of b = 50 to 90 with vectors as a shell."""
    path, acquisition = options["calibration"], with_low_shell_weighted(scan.acquisition)
    is_affected = acquisition is not scan.acquisition and options["baseline_b"] is None
    if is_affected and path is not None and read_record(as_path(path))["format"] <= 2:
        return Scan(scan._source, acquisition)
    return scan
