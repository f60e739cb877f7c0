"""Using numba's private interface for speed, and doing without any part of it that has changed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numba

from dwimaps.core.notice import warning
from dwimaps.core.progress import announce_when_heard

_PUBLIC_OPTIONS = ("nogil", "error_model", "fastmath")

_broken: set[str] = set()


@contextmanager
def attempt(part: str) -> Iterator[None]:
    """A block that uses a part of the interface. If it fails in any way, what follows it runs."""
    try:
        yield
    except Exception as error:
        if not _broken:
            announce_when_heard(
                warning(
                    f"numba {numba.__version__} has changed its internals, so compiling takes "
                    "longer and may be repeated in each run.",
                    "Upgrade dwimaps, or install an earlier numba.",
                    f"The maps are as good. The cause: {type(error).__name__} in the {part}.",
                )
            )
        _broken.add(part)


def works(part: str) -> bool:
    """Whether no attempt at this part has failed."""
    return part not in _broken


def accepted(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `njit`, less any private one that this numba does not know."""
    kept = {name: value for name, value in options.items() if name in _PUBLIC_OPTIONS}
    for name in options.keys() - kept.keys():
        with attempt("options"):
            from numba.core.cpu import CPUTargetOptions

            getattr(CPUTargetOptions, name)
            kept[name] = options[name]
    return kept
