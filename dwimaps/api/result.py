"""What `fit` returns, and how it is saved and loaded."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dwimaps.core.acquisition import Acquisition, as_acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.errors import unknown_name
from dwimaps.core.grid import to_image
from dwimaps.io.files import PathLike, as_path
from dwimaps.pipeline.derived import best_model_map, rebuild
from dwimaps.report.contents import FolderContents
from dwimaps.results.folder import OutputFolder
from dwimaps.results.model_files import MASK, read_maps, read_record
from dwimaps.results.notices import with_plain_notices
from dwimaps.results.record import ModelOutput
from dwimaps.results.side_files import BEST_MODEL
from dwimaps.results.signal import fitted_signal


class Result(Mapping[str, Array]):
    """One model's maps by name, each a new (X, Y, Z, …) array that is 0 outside the mask.

    Maps are float32, but for the boolean "mask" and the integer "status". `metadata` has their
    units. It comes from `dwimaps.fit` or `dwimaps.load_result`.
    """

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, output: ModelOutput) -> None:
        self._output = output

    def __repr__(self) -> str:
        return f"<Result of {self.model}: {', '.join(self)}>"

    def __getitem__(self, name: str) -> Array:
        if name not in self:
            raise KeyError(str(unknown_name(f"map of {self.model}:", name, self)))
        maps = self._output.maps
        return maps.mask.copy() if name == MASK else maps.image(name)

    def __contains__(self, name: object) -> bool:
        return name in self._output.record["maps"]

    def __iter__(self) -> Iterator[str]:
        return iter(self._output.record["maps"])

    def __len__(self) -> int:
        return len(self._output.record["maps"])

    @property
    def model(self) -> str:
        """The model's name."""
        return str(self._output.record["model"])

    @property
    def affine(self) -> Array | None:
        """(4, 4) the scan's, from voxel indices to RAS in mm."""
        return copy.copy(self._output.maps.grid.affine)

    @property
    def notices(self) -> tuple[str, ...]:
        """What to know before trusting the maps."""
        return tuple(map(str, self._output.record["notices"]))

    @property
    def metadata(self) -> dict[str, Any]:
        """A copy of what fit.json holds: the options, the inputs, each map's unit and meaning."""
        return copy.deepcopy(with_plain_notices(self._output.record))

    def predict(self, acquisition: Acquisition | None = None) -> Array:
        """(…, N) the fitted signal, for all the scan's volumes or for another acquisition.

        That may also be a DIPY GradientTable.
        """
        maps = self._output.maps
        acquisition = None if acquisition is None else as_acquisition(acquisition)
        return to_image(fitted_signal(self._output, slice(None), acquisition), maps.mask)

    def save(self, folder: PathLike, *, force: bool = False, report: bool = True) -> None:
        """Write the maps to `folder`/MODEL. Other results there are replaced only with `force`."""
        _save([self._output], folder, force, report)


class Results(Mapping[str, Result]):
    """Several models' results by name."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, outputs: Sequence[ModelOutput]) -> None:
        self._outputs = {output.record["model"]: output for output in outputs}

    def __repr__(self) -> str:
        return f"<Results of {', '.join(self)}>"

    def __getitem__(self, model: str) -> Result:
        if model not in self._outputs:
            raise KeyError(str(unknown_name("fitted model", model, self)))
        return Result(self._outputs[model])

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs)

    def __len__(self) -> int:
        return len(self._outputs)

    @property
    def compared(self) -> tuple[str, ...]:
        """The models whose BICs are comparable, if there are several."""
        return best_model_map(list(self._outputs.values()))[1]

    @property
    def best_model(self) -> Array | None:
        """(X, Y, Z) k where `compared[k - 1]` has the lowest BIC; None if none compare."""
        best = best_model_map(list(self._outputs.values()))[0]
        return None if best is None else best.image(BEST_MODEL)

    def save(self, folder: PathLike, *, force: bool = False, report: bool = True) -> None:
        """As `Result.save`, for every model."""
        _save(list(self._outputs.values()), folder, force, report)


def load_result(folder: PathLike) -> Result:
    """Open one model's folder, such as "maps/dki"."""
    path = as_path(folder)
    record = read_record(path)
    return Result(ModelOutput(read_maps(path, record), record))


def _save(outputs: list[ModelOutput], path: PathLike, force: bool, report: bool) -> None:
    folder = OutputFolder(path)
    with folder.locked(output.record["model"] for output in outputs):
        for output in [x for x in outputs if not folder.holds(x.record, force)]:
            folder.publish(output, None)
    rebuild(folder, FolderContents(outputs), report)
