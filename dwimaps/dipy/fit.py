"""What a DIPY model's `fit` returns."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from dipy.reconst.base import ReconstFit
from numpy.typing import ArrayLike

from dwimaps.core.arrays import Array, as_floats
from dwimaps.core.errors import InputError, unknown_name
from dwimaps.core.grid import to_image, to_rows
from dwimaps.dipy.engine import Evidence
from dwimaps.models.model import S0, Values


class Fit(ReconstFit):
    """A model's maps, in DIPY's units and in the frame of the gradient table.

    Each map is an attribute, such as `fit.f`, and is also `fit["f"]`. It is float64 in the shape of
    the data's voxels, 0 outside the mask, and NaN where the voxel was not fitted. Any other index
    gives the fit of those voxels.

    Attributes:
        mask: the voxels that were selected.
    """

    def __init__(self, model: Any, rows: Values, mask: Array, evidence: Evidence) -> None:
        self.model = model
        self.mask = mask
        self._engine = model._engine
        self._rows = rows
        self._evidence = evidence

    def __repr__(self) -> str:
        return f"<Fit of {self.model.name} in {self.shape} voxels: {', '.join(self._rows)}>"

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._rows]

    def __getattr__(self, name: str) -> Any:
        # Unpickling looks for attributes before there are any rows.
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "odf":
            raise AttributeError(f"{self.model.name} has no odf; dti, dki and tensor have one.")
        if name not in self._rows:
            raise AttributeError(self._no_such_map(name))
        setattr(self, name, image := self._map(name))
        return image

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str):
            return self._part(np.asarray(self._places[index]))
        if index not in self._rows:
            raise KeyError(self._no_such_map(index))
        return self._map(index)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the data's voxels; () for a single one."""
        return self.mask.shape

    @property
    def units(self) -> dict[str, str]:
        """The name of every map, and its unit."""
        return {name: info.unit for name, info in self._engine.info.items()}

    @cached_property
    def notices(self) -> tuple[str, ...]:
        """What to know before trusting the maps."""
        return tuple(map(str, self._engine.notices(self._rows, self._evidence)))

    @property
    def S0_hat(self) -> Array:
        """(…) the fitted S0 in the image's unit, by DIPY's name."""
        return self[S0.name]

    def predict(self, gtab: Any = None, S0: ArrayLike | None = None, *, step: Any = None) -> Array:
        """(…, N) the signal in the unit of S0, and 0 outside the mask.

        Args:
            gtab: by default the model's. A table without δ and Δ takes them from the model.
            S0: one value or one a voxel. As in DIPY it is 1 by default, or the fitted S0 if the
                model was made with `return_S0_hat=True`.
            step: DIPY's limit on memory, which is not needed here.
        """
        if S0 is None:
            S0 = self.S0_hat if self.model.return_S0_hat else 1.0
        signal = self._engine.attenuation(self._rows, self.model._acquisition_of(gtab))
        signal *= self._per_row(S0)[:, None]
        return to_image(signal, self.mask)

    def _per_row(self, scale: ArrayLike) -> Array:
        values = as_floats(scale, S0.name)
        if values.size == self.mask.size and values.squeeze().shape == self.mask.squeeze().shape:
            values = values.reshape(self.shape)
        try:
            return to_rows(np.broadcast_to(values, self.shape), self.mask)
        except ValueError:
            raise InputError(
                f"S0 has the shape {values.shape}, but the fit has {self.shape}. Give one value, "
                "or one a voxel."
            ) from None

    def _map(self, name: str) -> Array:
        rows = self._rows[name]
        if name in self._engine.estimator.undetermined:
            rows = np.full_like(rows, np.nan)
        if rows.dtype.kind == "f":
            rows = rows.astype(np.float64) / self._engine.divisors[name]
        return self._image(rows)

    def _image(self, rows: Array) -> Array:
        """Rows in the voxels' shape. A single voxel's scalar is a number, as in DIPY."""
        if self.mask.ndim == 0 and len(rows):
            return rows[0]
        return to_image(rows, self.mask)[()]

    @cached_property
    def _places(self) -> Array:
        """Each voxel's row, and −1 outside the mask."""
        return to_image(np.arange(len(self._rows[S0.name])), self.mask, outside=-1)

    def _part(self, places: Array) -> Self:
        mask = np.asarray(places >= 0)
        chosen = to_rows(places, mask)
        rows = {name: values[chosen] for name, values in self._rows.items()}
        return type(self)(self.model, rows, mask, self._evidence)

    def _no_such_map(self, name: str) -> str:
        return str(unknown_name(f"map of {self.model.name}:", name, self._rows))
