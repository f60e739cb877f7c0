"""The commands that describe a scan, a result or the models."""

import json
from typing import Annotated, Any

import typer

import dwimaps
from dwimaps.cli.arguments import model_option
from dwimaps.cli.options import keywords, with_options
from dwimaps.options.declared import CheckOptions, StatsOptions


@with_options(CheckOptions)
def check(
    dwi: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[DWI]", help="A 4-D image, or several to join; none to plan a protocol."
        ),
    ] = None,
    model: Annotated[list[str] | None, model_option("all")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
    **options: Any,
) -> None:
    """Say what a scan or a protocol is, and what it can measure."""
    from dwimaps.cli import findings, terminal

    with terminal.running(options["quiet"]):
        found = dwimaps.check(dwi or None, model, **keywords(options))
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        findings.show(found)


@with_options(StatsOptions)
def stats(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A folder that fit wrote.")],
    output: Annotated[
        str | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write here instead of printing. Pictures and carried labels go beside it.",
        ),
    ] = None,
    **options: Any,
) -> None:
    """Tabulate each map by region or along tracts, as TSV."""
    from dwimaps.cli import terminal
    from dwimaps.io.tsv import format_tsv

    with terminal.running(options["quiet"]):
        rows = dwimaps.stats(folder, output=output, **keywords(options))
    if output is None:
        print(format_tsv(list(rows[0]), (list(row.values()) for row in rows)), end="")
    else:
        print(f"{len(rows)} rows written to {output}")


def models(
    model: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="The model to describe.")
    ] = None,
) -> None:
    """List the models, or give one's parameters, units, bounds, needs and citation."""
    from dwimaps.cli import show, terminal

    with terminal.running():
        described = dwimaps.list_models(model)
    if len(described) > 1:
        show.model_list(described)
    else:
        show.model_details(*next(iter(described.items())))
