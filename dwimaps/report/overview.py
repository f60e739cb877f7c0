"""The opening of a folder's report: what was fitted, and its notices."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from dwimaps.core.acquisition import (
    Acquisition,
    encoding_shapes,
    from_record,
    is_linear,
    pulse_timings,
)
from dwimaps.core.b_tensors import name_shape, rounded_shapes
from dwimaps.core.bare_notices import as_notice
from dwimaps.core.maps import STATUS_MEANINGS, Status
from dwimaps.core.notice import note, warning
from dwimaps.report.contents import FolderContents
from dwimaps.report.notices import MergedNotice, merge_notices
from dwimaps.report.privacy import without_private_text
from dwimaps.report.residuals import Residuals, suspect_notices
from dwimaps.report.tiles import UNLIKE_PRIOR
from dwimaps.report.wording import counted, listed, number, share

Record = Mapping[str, Any]

_MOST_LISTED = 10
_MOST_NAMED = 3
# For a status bit: the share of voxels beyond which it is told, and the end of its notice.
_NOTABLE_SHARES = {
    Status.NOT_FITTED: (0.0, note("nothing could be fitted. There is no value there.")),
    Status.NOT_CONVERGED: (
        0.05,
        warning(
            "the fit did not converge. A better one may exist.", "Try more restarts, with --starts."
        ),
    ),
    Status.AT_BOUND: (
        0.25,
        note("a parameter lies at a bound. That is a limit and not a measurement."),
    ),
    UNLIKE_PRIOR: (
        0.25,
        warning(
            "the signal is unlike anything that the prior can produce. The maps are extrapolations "
            "there.",
            "Check the mask and --tissue, or widen --bounds.",
        ),
    ),
}


def records_of(contents: FolderContents) -> list[Record]:
    """Of every model, and of the comparison."""
    records: list[Record] = [output.record for output in contents.models]
    return records + ([contents.comparison] if contents.comparison else [])


def _images(inputs: Record) -> list[str]:
    """The scan's file, or those of its joined series; none for an array."""
    dwi = inputs["dwi"] or []
    return [dwi] if isinstance(dwi, str) else [path for path in dwi if path]


def public_text(text: str, record: Record) -> str:
    """A record's command, notice or option, as a page that is sent on may show it."""
    inputs = record["inputs"]
    options = [value for value in record.get("options", {}).values() if isinstance(value, str)]
    return without_private_text(text, [*_images(inputs), *inputs.get("tables", ()), *options])


def title_of(contents: FolderContents) -> str:
    """The page's heading."""
    if contents.truth is not None:
        return "Maps of the sample scan"
    # This reads paths with either kind of slash.
    paths = {path for record in records_of(contents) for path in _images(record["inputs"])}
    name = PureWindowsPath(paths.pop()).name if len(paths) == 1 else ""
    kind = "Maps" if contents.models else "Models compared"
    return f"{kind} {'of' if contents.models else 'on'} {name}" if name else kind


def lead_of(contents: FolderContents) -> str:
    """What was done, in a sentence or two."""
    sentences = []
    if names := [output.record["model"] for output in contents.models]:
        counts = [len(output.maps.rows["status"]) for output in contents.models]
        what = listed(names) if len(names) <= _MOST_NAMED else counted(len(names), "model")
        where = counted(max(counts), "voxel")
        if min(counts) < max(counts):
            where = f"up to {where}"
        sentences.append(f"{what}, fitted to {where}.")
    if record := contents.comparison:
        table, voxels = record["table"], counted(record["inputs"]["voxels"], "voxel")
        sentences.append(f"{counted(len(table), 'model')} fitted to the mean signal of {voxels}.")
        if len(table) > 1:
            sentences.append(f"The lowest BIC is that of {table[0]['model']}.")
    return " ".join(sentences)


def scans_of(records: Iterable[Record]) -> list[list[Record]]:
    """The records, grouped by the scan that they were fitted to."""
    scans: list[list[Record]] = []
    for record in records:
        same = next((scan for scan in scans if _same_scan(scan[0], record)), None)
        if same is None:
            scans.append(same := [])
        same.append(record)
    return scans


def _same_scan(first: Record, second: Record) -> bool:
    a, b = first["inputs"], second["inputs"]
    return all(a[key] == b[key] for key in ("dwi", "shape", "acquisition"))


def scan_facts(inputs: Record) -> dict[str, str]:
    """A scan in a few lines."""
    acquisition = from_record(inputs["acquisition"])
    unweighted = int(acquisition.baselines.sum())
    names = [without_private_text(path, [path]) for path in _images(inputs)]
    facts = {
        "Scan": ", ".join(names) or "an array in memory",
        "Grid": " × ".join(map(str, inputs["shape"])) or "one voxel",
        "Volumes": f"{len(acquisition):,}, of which {unweighted:,} unweighted",
        "b": describe_b(acquisition),
        "Encoding": describe_shapes(acquisition),
        "Timing": describe_timing(acquisition),
    }
    return {name: text for name, text in facts.items() if text}


def describe_b(acquisition: Acquisition) -> str:
    """The b-values of the weighted shells."""
    shells = [shell for shell in acquisition.shells if not shell.is_baseline]
    values = list(dict.fromkeys(f"{shell.b:.0f}" for shell in shells))
    if len(values) > _MOST_LISTED:
        return f"{values[0]} to {values[-1]} s/mm² in {len(shells)} shells"
    return f"{listed(values)} s/mm²" if values else ""


def describe_shapes(acquisition: Acquisition) -> str:
    """How many weighted volumes have each shape of b-tensor; empty if all are linear."""
    shapes = rounded_shapes(acquisition.b_delta[~acquisition.baselines])
    counts = [f"{np.sum(shapes == x)} {name_shape(x)}" for x in encoding_shapes(acquisition)]
    return "" if is_linear(acquisition) else f"{listed(counts)} volumes"


def describe_timing(acquisition: Acquisition) -> str:
    """δ, Δ and TE, as far as they are known."""
    timings = pulse_timings(acquisition)
    columns = {"δ": timings[:, 0], "Δ": timings[:, 1], "TE": acquisition.echo_time}
    parts = []
    for name, times in columns.items():
        if times is not None and len(times):
            ends = dict.fromkeys(number(end) for end in (np.min(times), np.max(times)))
            parts.append(f"{name} = {' to '.join(ends)} ms")
    return ", ".join(parts)


def notices_of(contents: FolderContents, fits: Sequence[Residuals]) -> list[MergedNotice]:
    """Each notice once. One that concerns everything in the folder lists no models."""
    records = records_of(contents)
    scans = scans_of(records)
    found: list[tuple[str, str]] = []
    if len(scans) > 1:
        mixed = warning(
            f"This folder holds results from {len(scans)} different scans.",
            "Give each scan a folder of its own, so that their maps are not taken for one.",
        )
        found += [(name_of(record), mixed) for record in records]
    for scan in scans:
        names = [name_of(record) for record in scan]
        for text in suspect_notices([fit for fit in fits if fit.model in names]):
            found += [(name, text) for name in names]
    for record in records:
        for stored in map(as_notice, record["notices"]):
            found.append((name_of(record), stored.reworded(public_text(stored, record))))
    notices = merge_notices([*found, *_status_notices(contents)])
    for notice in notices:
        if set(notice.models) == set(map(name_of, records)):
            notice.models.clear()
    return notices


def name_of(record: Record) -> str:
    """What a record is of."""
    return record.get("model", "the comparison")


def _status_notices(contents: FolderContents) -> list[tuple[str, str]]:
    notices: list[tuple[str, str]] = []
    compared = (contents.comparison or {}).get("models", {})
    for bit, meaning in STATUS_MEANINGS.items():
        if bit not in _NOTABLE_SHARES:
            continue
        least, ending = _NOTABLE_SHARES[bit]
        counts = {
            output.record["model"]: (count, len(output.maps.rows["status"]))
            for output in contents.models
            if (count := output.record["status"].get(meaning))
        }
        if notable := {name: x for name, x in counts.items() if x[0] > least * x[1]}:
            count, total = max(notable.values(), key=lambda x: x[0] / x[1])
            amount = f"{counted(count, 'voxel')} ({share(count, total)})"
            opening = "In up to" if len(set(notable.values())) > 1 else "In"
            notices += [(name, ending.reworded(f"{opening} {amount} {ending}")) for name in notable]
        for name, fit in compared.items():
            if fit["status"].get(meaning):
                notices.append((name, ending.reworded(f"On the mean signal {ending}")))
    return notices
