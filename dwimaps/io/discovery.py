"""Finding the files that belong to an image."""

import re
import unicodedata
from pathlib import Path

from dwimaps.core.errors import InputError
from dwimaps.io.files import read_errors
from dwimaps.io.text import read_text

_SUFFIXES = {
    "bval": (".bval", ".bvals"),
    "bvec": (".bvec", ".bvecs"),
    "scheme": (".scheme",),
    "grad": (".b",),
    "sidecar": (".json",),
}
_BARE_NAMES = {"bval": ("bvals", "bval"), "bvec": ("bvecs", "bvec")}
_KNOWN_ENDING = re.compile(
    r"(\.(nii|hdr|img)(\.gz)?|(^|\.)(bvals?|bvecs?)|\.(scheme|b|txt))$", re.IGNORECASE
)


def stem_of(path: Path) -> str:
    """The name without its image or table suffix; empty for a bare `bvals`."""
    return _KNOWN_ENDING.sub("", path.name)


def find_beside(path: Path, kind: str) -> Path | None:
    """The bval, bvec, scheme, grad or sidecar file that shares the stem of `path`, in any case."""
    stem = stem_of(path)
    if not stem:
        return find_bare(path.parent, kind)
    found = _find(path.parent, [stem + suffix for suffix in _SUFFIXES[kind]])
    # Where DWI.nii and dwi.nii share a folder, each has its own tables.
    return _only([file for file in found if file.name.startswith(stem)] or found, kind)


def find_bare(folder: Path, kind: str) -> Path | None:
    """The folder's `bvals` or `bvecs`, as HCP and FSL's bedpostx name them."""
    return _only(_find(folder, list(_BARE_NAMES.get(kind, ()))), kind)


def _find(folder: Path, names: list[str]) -> list[Path]:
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
        choose = "" if kind == "sidecar" else f"choose with --{kind}, or "
        raise InputError(
            f"{' and '.join(map(str, files))} could each belong to this scan, and they differ: "
            f"{choose}remove the wrong one."
        )
    return files[0] if files else None
