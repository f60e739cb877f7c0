"""The commands that calibrate and validate."""

from pathlib import Path
from typing import Annotated, Any

import typer

import dwimaps
from dwimaps.cli.arguments import Dwi, OutputFile, OutputFolder
from dwimaps.cli.options import keywords, with_options
from dwimaps.core.option import flag
from dwimaps.options.declared import CalibrateOptions, ValidateOptions, VolumeOptions

_ALSO_FOR_FIT = (*VolumeOptions.__annotations__, "fibres")


@with_options(CalibrateOptions)
def calibrate(
    dwi: Dwi,
    output: OutputFile,
    model: Annotated[
        str,
        typer.Option(
            "--model", "-m", metavar="NAME", help="exchange, or any model that has a posterior."
        ),
    ] = "exchange",
    **options: Any,
) -> None:
    """Train a posterior ahead of a fit, or learn WXR for exchange, from simulations."""
    from dwimaps.cli import tables, terminal

    with terminal.running(options["quiet"]):
        summary = dwimaps.calibrate(dwi, output, model=model, **keywords(options))
    packs = f"Trained on {summary['substrates']:,} packs. " * bool(summary["substrates"])
    print(f"{packs}The errors are for an SNR of {summary['snr']:.0f}.")
    for text in summary["notices"]:
        tables.print_paragraph(text)
    same = "".join(f" {flag(k)} {options[k]}" for k in _ALSO_FOR_FIT if options[k] is not None)
    same += " --method posterior" * ("errors" in summary)
    print(f"\nWritten to {output}. Use it with: fit -m {model}{same} --calibration {output}")


@with_options(ValidateOptions)
def validate(
    output: OutputFolder,
    studies: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[STUDY…]",
            help="cumulant, hierarchy, myelin, exchange, mad, crossing or disease. Default: all.",
            show_default=False,
        ),
    ] = None,
    quick: Annotated[
        bool,
        typer.Option("--quick", help="A rough look in a few minutes, with little simulation."),
    ] = False,
    **options: Any,
) -> None:
    """Rerun five papers' experiments and two of our own, and say which claims hold."""
    from dwimaps.cli import show, tables, terminal
    from dwimaps.validation.study import OURS

    with terminal.running(options["quiet"]):
        rows = dwimaps.validate(studies or None, output, quick=quick, **keywords(options))
    for study in dict.fromkeys(row["study"] for row in rows):
        print(f"\n{study}")
        for row in (row for row in rows if row["study"] == study):
            tables.print_paragraph(row["claim"], "  held      " if row["held"] else "  NOT HELD  ")
            if row["paper"] != OURS:
                tables.print_paragraph(row["paper"], "            paper: ")
            tables.print_paragraph(row["measured"], "            ours:  ")
    print(f"\n{sum(row['held'] for row in rows)} of {len(rows)} claims held.")
    show.written(Path(output), not options["no_report"])


COMMANDS = (calibrate, validate)
