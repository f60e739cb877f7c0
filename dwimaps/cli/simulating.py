"""The commands that run the simulator."""

from typing import Annotated, Any

import typer

import dwimaps
from dwimaps.cli.arguments import OutputFolder
from dwimaps.cli.options import keywords, with_options
from dwimaps.options.declared import SimulateOptions


@with_options(SimulateOptions)
def simulate(
    config: Annotated[
        str, typer.Argument(metavar="CONFIG.toml", help="The substrate and the sequence.")
    ],
    output: OutputFolder,
    **options: Any,
) -> None:
    """Simulate diffusion among axons, for signals and their ground truth."""
    from dwimaps.cli import show, terminal

    with terminal.running(options["quiet"]):
        simulation = dwimaps.simulate(config, output, **keywords(options))
    show.simulated(simulation.truth)
    print(f"Written to {output}")
