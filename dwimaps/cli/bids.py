"""The command for a whole BIDS study."""

import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import dwimaps
from dwimaps.cli.arguments import model_option
from dwimaps.cli.options import keywords, with_options
from dwimaps.options.declared import StudyOptions

_SOME_FAILED = 1
_LEVELS = ("participant", "group")
_SESSION_FLAG = "--session-label"


class StudyCommand(TyperCommand):
    """Reads flags as BIDS apps do: with underscores too, and `--session-label a b` as two."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words: list[str] = []
        for word in args:
            if word.startswith("--"):
                flag, equals, value = word.partition("=")
                word = flag.replace("_", "-") + equals + value
            is_after_label = words[-2:-1] == [_SESSION_FLAG] and not word.startswith("-")
            # Before the level, such a word is one of the three arguments.
            if is_after_label and set(words) & set(_LEVELS):
                words.append(_SESSION_FLAG)
            words.append(word)
        return super().parse_args(ctx, words)


def _argument(name: str, text: str) -> Any:
    return typer.Argument(metavar=name, help=text, show_default=False)


def _option(text: str, metavar: str, *flags: str) -> Any:
    return typer.Option(
        *flags,
        metavar=metavar,
        help=text,
        show_default=False,
        rich_help_panel="Study",
    )


@with_options(StudyOptions)
def bids(
    bids_dir: Annotated[str, _argument("BIDS_DIR", "A raw dataset, or the output of QSIPrep.")],
    output: Annotated[str, _argument("OUT_DIR", "The derivative dataset to write.")],
    level: Annotated[str, _argument("LEVEL", "participant fits; group gathers the results.")],
    # The participants after the first arrive as arguments.
    further_labels: Annotated[
        list[str] | None, typer.Argument(metavar="LABEL", hidden=True)
    ] = None,
    participant_label: Annotated[
        list[str] | None,
        _option(
            "Only these participants, with or without sub-.",
            "LABEL …",
            "--participant-label",
            "--participant_label",
        ),
    ] = None,
    session_label: Annotated[
        list[str] | None,
        _option("Only these sessions, with or without ses-.", "LABEL …", _SESSION_FLAG),
    ] = None,
    bids_filter_file: Annotated[
        str | None,
        _option("Only series with the entities in this JSON file.", "FILE", "--bids-filter-file"),
    ] = None,
    join_runs: Annotated[
        bool, _option("Fit all the series of a session as one scan.", "", "--join-runs")
    ] = False,
    nprocs: Annotated[
        int | None, _option("The same as --jobs.", "N", "--nprocs", "--n-cpus")
    ] = None,
    skip_bids_validator: Annotated[
        bool, _option("Has no effect: no validator is run.", "", "--skip-bids-validator")
    ] = False,
    model: Annotated[
        list[str] | None, model_option("dti, and dki where the shells allow; else adc")
    ] = None,
    **options: Any,
) -> None:
    """Fit every diffusion scan of a BIDS study, with the dataset's masks where it has them.

    Flags may be spelt with underscores too.
    """
    from dwimaps.cli import terminal

    with terminal.running(options["quiet"]):
        if further_labels and not participant_label:
            raise dwimaps.InputError(
                f"'{further_labels[0]}' is one argument too many. Put --participant-label before "
                "labels, and commas between models."
            )
        if nprocs is not None:
            if options["jobs"] not in (None, nprocs):
                raise dwimaps.InputError(
                    "--nprocs and --jobs are one option, but differ. Give one."
                )
            options["jobs"] = nprocs
        outcomes = dwimaps.run_bids(
            bids_dir,
            output,
            level,
            participant_label=[*(participant_label or []), *(further_labels or [])] or None,
            session_label=session_label or None,
            bids_filter_file=bids_filter_file,
            join_runs=join_runs,
            model=model or None,
            **keywords(options),
        )
    _show(outcomes, Path(output), level)
    if any(outcome["status"] == "failed" for outcome in outcomes):
        raise SystemExit(_SOME_FAILED)


def _show(outcomes: Sequence[Mapping[str, Any]], output: Path, level: str) -> None:
    from dwimaps.cli.tables import print_table

    rows = ([x["scan"], x["status"], ", ".join(x["models"])] for x in outcomes)
    print_table(["scan", "status", "models"], rows)
    counts = Counter(outcome["status"] for outcome in outcomes)
    summary = ", ".join(f"{count} {status}" for status, count in counts.items())
    where = f"Open {output / 'index.html'} in a browser" if level == "group" else f"See {output}"
    print(f"\n{summary}. {where}.", flush=True)
    for outcome in outcomes:
        if outcome["status"] == "failed":
            print(f"\nFailed: {outcome['scan']}: {outcome['error']}", file=sys.stderr)
