"""The commands that fit a scan."""

from pathlib import Path
from typing import Annotated, Any

import dwimaps
from dwimaps.cli.arguments import Dwi, OutputFile, OutputFolder, model_option
from dwimaps.cli.options import keywords, with_options
from dwimaps.options.declared import CompareOptions, DemoOptions, FitOptions, RoiOptions


@with_options(DemoOptions)
def demo(output: OutputFolder = "dwimaps-demo", **options: Any) -> None:
    """Fit the simulated sample scan, and show fitted against true values."""
    from dwimaps.cli import show, terminal

    with terminal.running(options["quiet"], brief=not options["no_report"]):
        rows = dwimaps.demo(output, **keywords(options))
    show.against_truth(rows)
    show.written(Path(output), not options["no_report"])


@with_options(FitOptions)
def fit(
    dwi: Dwi,
    output: OutputFolder,
    model: Annotated[
        list[str] | None, model_option("dti, and dki where the shells allow; else adc")
    ] = None,
    **options: Any,
) -> None:
    """Fit models in every voxel, and write their maps and a report."""
    from dwimaps.cli import show, terminal

    with terminal.running(options["quiet"], brief=not options["no_report"]):
        results = dwimaps.fit(dwi, model or None, output=output, **keywords(options, mask="auto"))
    show.fitted(results)
    if not options["quiet"]:
        show.suggestions(results, Path(output))
    show.written(Path(output), not options["no_report"])


@with_options(RoiOptions)
def roi(dwi: Dwi, output: OutputFile, **options: Any) -> None:
    """Write a mask of the voxels chosen by FA and fibre direction."""
    from dwimaps.cli import terminal

    with terminal.running(options["quiet"]):
        region = dwimaps.roi(dwi, output, **keywords(options, mask="auto"))
    print(f"{region.sum()} voxels written to {output}")


@with_options(CompareOptions)
def compare(
    dwi: Dwi,
    output: OutputFolder,
    model: Annotated[list[str] | None, model_option("hierarchy")] = None,
    **options: Any,
) -> None:
    """Rank models by BIC on the mean signal of a region."""
    from dwimaps.cli import show, terminal

    with terminal.running(options["quiet"]):
        rows = dwimaps.compare(dwi, model, output=output, **keywords(options, mask="auto"))
    show.comparison(rows)
    show.written(Path(output), not options["no_report"])
