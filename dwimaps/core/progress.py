"""How the library tells a front end what it is doing. By default nobody listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Listener:
    """Receives notices and progress. Front ends override what they show.

    Attributes:
        command: what the user typed, for the record; None for a call from Python.
    """

    command: str | None = None

    def notice(self, text: str) -> None:
        """Something the user should know now."""

    @contextmanager
    def task(self, description: str, total: int | None) -> Iterator[Callable[[int], None]]:
        """A stretch of work; yields a function to call with each amount done."""
        yield lambda amount: None


# A plain list rather than a context variable, because worker threads report compilation.
_listeners = [Listener()]
_unheard: list[str] = []


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send notices and progress to `listener` within this block."""
    _listeners.append(listener)
    try:
        while _unheard:
            announce(_unheard.pop(0))
        yield
    finally:
        _listeners.remove(listener)


def typed_command() -> str | None:
    """The command line that started this work, if one did."""
    return _listeners[-1].command


def announce(*notices: str) -> None:
    """Pass notices to whoever listens."""
    for text in notices:
        _listeners[-1].notice(text)


def is_heard() -> bool:
    """Whether a front end listens."""
    return len(_listeners) > 1


def announce_when_heard(notice: str) -> None:
    """For a notice that is made only once, perhaps on import, before anyone listens."""
    if is_heard():
        announce(notice)
    else:
        _unheard.append(notice)


@contextmanager
def task(description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Report a stretch of work of `total` units, or of unknown length."""
    with _listeners[-1].task(description, total) as advance:
        yield advance
