"""Carrying out a plan: select the voxels, fit what is not finished, and publish each model."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.errors import InputError
from dwimaps.core.notice import note
from dwimaps.core.parallel import cluster
from dwimaps.core.progress import announce
from dwimaps.estimators.driver import fit_table, output_maps, split_into_chunks
from dwimaps.estimators.estimator import Estimator
from dwimaps.estimators.samples import Chunk
from dwimaps.io.files import ensure_writable
from dwimaps.options.declared import Options
from dwimaps.pipeline.describe import complete, data_fingerprint, map_notices, new_record
from dwimaps.pipeline.notices import (
    add_grades,
    add_notices,
    add_orientation_notices,
    announce_notices,
    faulty_volume_notices,
)
from dwimaps.pipeline.own_volumes import VolumeGroup, group_by_volumes
from dwimaps.pipeline.plan import Plan
from dwimaps.pipeline.selection import Selection, select
from dwimaps.report.contents import FolderContents
from dwimaps.results.folder import OutputFolder
from dwimaps.results.model_files import read_maps, read_record
from dwimaps.results.record import FitRecord, ModelOutput

SCREENED_VOXELS = 300
_BYTES_PER_VALUE = 4
_DENOISED = "denoised"


def execute(plan: Plan, folder: OutputFolder | None) -> FolderContents:
    """Fit the plan's models, and with a folder save each as soon as it is done."""
    options = plan.options
    with cluster(options["scheduler"]), selected(plan, options, folder) as selection:
        groups = group_by_volumes(plan, options, selection.b_scale)
        records = _new_records(groups, selection, options)
        with folder.locked(e.model.name for e in records) if folder else nullcontext():
            outputs = _finished(records, folder, options["force"]) if folder else {}
            if folder:
                _check_room(folder, [e for e in records if e not in outputs], selection)
            for estimators, within in groups:
                own = selection.of_volumes(within)
                for batch in _batches(estimators):
                    if pending := {e: records[e] for e in batch if e not in outputs}:
                        outputs |= _fit_batch(pending, batch, own, options, folder)
    backdrop = selection.backdrop() if folder and options["report"] else None
    by_name = {estimator.model.name: output for estimator, output in outputs.items()}
    return FolderContents([by_name[e.model.name] for e in plan.estimators], backdrop)


@contextmanager
def selected(plan: Plan, options: Options, folder: OutputFolder | None) -> Iterator[Selection]:
    """The plan's selection. Denoised slabs stay in the folder only if the run is cut short."""
    if folder is None or not options["denoise"]:
        yield select(plan.scan, plan.volumes, options)
        return
    try:
        with folder.locked([_DENOISED]):
            selection = select(plan.scan, plan.volumes, options, folder.work_folder(_DENOISED))
        yield selection
    except InputError:
        _discard_slabs(folder)
        raise
    _discard_slabs(folder)


def _discard_slabs(folder: OutputFolder) -> None:
    with folder.locked([_DENOISED]):
        folder.discard_work(_DENOISED)


def _new_records(
    groups: Sequence[VolumeGroup], selection: Selection, options: Options
) -> dict[Estimator, FitRecord]:
    """Screen the samples, announce all that is known before the fit, and start each record."""
    estimators = [estimator for group in groups for estimator in group.estimators]
    selection.add_notices(*faulty_volume_notices(selection, options))
    if any(estimator.settings.knows_sigma for estimator in estimators):
        selection.require_sigma()
    for estimator in estimators:
        selection.noise_for(estimator)  # Its notice belongs in every record.
    add_orientation_notices(estimators, selection, options)
    records: dict[Estimator, FitRecord] = {}
    for group in groups:
        records |= _group_records(group.estimators, selection.of_volumes(group.within), options)
    announce_notices({estimator.model.name: estimator.notices for estimator in estimators})
    return records


def _group_records(
    estimators: Sequence[Estimator], selection: Selection, options: Options
) -> dict[Estimator, FitRecord]:
    screen(estimators, selection)
    add_notices(estimators, selection, options)
    data = data_fingerprint(selection)
    return {estimator: new_record(estimator, selection, options, data) for estimator in estimators}


def screen(estimators: Sequence[Estimator], selection: Selection) -> None:
    """Find the noise if it is needed, and show each estimator a sample of the voxels."""
    # A robust fit is steadier with the scan's sigma, but can do without.
    for estimator in estimators:
        if estimator.settings.robust and selection.sigma_if_known() is not None:
            estimator.settings = replace(estimator.settings, knows_sigma=True)
    if any(estimator.settings.knows_sigma for estimator in estimators):
        selection.require_sigma()
    rows, known = selection.sample(SCREENED_VOXELS), selection.sigma
    with np.errstate(all="ignore"):
        sigma = None if known is None else known[rows] * selection.scatter_ratio
        sample = Chunk(selection.table[rows], sigma, selection.acquisition)
        for estimator in estimators:
            estimator.screen(sample)


def _finished(
    records: dict[Estimator, FitRecord], folder: OutputFolder, force: bool
) -> dict[Estimator, ModelOutput]:
    outputs = {}
    for estimator in [e for e, record in records.items() if folder.holds(record, force)]:
        path = folder.path / estimator.model.name
        announce(note(f"{estimator.model.name} is skipped, as its maps are up to date."))
        folder.discard_work(estimator.model.name)
        record = read_record(path)
        outputs[estimator] = ModelOutput(read_maps(path, record), record)
    return outputs


def _check_room(folder: OutputFolder, estimators: list[Estimator], selection: Selection) -> None:
    values = sum(info.components for e in estimators for info in output_maps(e).values())
    ensure_writable(folder.path, values * len(selection.table) * _BYTES_PER_VALUE)


def _batches(estimators: Sequence[Estimator]) -> list[list[Estimator]]:
    """Models of the signal itself build on each other's fits, so they go through together."""
    batches: dict[Any, list[Estimator]] = {}
    for estimator in estimators:
        key = estimator.settings.knows_sigma if estimator.fitted_to == "signal" else estimator
        batches.setdefault(key, []).append(estimator)
    return list(batches.values())


def _fit_batch(
    records: dict[Estimator, FitRecord],
    batch: list[Estimator],
    selection: Selection,
    options: Options,
    folder: OutputFolder | None,
) -> dict[Estimator, ModelOutput]:
    # The chunks are those of the whole batch, so that saved ones match whatever is finished.
    estimators, chunks = list(records), split_into_chunks(len(selection.table), batch)
    checkpoints = {
        estimator: folder.checkpoint(record["model"], record["inputs"]["fingerprint"])
        for estimator, record in records.items()
        if folder
    }
    noise = selection.noise_for(estimators[0]) if estimators[0].settings.knows_sigma else None
    for estimator in estimators:
        estimator.train(selection.table, noise, options["jobs"])
    fitted = fit_table(
        estimators,
        selection.table,
        noise,
        options["jobs"],
        checkpoints,
        chunks,
        selection.gradient_maps,
    )
    found = dict(zip(estimators, fitted, strict=True))
    announce_notices({e.model.name: map_notices(e, rows) for e, rows in found.items()})
    outputs = {}
    for estimator, rows in found.items():
        output = complete(records[estimator], estimator, rows, selection, options["units"])
        add_grades(output.record, estimator, selection, options)
        if folder:
            folder.publish(output, options["jobs"])
        outputs[estimator] = output
    return outputs
