"""The protocol and the noise to calibrate for, from a scan or from an acquisition alone."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from dwimaps.core.acquisition import Acquisition, timing_notices
from dwimaps.core.arrays import Array, as_number
from dwimaps.core.errors import InputError
from dwimaps.core.notice import note, warning
from dwimaps.core.option import flag
from dwimaps.core.progress import announce
from dwimaps.estimators.posterior.scanner import ASSUMED_T2
from dwimaps.estimators.samples import varies_in_echo_time
from dwimaps.models.model import Model
from dwimaps.models.requirements import Requirements, spans
from dwimaps.models.settings import Settings
from dwimaps.options.declared import AnisotropyOptions, Options, TableOptions, given
from dwimaps.pipeline.choice import settings_from
from dwimaps.pipeline.notices import measured_noise
from dwimaps.pipeline.own_volumes import range_notices
from dwimaps.pipeline.plan import awaits_range
from dwimaps.pipeline.selection import select
from dwimaps.pipeline.volumes import (
    ScanLike,
    Volumes,
    choose_volumes,
    open_scan,
    refuse_gain_options,
    scan_name_of,
)
from dwimaps.quality.b_range import automatic_volumes
from dwimaps.quality.precision import Noise, planned_noise

_MOST_SHELLS = 1000
_SNR_RANGE = (1.0, 1e6)


def read_protocol(
    scan: ScanLike | Acquisition, options: Options, model: Model, requirements: Requirements
) -> tuple[Acquisition, Noise]:
    """The volumes that `fit` would use, and their noise."""
    settings, snr = settings_from(options), options["snr"]
    if snr is not None:
        snr = as_number(snr, "--snr", *_SNR_RANGE)
        if options["sigma"] is not None:
            raise InputError("--snr and --sigma both set the noise. Give one of them.")
    if isinstance(scan, Acquisition):
        acquisition, noise = _planned(scan, snr, options, model)
        _check(acquisition, settings, model, requirements, "The acquisition")
        return acquisition, noise
    scan = open_scan(scan, options)
    volumes = _own_volumes(model, scan.acquisition, options, scan_name_of(scan))
    _check(volumes.acquisition, settings, model, requirements, scan_name_of(scan))
    needs_samples = varies_in_echo_time(volumes.acquisition) or awaits_range(model, options)
    if snr is not None and not needs_samples:
        announce(*scan.notices, *volumes.notices)
        return volumes.acquisition, planned_noise(volumes.acquisition, snr)
    selection = select(scan, volumes, options)
    if awaits_range(model, options):
        within = _in_range(model, selection.acquisition, options, selection.b_scale)
        selection = selection.of_volumes(within)
    if snr is None:
        selection.require_sigma()
    noise = measured_noise(selection, snr)
    as_number(
        noise.snr, f"The SNR of {scan_name_of(scan)}, its median baseline over sigma,", *_SNR_RANGE
    )
    return selection.acquisition, noise


def _in_range(model: Model, acquisition: Acquisition, options: Options, b_scale: float) -> Array:
    within = automatic_volumes(model, acquisition, settings_from(options), b_scale)
    announce(*range_notices(acquisition, within, b_scale))
    return within


def _own_volumes(model: Model, whole: Acquisition, options: Options, name: str) -> Volumes:
    indices, acquisition, notices = choose_volumes(whole, options, name)
    own = model.own_volumes(acquisition)
    if acquisition.baselines[own].all() and not own.all():
        raise InputError(f"{name}: {model.name} {model.obstacle(acquisition, Settings())}.")
    return Volumes(indices[own], acquisition[own], notices)


def _planned(
    whole: Acquisition, snr: float | None, options: Options, model: Model
) -> tuple[Acquisition, Noise]:
    if snr is None:
        raise InputError("An Acquisition has no samples to show its noise. Give snr, such as 40.")
    if unused := given(options, TableOptions, AnisotropyOptions):
        raise InputError(
            f"{flag(min(unused))} applies to a scan, not an Acquisition. Leave it out."
        )
    refuse_gain_options(options)
    volumes = _own_volumes(model, whole, options, "The acquisition")
    announce(*whole.notices, *volumes.notices)
    used = volumes.acquisition
    if awaits_range(model, options):
        used = used[_in_range(model, used, options, b_scale=1.0)]
    if varies_in_echo_time(used):
        announce(note(f"TE varies; the signal is assumed to relax with T2 = {ASSUMED_T2:g} ms."))
    return used, planned_noise(used, snr)


def _check(
    acquisition: Acquisition,
    settings: Settings,
    model: Model,
    requirements: Requirements,
    name: str,
) -> None:
    if lack := requirements.unmet(acquisition, settings.direction is not None):
        few = acquisition.bvecs is not None and not spans(acquisition, 2)
        remedy = ""
        if few and settings.direction is None:
            remedy = " If the fibres' direction is known, give --fix direction=X,Y,Z."
        raise InputError(f"{name}: a calibration {lack}.{remedy}")
    if (shells := len(acquisition.shells)) > _MOST_SHELLS:
        raise InputError(
            f"{name} has {shells:,} shells, and a calibration takes at most {_MOST_SHELLS:,}. "
            "Choose some with --b-max or --diffusion-time."
        )
    announce(*timing_notices(acquisition))
    if lack := model.lacks(acquisition, settings):
        announce(
            warning(f"`fit` will not be able to use this calibration, as {model.name} {lack}.")
        )


def keep_finished(
    path: Path, summary: dict[str, Any], read: Callable[[], dict[str, Any]]
) -> dict[str, Any]:
    """The summary that `read` finds in the file, if it is of this very calibration."""
    try:
        earlier = read()
    except InputError as error:
        raise InputError(f"{error}\nUse --force to replace it.") from None
    if earlier.get("fingerprint") != summary["fingerprint"]:
        raise InputError(
            f"{path} holds a calibration for other inputs, options or another version. Use --force "
            "to replace it, or choose another name."
        )
    announce(note(f"{path} is up to date, so nothing is simulated."))
    return earlier
