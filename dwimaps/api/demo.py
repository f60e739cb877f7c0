"""The sample scan, fitted and set beside its ground truth."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from dwimaps.core.code_cache import code_folder
from dwimaps.core.grid import to_image, to_rows
from dwimaps.core.maps import MapInfo, Maps
from dwimaps.core.option import with_keywords
from dwimaps.core.parallel import job_count
from dwimaps.io.files import PathLike
from dwimaps.io.nifti import read_on_grid
from dwimaps.io.text import read_json
from dwimaps.options.declared import DemoOptions, FitOptions, Options, checked
from dwimaps.pipeline.derived import rebuild
from dwimaps.pipeline.execute import execute
from dwimaps.pipeline.plan import make_plan
from dwimaps.report.contents import FolderContents
from dwimaps.results.folder import OutputFolder
from dwimaps.results.record import ModelOutput

DEFAULT_FOLDER = "dwimaps-demo"
_FITS: dict[str, FitOptions] = {
    "dti": {"b_max": 1000, "diffusion_time": 20},
    "dki": {"b_max": 3000, "diffusion_time": 20},
    "cumulant": {"b_max": 1000, "diffusion_time": 20},
    "mad": {"diffusion_time": 20},
    "hierarchy": {},
    "exchange": {"fa_min": 0.5},
}
_TRAINED = "axons"
# The maps that are set beside their truth. k is an index, and has none.
SHOWN = {
    "axons": ("f", "f_cells", "R", "WXR"),
    "exchange": ("k",),
    "cumulant": ("D_app", "K_app"),
    "mad": ("fH", "fR"),
}
_OF_ONE_BUNDLE: dict[str, tuple[str, ...]] = {"zeppelin-cylinder": ("f", "R", "d_par")}
_LABELS, _COHERENCE = "labels", "coherence"
_PARALLEL = 0.99
# It takes this process's import path, since `python -c` would look in the current folder first.
_COMPILE = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as demo; demo._compile()"


def sample_folder() -> Path:
    """Where the sample scan is: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    installed = package / "sample_data"
    return installed if installed.is_dir() else package.parent / "sample_data"


@with_keywords(DemoOptions)
def demo(
    output: PathLike = DEFAULT_FOLDER, **keywords: Unpack[DemoOptions]
) -> list[dict[str, Any]]:
    """Fit the simulated sample scan, and write its maps and report to `output`.

    Args:
        output: the folder to write to.

    Returns:
        Rows of model, map, unit, tissue, and the true and fitted medians: first those of
        zeppelin-cylinder in the single bundles, then those that the report shows. "true" is NaN
        for k, which is an index.
    """
    sample, folder, common = sample_folder(), OutputFolder(output), checked(keywords, DemoOptions)
    with _compiling_meanwhile(common["jobs"]):
        contents = _fit(_TRAINED, common, folder)
    models = [found for name in _FITS for found in _fit(name, common, folder).models]
    outputs = {found.record["model"]: found for found in (*models, *contents.models)}
    truth = _read_truth(sample / "truth", outputs)
    tissues = read_json(sample / "truth" / "labels.json")
    shown = _against_truth(SHOWN, outputs, truth, tissues, np.ones(len(truth.rows[_LABELS]), bool))
    for_page = [row | {"true": None} if np.isnan(row["true"]) else row for row in shown]
    contents = replace(contents, models=list(outputs.values()), truth=truth, truth_table=for_page)
    rebuild(folder, contents, common["report"])
    single = truth.rows[_COHERENCE] > _PARALLEL
    return _against_truth(_OF_ONE_BUNDLE, outputs, truth, tissues, single) + shown


def _fit(model: str, common: Options, folder: OutputFolder | None) -> FolderContents:
    sample = sample_folder()
    options: Options = {**common, **_FITS.get(model, {}), "mask": sample / "mask.nii.gz"}
    return execute(make_plan(sample / "dwi.nii.gz", model, options), folder)


@contextmanager
def _compiling_meanwhile(jobs: int | None) -> Iterator[None]:
    """Before the first kernel is cached, let another process fill the cache for the other models.

    A process compiles on one core. Should that one fail, this one compiles what it lacks.
    """
    other = None
    if job_count(jobs) > 1 and not any(code_folder().glob("*")) and sys.executable:
        command = [sys.executable, "-c", _COMPILE, *map(str, sys.path)]
        with suppress(OSError):
            other = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    try:
        yield
        if other is not None:
            other.wait()
    finally:
        if other is not None:  # An error should not wait for it.
            other.kill()
            other.wait()


def _compile() -> None:
    for model in _FITS:
        _fit(model, checked({"jobs": 1}, DemoOptions), None)


def _read_truth(folder: Path, outputs: dict[str, ModelOutput]) -> Maps:
    like = outputs["axons"].maps
    info = {_LABELS: MapInfo("", "The tissue"), _COHERENCE: like.info[_COHERENCE]}
    for model, names in (_OF_ONE_BUNDLE | SHOWN).items():
        known = [name for name in names if (folder / f"{name}.nii.gz").exists()]
        info |= {name: outputs[model].maps.info[name] for name in known}
    files = {name: f"{name}.nii.gz" for name in info} | {"R": "R_effective.nii.gz"}
    images = {name: read_on_grid(folder / file, like.grid, "truth") for name, file in files.items()}
    rows = {name: to_rows(image, like.mask).astype(np.float32) for name, image in images.items()}
    return Maps(like.grid, like.mask, rows, info)


def _against_truth(
    wanted: dict[str, tuple[str, ...]],
    outputs: dict[str, ModelOutput],
    truth: Maps,
    tissues: dict[str, str],
    voxels: np.ndarray,
) -> list[dict[str, Any]]:
    """A row for each map in each tissue, over the `voxels` where it is known and meaningful."""
    table = []
    for model, name in ((model, name) for model, names in wanted.items() for name in names):
        maps = outputs[model].maps
        image = to_image(maps.meaningful(name), maps.mask)
        fitted = to_rows(np.where(maps.mask, image, np.nan), truth.mask)
        true = truth.rows.get(name)
        usable = (
            voxels & np.isfinite(fitted) & np.isfinite(truth.rows["R"] if true is None else true)
        )
        for label, tissue in tissues.items():
            if (inside := usable & (truth.rows[_LABELS] == int(label))).any():
                row = {"model": model, "map": name, "unit": maps.info[name].unit, "tissue": tissue}
                median = np.nan if true is None else float(np.median(true[inside]))
                table.append(row | {"true": median, "fitted": float(np.median(fitted[inside]))})
    return table
