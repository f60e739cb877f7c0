"""The commands that calibrate and validate."""

from pathlib import Path
from typing import Annotated, Any

import typer

import dwimaps
from dwimaps.cli.arguments import Dwi, OutputFile, OutputFolder
from dwimaps.cli.options import (
    GRADIENTS,
    NOISE,
    RUN,
    VOXELS,
    group_of,
    keywords,
    only,
    with_options,
)

_KNOWN = group_of(
    "Noise", ("snr", float, "SNR", "S0 over sigma. Default: measured in the mask's median voxel.")
) + group_of(
    "Voxels",
    ("fix", list[str], "direction=X,Y,Z", "The fibres' axis, where the scan cannot find it."),
)
_TRAINING = group_of(
    "Training",
    ("radius", str, "LO:HI", "Mean axon radius in µm. Default: 1:6."),
    ("density", str, "LO:HI", "The axons' share of the volume. Default: 0.4:0.8."),
    ("diffusivity", str, "LO:HI", "In µm²/ms. Default: 1.2:3; for fixed tissue try 0.24:0.6."),
    ("permeability", str, "LO:HI", "In µm/ms. Default: 0:0.05."),
    ("dispersion", str, "LO:HI", "The fibres' RMS angle to their axis, in degrees. Default: 0:25."),
    ("substrates", int, "N", "Packs to simulate. Default: 600."),
    ("walkers", int, "N", "Walkers in a pack, at most. Default: 8000."),
    ("seed", int, "N", "Fixes the packs, the noise and the training. Default: 0."),
)


@with_options(
    GRADIENTS,
    only(VOXELS, "mask", "fa_min"),
    only(NOISE, "sigma"),
    _KNOWN,
    _TRAINING,
    only(RUN, "jobs", "scheduler", "force", "quiet"),
)
def calibrate(dwi: Dwi, output: OutputFile, **options: Any) -> None:
    """Learn the water exchange ratio WXR for this protocol and noise, from simulation."""
    from dwimaps.cli import tables, terminal

    with terminal.running(options["quiet"]):
        summary = dwimaps.calibrate(dwi, output, **keywords(options))
    print(f"Trained on {summary['substrates']:,} packs, around an SNR of {summary['snr']:.0f}.")
    for text in summary["notices"]:
        tables.print_paragraph(text)
    print(f"\nWritten to {output}. Use it with: fit -m exchange --calibration {output}")


@with_options(only(RUN, "jobs", "scheduler", "no_report", "force", "quiet"))
def validate(
    output: OutputFolder,
    studies: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[STUDY…]",
            help="cumulant, hierarchy, myelin, exchange or mad. Default: all five.",
            show_default=False,
        ),
    ] = None,
    quick: Annotated[
        bool,
        typer.Option("--quick", help="A rough look in under a minute, with far fewer walkers."),
    ] = False,
    **options: Any,
) -> None:
    """Rerun the experiments of five papers, and say which of their claims hold."""
    from dwimaps.cli import show, tables, terminal

    with terminal.running(options["quiet"]):
        rows = dwimaps.validate(studies or None, output, quick=quick, **keywords(options))
    for study in dict.fromkeys(row["study"] for row in rows):
        print(f"\n{study}")
        for row in (row for row in rows if row["study"] == study):
            tables.print_paragraph(row["claim"], "  held      " if row["held"] else "  NOT HELD  ")
            tables.print_paragraph(row["paper"], "            paper: ")
            tables.print_paragraph(row["measured"], "            ours:  ")
    print(f"\n{sum(row['held'] for row in rows)} of {len(rows)} claims held.")
    show.written(Path(output), not options["no_report"])


COMMANDS = (calibrate, validate)
