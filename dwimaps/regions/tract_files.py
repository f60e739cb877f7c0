"""The files that --tracts names, and what each tract is called in a table."""

import glob
import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from dwimaps.core.errors import InputError
from dwimaps.io.files import PathLike, as_path, read_errors
from dwimaps.io.tracts import tract_stem


def matching(path: Path) -> list[Path]:
    """The files of a path in which * stands for any part of a name. Nothing else is special."""
    if "*" not in str(path) or os.path.lexists(path):
        return [path]
    pattern = "*".join(map(glob.escape, str(path).split("*")))
    return sorted(map(Path, glob.glob(pattern)))  # noqa: PTH207 - Path.glob needs a folder.


def find_tracts(given: Iterable[PathLike]) -> dict[str, Path]:
    """By name: a file's stem, or where several share one, as much of its path as tells it."""
    paths: list[Path] = []
    for pattern in map(as_path, given):
        if not (found := matching(pattern)):
            raise InputError(f"No file matches {pattern}. Check the path of --tracts.")
        for path in found:
            with read_errors(path):
                path.open("rb").close()
        paths += [path.absolute() for path in found]
    paths = list(dict.fromkeys(paths))
    choices = {path: _names_for(path) for path in paths}
    claims = Counter(name for names in choices.values() for name in set(names))
    return {
        next((name for name in names if claims[name] == 1), str(path)): path
        for path, names in choices.items()
    }


def _names_for(path: Path) -> list[str]:
    """From the shortest to the longest."""
    tails = ["/".join(path.parts[-count:]) for count in range(1, len(path.parts))]
    return [name for tail in tails for name in (tract_stem(tail), tail)]
