"""The public function for a BIDS study."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Unpack

from dwimaps.bids.description import describe_dataset, is_ours
from dwimaps.bids.group import as_fitted, gather
from dwimaps.bids.layout import find_series
from dwimaps.bids.names import Names
from dwimaps.bids.outcome import Outcome, explain, outcome, within_datasets
from dwimaps.bids.participant import fit_scan
from dwimaps.bids.placeholders import PathPattern
from dwimaps.bids.request import StudyRequest, check_request
from dwimaps.bids.scans import StudyScan, choose_scans, names_of
from dwimaps.bids.study_tables import our_tables
from dwimaps.bids.subset import choose_sessions, choose_subjects, read_filters
from dwimaps.bids.table_request import TABLE_OPTIONS, check_table_request
from dwimaps.core import progress
from dwimaps.core.errors import InputError, one_of
from dwimaps.core.notice import note, warning
from dwimaps.core.option import flag, parsed, with_keywords
from dwimaps.core.parallel import cluster
from dwimaps.io.files import PathLike, as_path, ensure_writable, write_text
from dwimaps.options.declared import LabelOptions, RegionTableOptions, StudyOptions, given


@with_keywords(StudyOptions)
def run_bids(
    bids_dir: PathLike,
    output: PathLike,
    level: str = "participant",
    *,
    participant_label: str | Sequence[str] | None = None,
    session_label: str | Sequence[str] | None = None,
    bids_filter_file: PathLike | Mapping[str, Any] | None = None,
    join_runs: bool = False,
    model: str | Sequence[str] | None = None,
    **keywords: Unpack[StudyOptions],
) -> list[Outcome]:
    """Fit the diffusion scans of a BIDS study, or gather their results.

    The mask is by default the dataset's, or else "auto". In the paths of `grad_dev`, `sigma`,
    `noise_floor`, `mask`, `labels`, `weights` and `tracts`, {subject} and {session} stand for each
    scan's labels. Such a file is in the scan's own space, with or without a `template`.

    Args:
        bids_dir: a raw dataset, or the output of QSIPrep.
        output: the derivative dataset to write.
        level: "participant" fits. "group" writes group.tsv and index.html from what was fitted;
            with labels or tracts, also regions.tsv or profiles.tsv.
        participant_label: one or several, with or without "sub-". By default everybody.
        session_label: likewise, with or without "ses-".
        bids_filter_file: a JSON file of the entities that series must have, or its contents, such
            as {"dwi": {"acquisition": "b1000"}}.
        join_runs: fit all the series of a session as one scan. Those that a MultipartID ties
            together are always joined.
        model: a name, a list of names, "hierarchy" or "all". For "group", which to gather.

    Returns:
        For each scan its "participant_id", "scan", "status", "models" and "error". The status is
        "fitted", "skipped" or "failed"; for "group" it is "gathered", "missing" or "failed". A scan
        that fails does not stop the others, and raises nothing. "group" adds why the scan
        "stands_out", as a list of sentences. Where its results can be read, it also adds its "snr",
        the shares of its samples that were "rejected" and of its voxels that are "incomplete", and
        its registration's "overlap".
    """
    one_of("level", level, ["participant", "group"])
    options = parsed(keywords, StudyOptions)
    request = check_request(model, {k: x for k, x in keywords.items() if k not in TABLE_OPTIONS})
    tables = check_table_request(options) if level == "group" else None
    if join_runs not in (True, False):
        raise InputError(f"--join-runs is on or off: give True or False, not {join_runs!r:.60}.")
    root, target = as_path(bids_dir).absolute(), as_path(output)
    subjects = choose_subjects(root, participant_label)
    sessions, filters = choose_sessions(root, session_label), read_filters(bids_filter_file)
    if target.resolve() == root.resolve():
        raise InputError(
            f"The output would go into the dataset itself. Choose a folder of its own, such as "
            f"{root / 'derivatives' / 'dwimaps'}."
        )
    if not is_ours(target) and level == "group":
        raise InputError(f"{target} holds no results yet. Run the participant level first.")
    with progress.task("Finding the scans"):
        series = find_series(root, subjects, sessions)
        scans = choose_scans(series, filters, join_runs)
    lacking = sorted(set(subjects) - {scan.subject for scan in scans})
    such = " of these sessions and filters" if sessions or filters else ""
    absent = f"There is no dwi/*_dwi.nii[.gz]{such} for {', '.join(lacking)} in {root}."
    if not scans:
        raise InputError(f"{absent} Check the dataset.")
    if lacking:
        progress.announce(note(absent))
    if level == "group":
        _check_patterns(tables.patterns if tables else [], scans)
        # A worker of a cluster may run in another folder.
        fitted = names_of(as_fitted(scans, series, filters, target), target.absolute())
        models = None if model is None else request.names
        with cluster(request.scheduler):
            return gather(target, fitted, models, tables, options.get("jobs"))
    _check_patterns(request.patterns, scans)
    _announce_unused(options)
    with cluster(request.scheduler):
        describe_dataset(target, root)
        outcomes = _fit_all(names_of(scans, target), request)
    if any(x["status"] == "fitted" for x in outcomes):
        for name in our_tables(target):
            progress.announce(warning(f"{name} is now out of date.", "Run the group level again."))
    # Somebody who was asked for by name must not go missing quietly.
    asked = [] if participant_label is None else lacking
    return outcomes + [
        outcome(x, x, "failed", error=f"It has no diffusion scan{such}.") for x in asked
    ]


def _check_patterns(patterns: list[PathPattern], scans: list[StudyScan]) -> None:
    for pattern in patterns:
        pattern.check_study(scans)


def _announce_unused(options: Mapping[str, Any]) -> None:
    if flags := [flag(name) for name in given(options, LabelOptions, RegionTableOptions)]:
        progress.announce(note(f"Only the group level uses {', '.join(flags)}."))


def _fit_all(scans: dict[StudyScan, Names], request: StudyRequest) -> list[Outcome]:
    claims: dict[str, list[str]] = {}
    for scan, names in scans.items():
        claims.setdefault(names.scan.casefold(), []).append(" + ".join(scan.images))
    outcomes = []
    with progress.task("Scans", len(scans)) as advance:
        for place, (scan, names) in enumerate(scans.items(), 1):
            progress.announce(note(f"Scan {place} of {len(scans)}: {names.scan}"))
            outcomes.append(_attempt(scan, names, request, claims[names.scan.casefold()]))
            advance(1)
    return outcomes


def _attempt(scan: StudyScan, names: Names, request: StudyRequest, claims: list[str]) -> Outcome:
    try:
        if len(claims) > 1:
            raise InputError(
                f"{' and '.join(claims)} would get the same names, at least on a disk "
                "that ignores case. Rename or remove one."
            )
        status, models = fit_scan(scan, names, request)
        names.failure.unlink(missing_ok=True)
    except Exception as error:  # Whatever is wrong with one scan, the study goes on.
        progress.announce(warning(f"{names.scan} failed. The cause is given at the end."))
        with suppress(InputError):
            ensure_writable(names.failure.parent)
            write_text(names.failure, within_datasets(explain(error), scan.root, names.root))
        return outcome(scan.subject, names.scan, "failed", error=explain(error))
    return outcome(scan.subject, names.scan, status, models)
