"""Parameter maps from a scan."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, Unpack, overload

from dwimaps.api.result import Result, Results
from dwimaps.core.option import with_keywords
from dwimaps.io.files import PathLike
from dwimaps.options.declared import FitOptions, Options, checked
from dwimaps.pipeline.derived import rebuild
from dwimaps.pipeline.execute import execute
from dwimaps.pipeline.noise_scans import without_noise_scans
from dwimaps.pipeline.plan import make_plan
from dwimaps.pipeline.volumes import ScanLike
from dwimaps.results.folder import OutputFolder


@overload
def fit(  # type: ignore[overload-overlap]
    scan: ScanLike,
    model: Literal["hierarchy", "all"] | list[str] | tuple[str, ...] | None = None,
    *,
    output: PathLike | None = None,
    **keywords: Unpack[FitOptions],
) -> Results: ...
@overload
def fit(
    scan: ScanLike,
    model: str,
    *,
    output: PathLike | None = None,
    **keywords: Unpack[FitOptions],
) -> Result: ...
@with_keywords(FitOptions)
def fit(
    scan: ScanLike,
    model: str | Sequence[str] | None = None,
    *,
    output: PathLike | None = None,
    **keywords: Unpack[FitOptions],
) -> Result | Results:
    """Fit one or more models in every selected voxel. Without a mask, that is every voxel.

    Args:
        scan: a Scan; or a path or nibabel image, or a list of those on one grid, which are joined.
        model: a name, a list of names, "hierarchy" or "all". By default dti, and dki too where
            the shells allow, each on the volumes for which it holds; or else adc.
        output: a folder to write to. A run that is interrupted then resumes.

    Returns:
        A Result if one model was named, and otherwise Results.
    """
    return without_noise_scans(partial(_fit, scan, model, output), checked(keywords, FitOptions))


def _fit(
    scan: ScanLike, model: str | Sequence[str] | None, output: PathLike | None, options: Options
) -> Result | Results:
    plan = make_plan(scan, model, options)
    folder = None if output is None else OutputFolder(output)
    contents = execute(plan, folder)
    if folder is not None:
        rebuild(folder, contents, plan.options["report"])
    return Result(contents.models[0]) if plan.single else Results(contents.models)
