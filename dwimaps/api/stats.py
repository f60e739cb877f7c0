"""A table of the maps by region, or along tracts."""

import warnings
from pathlib import Path
from typing import Any, Unpack

from numpy.typing import ArrayLike

from dwimaps.core import progress
from dwimaps.core.errors import InputError
from dwimaps.core.notice import note
from dwimaps.core.option import parsed, with_keywords
from dwimaps.io.files import PathLike, as_path, ensure_writable, read_errors, write_bytes
from dwimaps.io.header import ImageLike
from dwimaps.io.tsv import write_tsv
from dwimaps.options.declared import StatsKeywords
from dwimaps.regions.alignment import model_with_fa
from dwimaps.regions.by_region import REGION_COLUMNS
from dwimaps.regions.evidence import RegistrationFiles
from dwimaps.regions.model_maps import StoredModel
from dwimaps.regions.profile_picture import profile_picture
from dwimaps.regions.profiles import PROFILE_COLUMNS
from dwimaps.regions.request import Request, check_combination
from dwimaps.regions.tables import Tables, tabulate
from dwimaps.results.model_files import RECORD, map_files, model_folders, read_record
from dwimaps.results.side_files import is_our_picture, may_write

_HOW_TO_GET_FA = (
    "Add it with `dwimaps fit DWI -m dti -o DIR`, and give that whole folder, not one model's."
)


@with_keywords(StatsKeywords)
def stats(
    folder: PathLike,
    labels: ImageLike | ArrayLike | None = None,
    output: PathLike | None = None,
    **keywords: Unpack[StatsKeywords],
) -> list[dict[str, Any]]:
    """Each scalar map's statistics in each region, or its profile along each of some `tracts`.

    Voxels outside the mask, those that were not fitted, and NaN values are left out. So are those
    in which a map means nothing, such as R where there are few axons. A registration that has
    failed is refused, and a doubtful one gives a UserWarning.

    Args:
        folder: what `fit` wrote, or one model's folder in it.
        labels: an (X, Y, Z) image or array of whole numbers, where 0 is no region. It is on the
            maps' grid, or on that of the `template`.
        output: a TSV file to write the table to. Pictures, and the labels and weights that were
            carried from a template, go beside it under its stem.

    Returns:
        The table's rows, as `pandas.DataFrame` takes them. Each has a model, map and unit. Then
        come a region's label, name, count, mean, sd, median, q1 and q3; or a profile's tract,
        point, count, mean and sd.
    """
    options = parsed(keywords, StatsKeywords) | {"labels": labels}
    check_combination(options)
    if labels is not None and options.get("tracts"):
        raise InputError("--labels and --tracts make different tables. Run stats once for each.")
    request, models = Request.of(options), _stored_models(as_path(folder))
    fa_model = None if request.template is None else model_with_fa(models, _HOW_TO_GET_FA)
    table = None if output is None else as_path(output)
    evidence = None if table is None else _evidence_beside(table)
    if table is not None:
        _refuse_other_file(table)
        ensure_writable(table.parent)
    with progress.task("Tabulating" if fa_model is None else "Registering and tabulating"):
        found = tabulate(models, request, fa_model, evidence)
    if found.faults:
        raise InputError("\n".join(found.faults))
    _tell(found, evidence)
    rows = found.regions or [row for profile in found.profiles for row in profile.rows()]
    if table is not None:
        columns = PROFILE_COLUMNS if found.profiles else REGION_COLUMNS
        write_tsv(table, columns, ([row[column] for column in columns] for row in rows))
        if found.profiles and may_write(picture := _beside(table, "profiles.png"), is_our_picture):
            write_bytes(picture, profile_picture(found.profiles))
    return rows


def _stored_models(path: Path) -> list[StoredModel]:
    with read_errors(path):
        inner = [] if (path / RECORD).exists() else model_folders(path)
    records = {folder: read_record(folder) for folder in inner or [path]}
    return [StoredModel(record, map_files(folder, record)) for folder, record in records.items()]


def _refuse_other_file(path: Path) -> None:
    """An earlier table may be replaced, and an empty file; anything else is the user's."""
    headers = tuple("\t".join(columns).encode() for columns in (REGION_COLUMNS, PROFILE_COLUMNS))
    if path.exists():
        with read_errors(path), path.open("rb") as stream:
            start = stream.read(max(map(len, headers)))
        if start and not start.startswith(headers):
            raise InputError(f"{path} exists and is not a table from `stats`. Choose another name.")


def _beside(table: Path, ending: str) -> Path:
    return table.with_name(f"{table.stem}_{ending}")


def _evidence_beside(table: Path) -> RegistrationFiles:
    endings = ("labels.nii.gz", "weights.nii.gz", "registration.png")
    return RegistrationFiles(*(_beside(table, ending) for ending in endings))


def _tell(found: Tables, evidence: RegistrationFiles | None) -> None:
    progress.announce(*found.notices)
    if found.agreement is not None:
        look = f"{evidence.picture} shows" if evidence else "With -o, a picture shows"
        progress.announce(note(f"The template is registered: {found.agreement}. {look} it."))
    progress.announce(*found.doubts)
    # Rows have no place for a notice, and a bad registration must not go unsaid.
    for doubt in () if progress.is_heard() else found.doubts:
        warnings.warn(str(doubt), stacklevel=3)
