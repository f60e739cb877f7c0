"""Progress and notices on standard error, and the way that a command ends."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.text import Text

from dwimaps.core.console import BAD_INPUT
from dwimaps.core.errors import InputError
from dwimaps.core.privacy import public_command
from dwimaps.core.progress import Listener, listening
from dwimaps.report.notices import in_brief, is_actionable

_ABOUT_MODELS = re.compile(r"[a-z][\w-]*(, [\w-]+)*: ")
_MOST_INFORMATIVE = 3
_SECONDS_BETWEEN_LINES = 15.0


class Terminal(Listener):
    """Bars on a terminal; in a log, a line now and then. Each notice is said once.

    With `brief`, notices leave out their reasons, and only a few of the models' notes are
    shown. A report then holds them all.
    """

    def __init__(self, quiet: bool, brief: bool = False) -> None:
        self.command = public_command("dwimaps", sys.argv[1:])
        self.quiet, self._brief = quiet, brief
        self.console = Console(stderr=True, highlight=False, soft_wrap=True)
        self.bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            console=self.console,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
            disable=quiet or not self.console.is_terminal,
        )
        self._informative = 0
        self._said: set[str] = set()

    def notice(self, text: str) -> None:
        if self._brief:
            warns, text = is_actionable(text), in_brief(text)
            if _ABOUT_MODELS.match(text) and not warns:
                self._informative += 1
                text = (
                    text
                    if self._informative <= _MOST_INFORMATIVE
                    else "The report has more notices."
                )
        if not self.quiet and text not in self._said:
            self._said.add(text)
            self.console.print(Text.assemble(("Note: ", "yellow"), text))

    @contextmanager
    def task(self, description: str, total: int | None) -> Iterator[Callable[[int], None]]:
        bar = self.bars.add_task(description, total=total)
        started = last_line = time.monotonic()
        done = 0

        def advance(amount: int) -> None:
            nonlocal done, last_line
            done += amount
            self.bars.advance(bar, amount)
            now = time.monotonic()
            if (
                self.bars.disable
                and not self.quiet
                and total
                and done
                and now - last_line > _SECONDS_BETWEEN_LINES
            ):
                last_line, left = now, (now - started) * (total - done) / done
                self.console.print(Text(f"{description}: {done / total:.0%}, {left:.0f} s left"))

        try:
            yield advance
        finally:
            self.bars.remove_task(bar)


@contextmanager
def running(quiet: bool | None = False, brief: bool = False) -> Iterator[None]:
    """Show a command's progress, and turn bad input into a message and exit status 2."""
    terminal = Terminal(bool(quiet), brief)
    bars = nullcontext() if terminal.bars.disable else terminal.bars
    try:
        with listening(terminal), bars:
            yield
    except InputError as error:
        terminal.console.print(Text.assemble(("Error: ", "bold red"), str(error)))
        raise SystemExit(BAD_INPUT) from None
    except MemoryError:
        terminal.console.print(
            Text("Error: out of memory. Use a tighter mask, or fewer models at once.")
        )
        raise SystemExit(BAD_INPUT) from None
