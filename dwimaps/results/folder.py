"""An output folder, in which each model's results appear whole or not at all.

Work in progress lives in the hidden folder .dwimaps: for each model a lock, its saved chunks, the
new results while they are written, and the old ones for the moment that the two change places.
"""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from dwimaps.core.errors import InputError
from dwimaps.core.notice import note
from dwimaps.core.progress import announce
from dwimaps.io.files import PathLike, as_path, disk_errors, ensure_writable
from dwimaps.results.checkpoint import Checkpoint
from dwimaps.results.locks import exclusive
from dwimaps.results.model_files import (
    DamagedMapError,
    file_names,
    owned_files,
    read_maps,
    read_record,
    write_files,
)
from dwimaps.results.record import FitRecord, ModelOutput
from dwimaps.results.side_files import remove_side_files

SIDE_FILES_LOCK = "report"
_WORK = ".dwimaps"


class OtherResultsError(InputError):
    """The folder holds a model's maps from other inputs or options."""


class OutputFolder:
    """Making one creates the folder, and checks that it can be written."""

    def __init__(self, path: PathLike) -> None:
        self.path = as_path(path)
        ensure_writable(self.path)
        self._work = self.path / _WORK

    @contextmanager
    def locked(self, names: Iterable[str]) -> Iterator[None]:
        """Keep other runs from these models."""
        with ExitStack() as stack:
            for name in sorted(names):
                with disk_errors(self.path):
                    self._work.mkdir(exist_ok=True)
                    waiting = note(f"Another run is writing {name} in {self.path}. Waiting for it.")
                    stack.enter_context(exclusive(self._work / f"{name}.lock", waiting))
                    self._recover(name)
            yield

    def _recover(self, name: str) -> None:
        """Put the old results back if a run died just as it had moved them aside."""
        old = self._work / name / "old"
        if old.is_dir() and not (self.path / name).exists():
            old.rename(self.path / name)

    def work_folder(self, name: str) -> Path:
        """Where unfinished work under this name is kept."""
        return self._work / name

    def checkpoint(self, name: str, fingerprint: str) -> Checkpoint:
        """Where this model saves its chunks."""
        return Checkpoint(self.work_folder(name), fingerprint)

    def holds(self, wanted: FitRecord, force: bool) -> bool:
        """Whether this very result is here. Refuses if writing it would lose another.

        The caller holds the model's lock.
        """
        name, files = wanted["model"], file_names(wanted)
        folder = self.path / name
        if not os.path.lexists(folder):
            return False
        if not folder.is_dir():
            raise InputError(f"{folder} is a file, but the maps of {name} go there. Move it away.")
        owned, present = owned_files(folder), {entry.name for entry in folder.iterdir()}
        if foreign := (present & files) - owned:
            raise InputError(
                f"{folder / min(foreign)} was not written by dwimaps, and would be overwritten. "
                "Move it away, or choose another folder."
            )
        if force or not owned:
            return False
        record = read_record(folder)
        if record["inputs"]["fingerprint"] != wanted["inputs"]["fingerprint"]:
            raise OtherResultsError(
                f"{folder} holds results for other inputs, options or another version. Use --force "
                "to replace them, or choose another folder."
            )
        return files <= owned and _is_whole(folder, record)

    def publish(self, output: ModelOutput, jobs: int | None) -> None:
        """Write a model to a new folder, then put that in place, with the user's own files.

        The caller holds the model's lock.
        """
        name = output.record["model"]
        target, new, old = self.path / name, self._work / name / "new", self._work / name / "old"
        with disk_errors(self.path):
            for leftover in (new, old):
                shutil.rmtree(leftover, ignore_errors=True)
            new.mkdir(parents=True)
            try:
                write_files(new, output.maps, output.record, jobs)
                if target.exists():
                    _carry_over(target, new)
                with self.locked([SIDE_FILES_LOCK]):
                    # Should the run stop here, no old report is left to describe new maps.
                    remove_side_files(self.path)
                    if target.exists():
                        target.rename(old)
                    new.rename(target)
            finally:
                shutil.rmtree(new, ignore_errors=True)
                self._recover(name)
        self.discard_work(name)

    def discard_work(self, name: str) -> None:
        """Remove a finished model's saved chunks."""
        shutil.rmtree(self._work / name, ignore_errors=True)


def _is_whole(folder: Path, record: FitRecord) -> bool:
    try:
        read_maps(folder, record)
    except DamagedMapError:
        announce(
            note(f"{record['model']} is made again, as one of its maps is missing or damaged.")
        )
        return False
    return True


def _carry_over(source: Path, target: Path) -> None:
    own = owned_files(source)
    shutil.copytree(
        source,
        target,
        symlinks=True,
        ignore=lambda folder, names: own if Path(folder) == source else set(),
        copy_function=_link_or_copy,
        dirs_exist_ok=True,
    )


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
