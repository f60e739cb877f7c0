"""What every model declares. It holds physics only; estimators fit it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition, as_felt, encoding_shapes
from dwimaps.core.arrays import Array
from dwimaps.core.b_tensors import LINEAR
from dwimaps.core.maps import MapInfo
from dwimaps.core.parameter import IMAGE_UNIT, Parameter
from dwimaps.models.map_notice import fast_exchange
from dwimaps.models.requirements import Requirements
from dwimaps.models.settings import Settings
from dwimaps.models.tissue import Tissue

Values = dict[str, Array]
# A model with no formula to predict from keeps this map, of each shell's mean S/S0.
SHELL_MEANS = "shell_means"
# The b-tensors that a model describes. Restriction and exchange depend on the whole waveform, and
# a kurtosis or a decay differs from shape to shape. Gaussian compartments take any mix.
LINEAR_ONLY, ONE_SHAPE, ANY_SHAPES = "linear", "one", "any"

S0 = Parameter("S0", (0.0, np.inf), 1.0, IMAGE_UNIT, "Signal without diffusion weighting")


class Model(ABC):
    """A signal model: its description, what it requires of a scan, and its signal.

    Attributes:
        parameters: what `--fix` and `--bounds` can name.
        options: the fields of `Settings` that its signal depends on, such as "along".
        shares, remainder: the parameters that sum to at most 1, and the map of what they leave.
        ordered: (smaller, larger) pairs of parameters; `ordered_in_prior` only in the posterior.
        default_fibres, default_method: what `--fibres` and `--method` are unless they are given.
        has_any_fibres: whether it describes any arrangement of fibres, by the shells' means.
        b_limit: in s/mm², above which its equation does not hold.
        time_limit: in ms, the Δ above which it does not, since water leaves its cell bodies.
        exchange_time: the map of a time that must be well above δ, as pulses count as instants.
        takes_shapes: `LINEAR_ONLY`, `ONE_SHAPE` or `ANY_SHAPES`.
        corrects_any_shape: whether `--grad-dev` is right for other shapes than linear too.
        diagnostics: the scalar maps that describe the fit, and so have no standard deviation.
        measures_axon_radius: whether its parameter R is one, which few scans resolve.
        ill_conditioned: other parameters that are often so uncertain that a fit should warn.
    """

    name: str
    summary: str
    equation: str
    citation: str
    requirements: Requirements = Requirements()
    parameters: tuple[Parameter, ...] = ()
    options: frozenset[str] = frozenset()
    shares: tuple[str, ...] = ()
    remainder = ""
    ordered: tuple[tuple[str, str], ...] = ()
    ordered_in_prior: tuple[tuple[str, str], ...] = ()
    default_fibres = "one"
    default_method: str | None = None
    has_any_fibres = False
    b_limit: float = np.inf
    time_limit: float = np.inf
    exchange_time: str | None = None
    takes_shapes = LINEAR_ONLY
    corrects_any_shape = False
    diagnostics: tuple[str, ...] = ()
    measures_axon_radius = False
    ill_conditioned: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<model {self.name}>"

    @property
    @abstractmethod
    def maps(self) -> dict[str, MapInfo]:
        """Its own maps, besides those that every model has."""

    @abstractmethod
    def predict(self, acquisition: Acquisition, maps: Mapping[str, Array]) -> Array:
        """(voxels, N) the signal, from S0 and the maps in `predictors`, one row a voxel."""

    def predict_felt(
        self, acquisition: Acquisition, maps: Mapping[str, Array], gradient_maps: Array
    ) -> Array:
        """`predict`, where (voxels, 3, 3) matrices I + L turn the table's gradients into true ones.

        This takes each voxel's own table in turn. Models override it to be fast.
        """
        rows = [
            self.predict(as_felt(acquisition, matrix), {k: x[[voxel]] for k, x in maps.items()})
            for voxel, matrix in enumerate(gradient_maps)
        ]
        return np.vstack(rows)

    @property
    @abstractmethod
    def predictors(self) -> dict[str, Any]:
        """The maps that determine the signal, each with its default, or None where it has none."""

    @abstractmethod
    def typical(self, frames: Array) -> Values:
        """The `predictors` of typical tissue, with fibres along each of (voxels, 3, 3) frames."""

    @property
    def has_axis(self) -> bool:
        """Whether its signal is a formula in the angle to one bundle's axis."""
        return False

    def own_volumes(self, acquisition: Acquisition) -> Array:
        """(N,) the baselines, and the volumes whose shapes it describes."""
        has_one = self.takes_shapes == ONE_SHAPE and len(encoding_shapes(acquisition)) == 1
        takes_all = has_one or self.takes_shapes == ANY_SHAPES
        return takes_all | acquisition.baselines | (acquisition.b_delta == LINEAR)

    def obstacle(self, acquisition: Acquisition, settings: Settings) -> str | None:
        """What it `lacks` among its own volumes of a scan of any shapes."""
        own = self.own_volumes(acquisition)
        if own.all():
            return self.lacks(acquisition, settings)
        if acquisition.baselines[own].all():
            alone = ", or one shape alone" * (self.takes_shapes == ONE_SHAPE)
            return f"needs linear b-tensors{alone}, and this scan has only other shapes"
        missing = self.lacks(acquisition[own], settings)
        return missing and f"takes only the linear volumes of this scan; of those it {missing}"

    def lacks(self, acquisition: Acquisition, settings: Settings) -> str | None:
        """Why these `own_volumes` cannot be fitted, as a phrase that follows the model's name."""
        return self.requirements.unmet(acquisition, settings.direction is not None)

    def highest_b(self, settings: Settings) -> float:
        """`b_limit`, unless it depends on the settings."""
        return self.b_limit

    def map_notices(self, acquisition: Acquisition, maps: Mapping[str, Array]) -> list[str]:
        """What the user should know about these finished (voxels, …) maps."""
        if self.exchange_time is None:
            return []
        return fast_exchange(self.exchange_time, maps[self.exchange_time], acquisition)

    def tissue(self, acquisition: Acquisition | None = None) -> Tissue | None:
        """The voxels that a posterior learns from, on this acquisition; None if it has none."""
        return None

    def unmeasurable(self, acquisition: Acquisition) -> tuple[str, ...]:
        """The maps that physics keeps this acquisition from measuring, however small the noise."""
        return ()

    def to_predictors(self, given: dict[str, Any]) -> dict[str, Any]:
        """What a user gave `predict`, with other ways to say the same turned into `predictors`."""
        return given
