"""The program `dwimaps`. Commands import what they need when they run, so that help is quick."""

import copy
from typing import Annotated

import typer

from dwimaps.cli import bids, inspecting, mapping, simulating, studies
from dwimaps.core.version import __version__

app = typer.Typer(
    name="dwimaps",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for command in (
    mapping.demo,
    mapping.fit,
    mapping.roi,
    mapping.compare,
    inspecting.check,
    inspecting.stats,
    inspecting.models,
    simulating.simulate,
    *studies.COMMANDS,
):
    app.command()(command)
app.command(cls=bids.StudyCommand)(bids.bids)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dwimaps {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Maps of tissue microstructure from diffusion MRI. Start with `dwimaps demo`."""


def app_for(arguments: list[str]) -> typer.Typer:
    """`app` with only the command that is asked for, since Typer is slow to build each."""
    commands = app.registered_commands
    named = [x for x in commands if x.callback and x.callback.__name__ in arguments[:1]]
    narrowed = copy.copy(app)
    narrowed.registered_commands = named or commands
    return narrowed
