"""Running a simulation from its configuration."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.core import parallel, progress
from dwimaps.core.errors import InputError
from dwimaps.io.files import PathLike, as_path
from dwimaps.io.text import read_toml
from dwimaps.simulation import Simulation, engine
from dwimaps.simulation.config import read_settings
from dwimaps.simulation_io.folder import Destination
from dwimaps.simulation_io.reading import read_sequence, with_image


def simulate(
    config: PathLike | Mapping[str, Any],
    output: PathLike | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
) -> Simulation:
    """Simulate diffusion among axons and cells, or in an image, for signals and their ground truth.

    The same configuration gives the same bits for any `jobs`.

    Args:
        config: a TOML file, or a mapping with the same keys, where "acquisition" may also be an
            Acquisition, and the substrate's "image" an array. Files that a TOML file names are
            relative to it.
        output: a folder for dwi.nii.gz and its tables, signal.tsv, truth.json and simulation.png.
        jobs: how many cores to use; by default all.
        scheduler: the address of a Dask scheduler to run on.
        force: replace a different simulation in `output`.
    """
    parallel.job_count(jobs)
    plan = _plan(config)
    destination = None if output is None else Destination(as_path(output), plan, force)
    progress.announce(*plan.notices)
    with parallel.cluster(scheduler):
        with progress.task("Building the substrate"):
            experiment = plan.build()
        with progress.task("Walking", plan.settings.walkers) as advance:
            outcomes = parallel.run_on(experiment, engine.batches(experiment), jobs)
            result = engine.gather(experiment, outcomes, plan.notices, advance)
    if destination is not None:
        destination.write(result)
    return result


def _plan(config: PathLike | Mapping[str, Any]) -> engine.Plan:
    if isinstance(config, Mapping):
        return _plan_in(Path(), config)
    path = as_path(config)
    tables = read_toml(path)
    with _naming_file(path):
        return _plan_in(path.parent, tables)


def _plan_in(folder: Path, config: Mapping[str, Any]) -> engine.Plan:
    notices: list[str] = []
    settings = read_settings(with_image(config, folder), notices)
    relaxes = bool(np.isfinite(settings.tissue.column("t2")).any())
    sequence = read_sequence(config["acquisition"], folder, relaxes, notices)
    return engine.Plan(settings, sequence, notices)


@contextmanager
def _naming_file(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
