"""A scan from its files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dwimaps.core.acquisition import with_baselines_up_to, with_notices
from dwimaps.core.arrays import as_number
from dwimaps.core.errors import InputError
from dwimaps.core.scan import Scan, Source, VolumeCountError, check_volume_count
from dwimaps.io.agreement import SeriesFacts, agreement_notices
from dwimaps.io.bright_baselines import find_bright_baselines
from dwimaps.io.files import PathLike
from dwimaps.io.header import ImageLike, open_image
from dwimaps.io.joining import join
from dwimaps.io.source import open_source
from dwimaps.io.table_choice import NoTableError
from dwimaps.io.tables import read_acquisition, read_as_baselines
from dwimaps.io.untabled import confirm_baselines

Tables = PathLike | Sequence[PathLike | None] | None
Sidecar = PathLike | Mapping[str, Any] | None


def load(
    dwi: ImageLike | Sequence[ImageLike],
    *,
    bval: Tables = None,
    bvec: Tables = None,
    scheme: Tables = None,
    grad: Tables = None,
    sidecar: Sidecar | Sequence[Sidecar] = None,
    bvec_frame: str | Sequence[str | None] | None = None,
    bvec_length: str | Sequence[str | None] | None = None,
    small_delta: ArrayLike | None = None,
    big_delta: ArrayLike | None = None,
    baseline_b: float | None = None,
    bshape: Tables | ArrayLike = None,
) -> Scan:
    """Open a 4-D image with its gradient table, or join several. Samples are read when needed.

    With several images, each keyword takes one value for them all, or a list with one for each.

    Args:
        dwi: a NIfTI or MGH file or a nibabel image, or a list of those on one grid. Tables that
            are not given are looked for beside each file.
        bval: FSL's b-values, in s/mm².
        bvec: FSL's vectors.
        scheme: a Camino scheme, instead of bval and bvec.
        grad: an MRtrix table, instead of bval and bvec.
        sidecar: a JSON file with times in seconds, or its fields.
        bvec_frame: "fsl", "voxel" or "world". By default "world" for `grad`, "voxel" in a dataset
            from QSIPrep, and otherwise "fsl".
        bvec_length: "normalize" or "scale-b", for vectors that are far from unit length.
        small_delta: δ in ms, one value or one a volume. It overrides the files.
        big_delta: Δ in ms, likewise.
        baseline_b: every volume up to this b, in s/mm², is a baseline too. One value serves all.
        bshape: the b-tensors' shapes, as a file, one value or one a volume: 1 linear, 0 spherical,
            −0.5 planar, or between. By default NAME.bshape, and without that linear.

    Returns:
        The scan, with its gradient directions in world coordinates (RAS).
    """
    images: list[Any] = list(dwi) if isinstance(dwi, list | tuple) else [dwi]
    if not images:
        raise InputError("The list of images is empty. Give at least one.")
    several = len(images) > 1
    sources = [open_source(open_image(image), may_be_3d=several) for image in images]
    tables = {"bval": bval, "bvec": bvec, "scheme": scheme, "grad": grad, "sidecar": sidecar}
    tables |= {"bvec_frame": bvec_frame, "bvec_length": bvec_length}
    options = {name: _for_each(given, name, len(sources)) for name, given in tables.items()}
    columns = {"small_delta": small_delta, "big_delta": big_delta, "bshape": bshape}
    options |= {name: _column_for_each(given, name, sources) for name, given in columns.items()}
    if baseline_b is not None:
        baseline_b = as_number(baseline_b, "--baseline-b", 0)
    options["baseline_b"] = [baseline_b] * len(sources)
    each = [{name: values[k] for name, values in options.items()} for k in range(len(sources))]
    parts = _read_series(sources, each) if several else [_read_tables(sources[0], each[0], False)]
    acquisitions = [part.acquisition for part in parts]
    source, acquisition = join(sources, acquisitions) if several else (sources[0], acquisitions[0])
    acquisition = acquisition._replace(notices=(*acquisition.notices, *agreement_notices(parts)))
    return Scan(source, with_baselines_up_to(acquisition, baseline_b))


def _read_series(sources: list[Source], options: list[dict[str, Any]]) -> list[SeriesFacts]:
    """Of several series. One that has no table of its own may hold baselines."""
    found: dict[int, SeriesFacts] = {}
    lacking: dict[int, InputError] = {}
    for k, source in enumerate(sources):
        try:
            found[k] = _read_tables(source, options[k], may_be_baselines=True)
        except (NoTableError, VolumeCountError) as error:
            lacking[k] = error
    weighted = next((x for x in found.values() if not x.acquisition.baselines.all()), None)
    taken = {part.source.tables[0] for part in found.values()}
    for k, refusal in lacking.items():
        source = sources[k]
        # A table that was given for all, or a folder's bare bvals, may be only another's.
        if weighted is None or (source.tables and source.tables[0] not in taken):
            raise refusal
        acquisition, source.tables, sidecar = read_as_baselines(
            source.path, source.volume_count, options[k]["sidecar"]
        )
        part = SeriesFacts(source, acquisition, sidecar)
        notice = confirm_baselines(part, weighted)
        found[k] = part._replace(acquisition=with_notices(acquisition, [notice]))
    return [found[k] for k in range(len(sources))]


def _read_tables(source: Source, options: dict[str, Any], may_be_baselines: bool) -> SeriesFacts:
    acquisition, source.tables, sidecar = read_acquisition(
        source.path,
        source.grid.affine,
        may_be_baselines=may_be_baselines,
        volume_count=source.volume_count,
        **options,
    )
    check_volume_count(source, acquisition)
    return SeriesFacts(source, find_bright_baselines(source, acquisition), sidecar)


def _for_each(given: Any, name: str, count: int) -> list[Any]:
    """An option's value for each of `count` images."""
    values = list(given) if isinstance(given, list | tuple) else [given]
    if name in ("bval", "bvec") and values and not isinstance(values[0], str | os.PathLike | None):
        raise InputError(
            f"{name} names a file. For numbers in memory, use "
            "dwimaps.Scan(array, dwimaps.Acquisition(bvals, bvecs), affine)."
        )
    if len(values) not in (1, count):
        raise InputError(
            f"--{name.replace('_', '-')} has {len(values)} values for {count} "
            f"image{'' if count == 1 else 's'}. Give one for each, in the same order."
        )
    return values if len(values) == count else values * count


def _column_for_each(given: Any, name: str, sources: list[Source]) -> list[Any]:
    """Likewise for a time or a shape, which may also have a value for each volume of them all."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, list | tuple) and any(isinstance(x, str | os.PathLike) for x in given):
        return _for_each(given, name, len(sources))
    if len(sources) == 1:
        return [given]
    ends = np.cumsum([source.volume_count for source in sources])
    if isinstance(given, list | tuple) and len(given) == ends[-1] > len(sources):
        return [given[end - s.volume_count : end] for s, end in zip(sources, ends, strict=True)]
    return _for_each(given, name, len(sources))
