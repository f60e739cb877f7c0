"""Finding the files that belong to an image."""

import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from dwimaps.core.errors import InputError
from dwimaps.io.files import read_errors
from dwimaps.io.text import read_json, read_text

DESCRIPTION = "dataset_description.json"

# eddy appends to the name that it was given, which may have had its own ending.
_EDDY = (".eddy_rotated_bvecs", ".nii.eddy_rotated_bvecs", ".nii.gz.eddy_rotated_bvecs")
_SUFFIXES = {
    "bval": (".bval", ".bvals"),
    "bvec": (".bvec", ".bvecs"),
    "bshape": (".bshape", ".bshapes"),
    "scheme": (".scheme",),
    "grad": (".b",),
    "sidecar": (".json",),
    "eddy": _EDDY,
    "eddy_lsr": tuple(f"{suffix}_for_SLR" for suffix in _EDDY),
}
_BARE_NAMES = {
    "bval": ("bvals", "bval"),
    "bvec": ("bvecs", "bvec"),
    "bshape": ("bshapes", "bshape"),
}
_KNOWN_ENDING = re.compile(
    r"(\.(nii|hdr|img)(\.gz)?|(^|\.)(bvals?|bvecs?|bshapes?)"
    r"|\.(mg[hz]|scheme|b|txt|eddy_rotated_bvecs(_for_SLR)?))$",
    re.IGNORECASE,
)


def stem_of(path: Path) -> str:
    """The name without its image or table suffix; empty for a bare `bvals`."""
    return _KNOWN_ENDING.sub("", path.name)


def find_beside(path: Path, kind: str) -> Path | None:
    """The file of a kind in `_SUFFIXES` with the stem of `path`, in any case."""
    stem = stem_of(path)
    if not stem:
        return find_bare(path.parent, kind)
    found = find_named(path.parent, [stem + suffix for suffix in _SUFFIXES[kind]])
    # Where DWI.nii and dwi.nii share a folder, each has its own tables.
    return _only([file for file in found if file.name.startswith(stem)] or found, kind)


def find_bare(folder: Path, kind: str) -> Path | None:
    """The folder's `bvals` or `bvecs`, as HCP and FSL's bedpostx name them."""
    return _only(find_named(folder, list(_BARE_NAMES.get(kind, ()))), kind)


def find_named(folder: Path, names: list[str]) -> list[Path]:
    """The folder's files that have any of these names, in any case."""
    wanted = {_folded(name) for name in names}
    with read_errors(folder):
        try:
            files = [file for file in folder.iterdir() if _folded(file.name) in wanted]
        except PermissionError:  # A folder may let its files be opened but not listed.
            files = [folder / name for name in names if (folder / name).exists()]
        return sorted(file for file in files if not file.is_dir())


def _folded(name: str) -> str:
    # macOS may store an accent as a character of its own.
    return unicodedata.normalize("NFC", name).casefold()


def _only(files: list[Path], kind: str) -> Path | None:
    if len(files) > 1 and len({tuple(read_text(file).split()) for file in files}) > 1:
        choose = "" if kind in ("sidecar", "eddy", "eddy_lsr") else f"choose with --{kind}, or "
        raise InputError(
            f"{' and '.join(map(str, files))} could each belong to this scan, and they differ: "
            f"{choose}remove the wrong one."
        )
    return files[0] if files else None


def dataset_root(path: Path) -> Path | None:
    """The top folder of the BIDS dataset that this file lies in, if it lies in one."""
    # Links stay unresolved: DataLad's point away from the folders that give a file its meaning.
    folders = Path(os.path.normpath(path.absolute())).parents
    return next((f for f in folders if os.path.isfile(f / DESCRIPTION)), None)  # noqa: PTH113


def inherited_files(image: Path, extension: str) -> Iterator[Path]:
    """The files that apply to an image by BIDS's inheritance principle, the most specific first.

    Outside a dataset, only its own folder is searched. The file of its own name is left out.
    """
    stem, root = stem_of(image), dataset_root(image)
    entities, suffix = set(stem.split("_")), stem.split("_")[-1]
    own = Path(os.path.normpath(image.absolute())).with_name(stem + extension)
    for folder in own.parents:
        with read_errors(folder):
            files = sorted(folder.glob(f"*{suffix}{extension}"))
        for file in sorted(files, key=lambda file: -file.stem.count("_")):
            if file != own and set(file.stem.split("_")) <= entities:
                yield file
        if root in (None, folder):
            return


def is_from_qsiprep(path: Path) -> bool:
    """Whether QSIPrep is the last program that the file's dataset names as its maker."""
    root = dataset_root(path)
    if root is None:
        return False
    description = read_json(root / DESCRIPTION)
    makers = description.get("GeneratedBy") or description.get("PipelineDescription")
    latest = makers[0] if makers and isinstance(makers, list) else makers
    name = latest.get("Name") if isinstance(latest, dict) else latest
    return str(name).strip().lower() == "qsiprep"
