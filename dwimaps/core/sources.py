"""A digest of the source code that a module of this package can depend on."""

import re
import time
from functools import cache
from pathlib import Path

from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.jit import STARTED_NS

_ROOT = Path(__file__).parents[2]

# Parsing the files would take a hundred times as long. A test holds this to Python's parser.
_IMPORT = re.compile(
    r"^ *(?:from (dwimaps[\w.]*) import (\([^)]*\)|.*)|import (dwimaps[\w.]*))", re.MULTILINE
)


def source_digest(module: str) -> str | None:
    """Of the module and of all that it imports from dwimaps, directly or not, wherever they lie.

    None if the files cannot vouch for the code that is running: they are missing, or have been
    replaced since this process loaded dwimaps.
    """
    digests: dict[str, str] = {}
    pending = [module]
    try:
        while pending:
            name = pending.pop()
            if name in digests:
                continue
            if (path := _file_of(name)) is None:
                return None
            changed = path.stat().st_mtime_ns
            if STARTED_NS < changed <= time.time_ns():
                return None
            digests[name], imported = _read(path, changed)
            pending += imported
    except OSError:
        return None
    return fingerprint(sorted(digests.items()))


def imported_modules(source: str) -> set[str]:
    """The modules of dwimaps that this source code imports."""
    names = set()
    for package, members, plain in _IMPORT.findall(source):
        names.add(package or plain)
        names.update(f"{package}.{member}" for member in re.findall(r"\w+", members))
    return {name for name in names if _file_of(name)}


@cache
def _read(path: Path, changed: int) -> tuple[str, set[str]]:
    source = path.read_text(encoding="utf-8")
    return fingerprint(source), imported_modules(source)


@cache
def _file_of(module: str) -> Path | None:
    stem = _ROOT.joinpath(*module.split("."))
    return next((x for x in (stem.with_suffix(".py"), stem / "__init__.py") if x.is_file()), None)
