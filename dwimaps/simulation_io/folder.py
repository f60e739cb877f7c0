"""A simulation's output folder: checked before the walk, and filled only when all is ready."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.core.acquisition import to_record
from dwimaps.core.errors import InputError
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.scan import Scan
from dwimaps.io.discovery import stem_of
from dwimaps.io.files import disk_errors, ensure_writable, write_json
from dwimaps.io.nifti import write_image
from dwimaps.io.table_writer import write_tables
from dwimaps.io.text import read_json
from dwimaps.io.tsv import write_tsv
from dwimaps.results.locks import system_lock
from dwimaps.simulation import Simulation
from dwimaps.simulation.config import FORMAT
from dwimaps.simulation.engine import Plan

_TRUTH, _IMAGE, _SIGNAL, _PICTURE = "truth.json", "dwi.nii.gz", "signal.tsv", "simulation.png"
_SHAPES = "dwi.bshape"  # Linear encoding has none.
# In the order in which they appear: the truth claims the others, and the image completes a scan.
_FILES = (_TRUTH, _SIGNAL, _PICTURE, "dwi.bval", "dwi.bvec", _SHAPES, "dwi.json", _IMAGE)
_SMALL_FILES = 500_000  # bytes
_PART, _LOCK = ".part-", "writing.lock"
_PART_FOLDER = re.compile(r"\.part-[a-z0-9_]{8}")  # As `tempfile` names it.


class Destination:
    """A folder that can take the planned simulation; making one raises InputError otherwise."""

    def __init__(self, folder: Path, plan: Plan, force: bool) -> None:
        acquisition = plan.sequence.acquisition
        Scan(np.ones(len(acquisition)), acquisition)  # Refuses pulses too short for a scan.
        self._folder, self._force, self._fingerprint = folder, force, _fingerprint(plan)
        with disk_errors(folder):
            self._check_free()
        ensure_writable(folder, _SMALL_FILES + (4 * plan.settings.repeats + 200) * len(acquisition))
        _remove_abandoned_parts(folder)

    def write(self, result: Simulation) -> None:
        """Write everything aside first, so that a failure leaves the folder as it was."""
        with (
            disk_errors(self._folder),
            tempfile.TemporaryDirectory(prefix=_PART, dir=self._folder) as aside,
            _in_use(Path(aside)),
        ):
            _write_files(Path(aside), result, self._fingerprint)
            self._check_free()  # Another run may have finished meanwhile.
            for name in reversed(_FILES):
                (self._folder / name).unlink(missing_ok=True)
            for name in _FILES:
                if name != _SHAPES or Path(aside, name).exists():
                    Path(aside, name).replace(self._folder / name)

    def _check_free(self) -> None:
        earlier = _earlier_truth(self._folder / _TRUTH)
        ours = () if earlier is None else _FILES
        if foreign := [name for name in _clashing_names(self._folder) if name not in ours]:
            raise InputError(
                f"{self._folder} holds {', '.join(foreign)}, which no simulation wrote, and which "
                "would be overwritten or mixed up with the new scan. Choose another folder."
            )
        if earlier is None:
            return
        if earlier["format"] > FORMAT:
            raise InputError(
                f"{self._folder} holds a simulation of format {earlier['format']}, but this "
                f"dwimaps knows format {FORMAT}. Choose another folder, or upgrade dwimaps."
            )
        if earlier["fingerprint"] != self._fingerprint and not self._force:
            raise InputError(
                f"{self._folder} holds a simulation with another configuration. Choose another "
                "folder, or replace it with --force."
            )


@contextmanager
def _in_use(part: Path) -> Iterator[None]:
    """Hold a part folder's lock, which the system frees however a run ends.

    Raises BlockingIOError if a live run holds it. A file system without locks can show none.
    """
    with ExitStack() as stack:
        try:
            stack.enter_context(system_lock(part / _LOCK, wait=False))
        except BlockingIOError:
            raise
        except OSError:
            pass
        yield


def _remove_abandoned_parts(folder: Path) -> None:
    """Remove what killed runs had set aside, unless anything else has been put among it."""
    for part in folder.glob(f"{_PART}*"):
        with suppress(OSError):  # It is in use, another's, or gone already.
            if _PART_FOLDER.fullmatch(part.name) and _holds_only_our_files(part):
                with _in_use(part):
                    pass
                shutil.rmtree(part)


def _holds_only_our_files(part: Path) -> bool:
    return not part.is_symlink() and all(
        path.is_file() and (path.name in (*_FILES, _LOCK) or path.name.startswith(_PART))
        for path in part.iterdir()
    )


def _clashing_names(folder: Path) -> list[str]:
    """The files that have our names, or that share the stem by which a scan finds its tables."""
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    return [
        path.name
        for path in paths
        if path.name.lower() in _FILES or (path.suffix and stem_of(path).lower() == "dwi")
    ]


def _earlier_truth(path: Path) -> dict[str, Any] | None:
    try:
        record = read_json(path)
    except InputError:
        return None
    ours = isinstance(record.get("format"), int) and {"fingerprint", "substrate"} <= record.keys()
    return record if ours else None


def _fingerprint(plan: Plan) -> str:
    sequence = plan.sequence
    arrays = (sequence.edges, sequence.profiles, sequence.wave_vectors)
    parts = [plan.settings, to_record(sequence.acquisition), *(x.astype("<f4") for x in arrays)]
    return fingerprint(*parts, *plan.settings.tissue.further)


def _write_files(folder: Path, result: Simulation, identity: str) -> None:
    from dwimaps.report.simulation import draw_simulation

    scan = result.scan
    write_image(folder / _IMAGE, scan.data, scan._source.grid)
    write_tables(folder / "dwi", scan.acquisition, scan.affine)
    columns = {
        "b": scan.acquisition.bvals,
        "signal": result.signal,
        "standard_error": result.standard_error,
        **result.compartments,
    }
    write_tsv(folder / _SIGNAL, list(columns), np.column_stack(list(columns.values())).tolist())
    write_json(folder / _TRUTH, result.truth | {"fingerprint": identity})
    draw_simulation(result).savefig(folder / _PICTURE, dpi=130)
