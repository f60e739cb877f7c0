"""Models ranked on a region's mean signal: the experiment of Panagiotaki et al. (2009)."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np

from dwimaps.comparison.mean_voxel import mean_voxel
from dwimaps.comparison.tables import curves_of, table_of
from dwimaps.core.errors import InputError
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.maps import Status
from dwimaps.core.notice import warning
from dwimaps.core.option import with_keywords
from dwimaps.core.progress import task, typed_command
from dwimaps.core.version import __version__
from dwimaps.estimators.driver import fit_chunk
from dwimaps.estimators.estimator import Estimator
from dwimaps.estimators.registry import takes
from dwimaps.io.files import PathLike, disk_errors, write_json
from dwimaps.io.tsv import write_tsv
from dwimaps.options.declared import CompareOptions, Options, checked
from dwimaps.pipeline.choice import is_trained, read_request, settings_from
from dwimaps.pipeline.derived import COMPARISON, read_comparison, rebuild
from dwimaps.pipeline.describe import (
    complete,
    data_fingerprint,
    describe_inputs,
    map_notices,
    new_record,
)
from dwimaps.pipeline.execute import selected
from dwimaps.pipeline.noise_scans import without_noise_scans
from dwimaps.pipeline.notices import add_notices, announce_notices, faulty_volume_notices
from dwimaps.pipeline.own_volumes import group_by_volumes
from dwimaps.pipeline.plan import make_plan
from dwimaps.pipeline.selection import Selection
from dwimaps.pipeline.volumes import ScanLike
from dwimaps.report.contents import FolderContents
from dwimaps.results.folder import SIDE_FILES_LOCK, OutputFolder
from dwimaps.results.model_files import FORMAT
from dwimaps.results.notices import with_plain_notices
from dwimaps.results.record import FitRecord, ModelOutput
from dwimaps.results.side_files import remove_side_files

PAPER_STARTS = 500
TABLE, PICTURE = "comparison.tsv", "comparison.png"


@with_keywords(CompareOptions)
def compare(
    scan: ScanLike,
    model: str | Sequence[str] | None = "hierarchy",
    *,
    output: PathLike | None = None,
    **keywords: Unpack[CompareOptions],
) -> list[dict[str, Any]]:
    """Average a region's signal, fit each model to it, and rank the models by BIC.

    Args:
        scan: a Scan; or a path or nibabel image, or a list of those on one grid, which are joined.
        model: a name, a list of names, "hierarchy" or "all".
        output: a folder for comparison.tsv, comparison.png and the report.

    Returns:
        The table's rows, best first: model, n_parameters, MSE, BIC, then the parameters. One that
        a model lacks is None, and one that the scan does not determine is NaN.
    """
    run = partial(_compare, scan, model or "hierarchy", output)
    return without_noise_scans(run, checked(keywords, CompareOptions))


def _compare(
    scan: ScanLike, model: str | Sequence[str], output: PathLike | None, chosen: Options
) -> list[dict[str, Any]]:
    models, settings = read_request(model, chosen["fibres"]).models, settings_from(chosen)
    if trained := [found.name for found in models if is_trained(found, settings)]:
        raise InputError(
            f"compare ranks best fits by their BIC, and {trained[0]} would take the posterior "
            "mean, which is no best fit. Give --method least-squares, or leave that model out."
        )
    if chosen["starts"] is None and any(takes(found, "starts", settings) for found in models):
        chosen["starts"] = PAPER_STARTS
    # The mean of many voxels has noise of its own, which is nearly Gaussian.
    for_mean: Options = {**chosen, "noise": "gaussian", "noise_floor": None, "denoise": False}
    plan = make_plan(scan, model, for_mean)
    _check_same_volumes(plan.estimators)
    folder = None if output is None else OutputFolder(output)
    with selected(plan, chosen, folder) as selection:
        selection.add_notices(*faulty_volume_notices(selection, chosen))
    (estimators, within), *others = group_by_volumes(plan, for_mean, selection.b_scale)
    if others:
        first, second = estimators[0].model.name, others[0].estimators[0].model.name
        raise InputError(
            f"With --b-max auto, {first} and {second} would be fitted to different volumes, so "
            "their BICs do not compare. Give --b-max a number."
        )
    selection = selection.of_volumes(within)
    mean = mean_voxel(selection, estimators, chosen)
    add_notices(estimators, mean, for_mean)
    announce_notices({estimator.model.name: estimator.notices for estimator in estimators})
    data = data_fingerprint(mean)
    records = [new_record(estimator, mean, chosen, data) for estimator in estimators]
    identity = fingerprint([record["inputs"]["fingerprint"] for record in records])
    if folder is not None:
        _refuse_to_replace(folder, identity, chosen["force"])
    outputs = _fit_mean(estimators, records, mean, chosen["units"])
    rows = table_of(outputs)
    if folder is not None:
        record = _record(outputs, rows, mean, selection, identity)
        _write(folder, record)
        contents = FolderContents([], selection.backdrop(), comparison=record)
        rebuild(folder, contents, chosen["report"])
    return rows


def _check_same_volumes(estimators: Sequence[Estimator]) -> None:
    first = estimators[0]
    for estimator in estimators:
        if len(estimator.volumes) != len(first.volumes):
            raise InputError(
                f"Of {first.model.name} and {estimator.model.name}, one takes only the linear "
                "volumes, so their BICs do not compare. Leave out the others with --exclude, or "
                "compare the models separately."
            )
        if (
            estimator.volumes != first.volumes
        ).any() or estimator.settings.along != first.settings.along:
            raise InputError(
                f"{first.model.name} and {estimator.model.name} would be fitted to different "
                "volumes, so their BICs do not compare. Choose one timing with --diffusion-time "
                "and leave out --along, or compare them separately."
            )


def _fit_mean(
    estimators: Sequence[Estimator],
    records: Sequence[FitRecord],
    mean: Selection,
    units: str,
) -> list[ModelOutput]:
    if (
        len(estimators) > 1
        and len({record["comparable"] or record["model"] for record in records}) > 1
    ):
        mean.add_notices(
            warning(
                "These models were not all fitted to the signal itself, so their BICs are only a "
                "rough guide to each other."
            )
        )
    knows_sigma = any(estimator.settings.knows_sigma for estimator in estimators)
    noise = mean.noise_for(estimators[0]) if knows_sigma else None
    with task(f"Fitting {len(estimators)} models to the mean signal"):
        found = fit_chunk(estimators, mean.table, noise)
    if all(rows["status"][0] & Status.NOT_FITTED.value for rows in found):
        raise InputError("The region's mean signal is empty, so no model fits it. Check the mask.")
    announce_notices(
        {f.model.name: map_notices(f, x) for f, x in zip(estimators, found, strict=True)}
    )
    outputs = [
        complete(*parts, mean, units) for parts in zip(records, estimators, found, strict=True)
    ]
    return sorted(outputs, key=lambda x: np.nan_to_num(x.maps.rows["BIC"][0], nan=np.inf))


def _record(
    outputs: Sequence[ModelOutput],
    rows: list[dict[str, Any]],
    mean: Selection,
    region: Selection,
    identity: str,
) -> dict[str, Any]:
    names = [output.record["model"] for output in outputs]
    units = {name: info.unit for output in outputs for name, info in output.maps.info.items()}
    units |= {
        name: units["tensor"] for name in ("d_par", "d_perp1", "d_perp2") if "tensor" in units
    }
    kept = ("summary", "equation", "citation", "options", "status")
    return {
        "format": FORMAT,
        "version": __version__,
        "command": typed_command() or f"dwimaps.compare(scan, {names!r})",
        "notices": list(
            dict.fromkeys([*mean.notices, *(n for x in outputs for n in x.record["notices"])])
        ),
        "table": rows,
        "units": {name: units.get(name, "") for name in rows[0] if name != "model"},
        "models": {
            name: {key: value for key, value in x.record.items() if key in kept}
            for name, x in zip(names, outputs, strict=True)
        },
        "curves": curves_of(outputs, mean),
        "inputs": {"fingerprint": identity, **describe_inputs(region)},
    }


def _refuse_to_replace(folder: OutputFolder, identity: str, force: bool) -> None:
    earlier = read_comparison(folder.path)
    for path in (folder.path / TABLE, folder.path / PICTURE):
        if earlier is None and os.path.lexists(path):
            raise InputError(
                f"{path} was not written by dwimaps. Move it away, or choose another folder."
            )
    if earlier is not None and not force and earlier["inputs"]["fingerprint"] != identity:
        raise InputError(
            f"{folder.path} holds a comparison for other inputs or options. Use --force to replace "
            "it, or choose another folder."
        )


def _write(folder: OutputFolder, record: dict[str, Any]) -> None:
    from dwimaps.report.comparison import save_comparison_picture

    rows = record["table"]
    with folder.locked([SIDE_FILES_LOCK]), disk_errors(folder.path):
        # Should the run stop midway, nothing old is left beside the new record.
        remove_side_files(folder.path)
        for name in (TABLE, PICTURE):
            (folder.path / name).unlink(missing_ok=True)
        write_json(folder.path / COMPARISON, with_plain_notices(record))
        write_tsv(folder.path / TABLE, list(rows[0]), (list(row.values()) for row in rows))
        save_comparison_picture(folder.path / PICTURE, record)
