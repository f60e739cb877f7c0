"""Fitting one scan of a study, unless it is finished."""

import os
import re
import shutil
from typing import Any

from dwimaps.api.fit import fit
from dwimaps.bids import derivatives
from dwimaps.bids.description import is_our_map
from dwimaps.bids.names import Names, model_label
from dwimaps.bids.record import (
    Origin,
    StudyRecord,
    digest_of,
    digests_of,
    images_of,
    is_intact,
    read_records,
    write_record,
)
from dwimaps.bids.request import StudyRequest, each_value, is_file
from dwimaps.bids.scans import StudyScan
from dwimaps.core.errors import InputError
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.notice import note, warning
from dwimaps.core.progress import announce
from dwimaps.core.version import __version__
from dwimaps.io.discovery import is_from_qsiprep
from dwimaps.io.files import as_path
from dwimaps.results.folder import OtherResultsError, OutputFolder

_WITHOUT_EFFECT_ON_MAPS = ("jobs", "report", "force")

_Records = dict[str, StudyRecord]


def fit_scan(scan: StudyScan, names: Names, request: StudyRequest) -> tuple[str, list[str]]:
    """Whether the scan was "fitted" or "skipped", and its models."""
    if all(part.holds_only_baselines(request.options) for part in scan.parts):
        announce(
            note(f"{names.scan} is skipped: it holds only baselines, as for distortion correction.")
        )
        return "skipped", []
    options = request.options_for(scan)
    origin = _origin(scan, request, options)
    if models := _finished(names, origin, request):
        return "skipped", models
    _announce_doubts(scan, names, request)
    with OutputFolder(names.root).locked([names.scan]):
        derivatives.hand_over(names, scan.images)  # What a run that was killed had finished.
        earlier = read_records(names)
        _check_nothing_is_lost(names, request, earlier)
        with derivatives.in_work_folder(names, _kept(earlier, origin, request), origin):
            models = _fit(scan, names, request, options)
        derivatives.publish_side_files(names, scan.images)
        is_new = _mark_finished(names, models, origin, request)
        if not any(names.work.rglob("*.chunk")):
            shutil.rmtree(names.work, ignore_errors=True)
    return "fitted" if is_new else "skipped", models


def _origin(scan: StudyScan, request: StudyRequest, options: dict[str, Any]) -> Origin:
    """Its stamp covers the contents of every file that is read, and none of their places."""
    sources = digests_of(scan.sources())
    # With no model named, dwimaps chooses the volumes too.
    parts = [__version__, request.model is None, sources, is_from_qsiprep(scan.parts[0].image)]
    for name in sorted(options.keys() - set(_WITHOUT_EFFECT_ON_MAPS)):
        parts.append(name)
        for value in each_value(options[name]):
            parts.append(digest_of(as_path(value)) if is_file(name, value) else value)
    stamp = None if request.has_own_compartment else fingerprint(*parts)
    return {"images": scan.images, "sources": sources, "stamp": stamp}


def _is_current(record: StudyRecord, origin: Origin) -> bool:
    return origin["stamp"] is not None and record["bids"].get("stamp") == origin["stamp"]


def _finished(names: Names, origin: Origin, request: StudyRequest) -> list[str]:
    """The models of this very request, if all that it writes is there.

    Otherwise `fit` compares the samples, so a scan that was only saved anew is not fitted again.
    """
    if request.report and not os.path.lexists(names.report):
        return []
    whole = {
        model: record["bids"].get("together", [])
        for model, record in read_records(names).items()
        if _is_current(record, origin)
        and record["bids"].get("request") == request.model
        and is_intact(names, record)
    }
    return next((models for models in whole.values() if whole.keys() >= set(models)), [])


def _announce_doubts(scan: StudyScan, names: Names, request: StudyRequest) -> None:
    if scan.is_preprocessed and not ("mask" in request.options or scan.mask()):
        announce(
            note(f"{names.scan} has no desc-brain mask beside it, so it is masked automatically.")
        )


def _check_nothing_is_lost(names: Names, request: StudyRequest, earlier: _Records) -> None:
    owners = {record["bids"]["model"]: model for model, record in earlier.items()}
    for model in request.names:
        label = model_label(model)
        if owners.get(label, model) != model:
            raise InputError(
                f"model-{label} holds {owners[label]}, and {model} would get the same label. "
                "Rename the compartment, or choose another folder."
            )
        if label not in owners and not request.force and (present := names.maps(label)):
            remedy = "Use --force to replace it" if is_our_map(present[0]) else "Move it away"
            raise InputError(
                f"{present[0]} is there, but no record of how it was made. {remedy}, or choose "
                "another folder."
            )


def _kept(earlier: _Records, origin: Origin, request: StudyRequest) -> list[StudyRecord]:
    """The earlier models that `fit` is shown. It skips or refuses those that are asked for."""
    outdated = [
        model
        for model, record in earlier.items()
        if model not in request.names
        and record["bids"].get("sources", origin["sources"]) != origin["sources"]
    ]
    if outdated:
        listed = ",".join(outdated)
        fault = f"The scan's image or gradient table has changed since the fit of {listed}."
        if not request.force:
            raise InputError(f"{fault} Add {listed} to -m, and use --force to replace the maps.")
        announce(
            warning(f"{fault} Those maps are left out of the report and the group until refitted.")
        )
    return [
        record
        for model, record in earlier.items()
        if model not in outdated
        and (not request.force or model not in request.names or _is_current(record, origin))
    ]


def _fit(
    scan: StudyScan, names: Names, request: StudyRequest, options: dict[str, Any]
) -> list[str]:
    images: Any = [part.image for part in scan.parts]
    dwi = images if len(images) > 1 else images[0]
    # What --force replaces is not in the work folder, so unchanged models can be skipped.
    unforced: dict[str, Any] = options | {"force": False}
    try:
        try:
            return list(fit(dwi, request.model, output=names.work, **unforced))
        except OtherResultsError:
            if not request.force:
                raise
            return list(fit(dwi, request.model, output=names.work, **options))
    except InputError as error:
        # The user knows the derivatives, not the hidden folder that stands in for them.
        hidden = re.escape(f"{names.work}{os.sep}") + r"(\S+) holds"
        text = re.sub(hidden, lambda found: f"{names.folder} holds {found[1]}", str(error))
        raise InputError(text) from None


def _mark_finished(names: Names, models: list[str], origin: Origin, request: StudyRequest) -> bool:
    """Record that these models answer the request. Returns whether any of them is new."""
    records = [record for model, record in read_records(names).items() if model in models]
    is_new = any("together" not in record["bids"] for record in records)
    for record in records:
        place, digests = record["bids"], digests_of(images_of(names, record))
        record["bids"] = {
            "model": place["model"],
            "maps": place["maps"],
            **origin,
            "digests": digests,
            "request": request.model,
            "together": models,
        }
        write_record(names, record)
    return is_new
