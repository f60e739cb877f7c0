"""Running the studies."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, Unpack

from dwimaps.core import parallel, progress
from dwimaps.core.errors import one_of
from dwimaps.core.notice import note
from dwimaps.core.option import with_keywords
from dwimaps.io.files import PathLike
from dwimaps.options.declared import ValidateOptions, checked
from dwimaps.results.folder import OutputFolder
from dwimaps.validation import crossing, cumulant, disease, exchange, hierarchy, mad, myelin
from dwimaps.validation.folder import Record, finished, new_record, write_study
from dwimaps.validation.page import rebuild_report
from dwimaps.validation.study import Findings, Runner

STUDIES = {
    "cumulant": cumulant.STUDY,
    "hierarchy": hierarchy.STUDY,
    "myelin": myelin.STUDY,
    "exchange": exchange.STUDY,
    "mad": mad.STUDY,
    "crossing": crossing.STUDY,
    "disease": disease.STUDY,
}


@with_keywords(ValidateOptions)
def validate(
    studies: str | Sequence[str] | None = None,
    output: PathLike | None = None,
    *,
    quick: bool = False,
    **keywords: Unpack[ValidateOptions],
) -> list[dict[str, Any]]:
    """Rerun the experiments of five papers and two of our own, and say which claims hold.

    Args:
        studies: some of the papers' "cumulant", "hierarchy", "myelin", "exchange" and "mad", and
            our own "crossing" and "disease"; by default all.
        output: a folder for each study's tables and figures. Finished studies there are skipped,
            unless `force` is given.
        quick: use far fewer walkers and voxels, which can decide a close claim either way, and
            shorten or leave out the trainings.

    Returns:
        One row a claim: "study", "claim", the "paper"'s value, the "measured" one, and "held".
    """
    options = checked(keywords, ValidateOptions)
    names, runner = _names(studies), Runner(bool(quick), options["jobs"])
    scheduler, force = options["scheduler"], options["force"]
    folder = None if output is None else OutputFolder(output)
    with folder.locked(["report"]) if folder else nullcontext(), parallel.cluster(scheduler):
        done = {
            name: folder and finished(folder.path / name, runner.quick, force) for name in names
        }
        records = []
        for name, record in done.items():
            if record:
                progress.announce(
                    note(f"{name} is up to date, so it is skipped. --force reruns it.")
                )
            records.append(record or _run(name, runner, folder))
        if folder:
            rebuild_report(folder.path, STUDIES, options["report"])
    return [
        {"study": name, **claim}
        for name, record in zip(names, records, strict=True)
        for claim in record["claims"]
    ]


def _names(studies: str | Sequence[str] | None) -> list[str]:
    given = studies if isinstance(studies, list | tuple) else [] if studies is None else [studies]
    parts = [part.strip() for text in given for part in str(text).split(",")]
    return list(dict.fromkeys(one_of("study", part, STUDIES) for part in parts)) or list(STUDIES)


def _run(name: str, runner: Runner, folder: OutputFolder | None) -> Record:
    findings = _quietly(name, runner)
    record = new_record(name, STUDIES[name], findings, runner.quick)
    if folder:
        write_study(folder.path / name, record, findings)
    return record


def _quietly(name: str, runner: Runner) -> Findings:
    """The studies overstep the fitter's advice on purpose, so its notices are not passed on."""
    progress.announce(note(f"Running {name}: {STUDIES[name].title}."))
    with progress.task(name), progress.listening(progress.Listener()):
        return STUDIES[name].run(runner)
