"""What a scan is, and what it can measure."""

from functools import partial
from typing import Any, Unpack

import numpy as np

from dwimaps.core.acquisition import (
    Acquisition,
    as_acquisition,
    gradient_strengths,
    is_gradient_table,
    pulse_timings,
    retimed,
)
from dwimaps.core.errors import InputError, one_of
from dwimaps.core.notice import note, warning
from dwimaps.core.option import AUTO, flag, with_keywords
from dwimaps.core.scan import Scan
from dwimaps.estimators.posterior.scanner import ASSUMED_T2
from dwimaps.estimators.registry import methods_for, narrowed
from dwimaps.estimators.samples import varies_in_echo_time
from dwimaps.io.tables import read_acquisition
from dwimaps.models.model import Model
from dwimaps.models.registry import find_model, model_names
from dwimaps.options.declared import CheckOptions, Options, TableOptions, checked, given
from dwimaps.pipeline.choice import advice, read_request, settings_from, unsuited
from dwimaps.pipeline.noise_scans import without_noise_scans
from dwimaps.pipeline.notices import (
    faulty_volume_notices,
    judge_orientation,
    measured_noise,
    orientation_notices,
    protocol_notices,
    radius_notices,
    slowness_of,
)
from dwimaps.pipeline.selection import Selection, select
from dwimaps.pipeline.volumes import (
    ScanLike,
    Volumes,
    choose_volumes,
    open_scan,
    refuse_gain_options,
    scan_name_of,
)
from dwimaps.quality.b_range import automatic_volumes
from dwimaps.quality.expected_precision import expected_precision
from dwimaps.quality.precision import TYPICAL_RADIUS, Noise, planned_noise, smallest_radius
from dwimaps.quality.validity import TissueSlowness


@with_keywords(CheckOptions, mask="auto")
def check(
    scan: ScanLike | Acquisition | None = None,
    model: str | list[str] | None = None,
    **keywords: Unpack[CheckOptions],
) -> dict[str, Any]:
    """Describe a scan or a planned protocol, and how precisely each model could measure tissue.

    Args:
        scan: as for `fit`. To plan a protocol, give an Acquisition or a DIPY GradientTable, or
            nothing but the gradient options.
        model: the models to judge; by default all.

    Returns:
        Plain data, as `dwimaps check --json` prints it. The manual lists its keys.
    """
    chosen = checked({"mask": "auto", **keywords}, CheckOptions)
    settings = settings_from(chosen)
    models = read_request(model or model_names(), chosen["fibres"]).models
    if settings.method is not None:
        one_of("--method", settings.method, {x: None for m in models for x in methods_for(m)})
    for name in settings.fix:
        if not any(name == p.name for found in models for p in found.parameters):
            raise InputError(f"--fix {name}: no model has such a parameter. See `dwimaps models`.")
    snr = chosen["snr"]
    if is_gradient_table(scan):
        scan = as_acquisition(scan)
    if scan is None or isinstance(scan, Acquisition):
        whole, volumes, noise, found = _of_protocol(scan, snr, chosen)
    else:
        judge = partial(_of_scan, open_scan(scan, chosen), snr)
        whole, volumes, noise, found = without_noise_scans(judge, chosen)
    acquisition = volumes.acquisition
    smallest = smallest_radius(acquisition, settings, noise) if noise else None
    found["notices"] += radius_notices(smallest, noise.snr) if noise else []
    if find_model("dti").lacks(acquisition, settings) and settings.direction is None:
        found["notices"].append(advice(acquisition))
    found["notices"] = list(map(str, found["notices"]))
    slowness = found.pop("slowness")
    return {
        **_describe_protocol(whole, volumes),
        **found,
        "snr": noise and noise.snr,
        "smallest_radius": smallest if smallest is None or np.isfinite(smallest) else None,
        "resolves_typical_radius": None if smallest is None else smallest <= TYPICAL_RADIUS,
        "models": {m.name: _judge(m, acquisition, chosen, noise, slowness) for m in models},
    }


_Findings = tuple[Acquisition, Volumes, Noise | None, dict[str, Any]]


def _of_protocol(planned: Acquisition | None, snr: float | None, options: Options) -> _Findings:
    tables = given(options, TableOptions)
    if planned is None and not tables.keys() & {"bval", "scheme", "grad"}:
        raise InputError("Give a scan, or a gradient table (--bval, --scheme or --grad) and --snr.")
    if snr is None:
        raise InputError("Without a scan the noise is unknown. Give --snr, such as --snr 30.")
    if repeated := [
        name
        for name, x in tables.items()
        if isinstance(x, list) and "delta" not in name and name != "bshape"
    ]:
        raise InputError(
            f"A protocol has one table. Give {flag(repeated[0])} once, or give the scans."
        )
    refuse_gain_options(options)
    if planned is None:
        whole = read_acquisition(**tables, baseline_b=options["baseline_b"])[0]
    elif others := tables.keys() - {"small_delta", "big_delta"}:
        raise InputError(f"{flag(min(others))} applies to files, not an Acquisition. Leave it out.")
    else:
        whole = retimed(planned, **tables)
    if whole.baselines.all():
        raise InputError(f"All {len(whole)} b-values are zero. Give a diffusion-weighted protocol.")
    volumes = choose_volumes(whole, options, "The protocol")
    notices = [*whole.notices, *volumes.notices]
    if varies_in_echo_time(volumes.acquisition):
        notices.append(
            note(f"TE varies; the signal is assumed to relax with T2 = {ASSUMED_T2:g} ms.")
        )
    found = {"scan": None, "snr_method": "given", "orientation": None, "notices": notices}
    found |= {"floor": None, "scatter": None}
    return (
        whole,
        volumes,
        planned_noise(volumes.acquisition, snr),
        found | {"slowness": TissueSlowness()},
    )


def _of_scan(scan: Scan, snr: float | None, options: Options) -> _Findings:
    volumes = choose_volumes(scan.acquisition, options, scan_name_of(scan))
    selection = select(scan, volumes, options)
    selection.notices += faulty_volume_notices(selection, options)
    orientation = judge_orientation(selection, options)
    notices = selection.notices + orientation_notices(orientation)
    noise, method = None, None
    try:
        noise = measured_noise(selection, snr)
        method = (
            "given" if snr or options["sigma"] is not None else selection.estimated_sigma.method
        )
    except InputError as error:
        notices.append(warning(str(error), "Or give --snr; until then, precision is not judged."))
    described = {
        "path": scan._source.path and str(scan._source.path),
        "shape": list(scan.shape),
        "voxel_size": scan._source.grid.voxel_size.tolist(),
        "voxels_in_mask": len(selection.table),
    }
    verdict = {
        "verdict": orientation.verdict,
        "fix": orientation.fix,
        "matrix": orientation.matrix.tolist(),
    }
    found = {"scan": described, "snr_method": method, "orientation": verdict, "notices": notices}
    found |= _floor_and_scatter(selection)
    return scan.acquisition, volumes, noise, found | {"slowness": slowness_of(selection)}


def _floor_and_scatter(selection: Selection) -> dict[str, Any]:
    """Their medians as the posterior would take them, where the scan shows its noise."""
    if (sigma := selection.sigma_if_known()) is None:
        return {"floor": None, "scatter": None}
    if selection.sigma is None:
        selection.sigma = np.full(len(selection.table), sigma)
    noise = selection.noise_and_sources[0]
    return {"floor": float(np.median(noise.floor)), "scatter": float(np.median(noise.scatter))}


def _describe_protocol(whole: Acquisition, volumes: Volumes) -> dict[str, Any]:
    acquisition = volumes.acquisition
    strengths = gradient_strengths(acquisition)
    return {
        "volumes": len(whole),
        "volumes_left_out": np.setdiff1d(np.arange(len(whole)), volumes.indices).tolist(),
        "baselines": int(acquisition.baselines.sum()),
        "has_directions": acquisition.bvecs is not None,
        "timings": pulse_timings(acquisition).tolist(),
        "max_gradient": None if strengths is None else float(strengths.max()),
        "shells": [
            {
                "b": shell.b,
                "volumes": len(shell.volumes),
                "b_delta": shell.b_delta,
                "small_delta": shell.small_delta,
                "big_delta": shell.big_delta,
                "echo_time": shell.echo_time,
                "gradient": None if strengths is None else float(strengths[shell.volumes].mean()),
            }
            for shell in acquisition.shells
            if not shell.is_baseline
        ],
    }


def _judge(
    model: Model,
    acquisition: Acquisition,
    options: Options,
    noise: Noise | None,
    slowness: TissueSlowness,
) -> dict[str, Any]:
    settings = narrowed(model, settings_from(options))
    reason = unsuited(model, options, is_named=False) or model.obstacle(acquisition, settings)
    if reason is None:
        within = model.own_volumes(acquisition)
        if options["b_max"] == AUTO:
            within[within] = automatic_volumes(
                model, acquisition[within], settings, slowness.b_scale
            )
        acquisition, noise = acquisition[within], noise and noise._replace(gain=noise.gain[within])
    parameters: dict[str, Any] = {}
    basis = None
    if noise and not reason:
        parameters, basis = expected_precision(model, acquisition, settings, noise)
    notices = [] if reason else protocol_notices(model, acquisition, settings, slowness)
    return {
        "can_fit": reason is None,
        "reason": reason,
        "method": settings.method,
        "parameters": parameters,
        "basis": basis,
        "notices": list(map(str, notices)),
    }
