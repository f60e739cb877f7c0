"""What the driver asks of an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.estimators.non_linearity import NonLinearityCorrection
from dwimaps.estimators.samples import Chunk, NoiseLevel
from dwimaps.models.model import Model, Values
from dwimaps.models.settings import Settings
from dwimaps.numerics.rician import RAYLEIGH_MEAN, without_floor


@dataclass(eq=False)
class Fit:
    """A model's answer for one chunk. Every array has one row a voxel.

    Attributes:
        maps: S0 and the model's own maps.
        squares, count: the sum of squared residuals, in the image's unit, and their number.
        status: the bits of `Status`.
        deviations: the standard deviation of each scalar map, where asked for.
        deviance: −2 ln(likelihood) but for a constant, where that is not n ln(MSE).
        n_parameters: where it differs between voxels.
        offered: how many samples were meant to be used, where that differs between voxels.
    """

    maps: Values
    squares: Array
    count: Array
    status: Array
    deviations: Values = field(default_factory=dict)
    deviance: Array | None = None
    n_parameters: Array | None = None
    offered: Array | None = None


class Estimator(ABC):
    """One way to get a model's parameters, made ready for one acquisition. It can be pickled.

    Attributes:
        method: its name in `--method`.
        models_noise: whether it wants the floor and the scatter that the scan itself shows.
        maps: what it writes, besides the maps that every model has.
        constants: the values of the model's.
        volumes: (N,) which volumes it uses.
        n_parameters: the free parameters, S0 among them.
        effort: about how many microseconds a voxel takes.
        fitted_to: "signal" or "shell means" where BIC can be compared between models, else None.
        undetermined: the maps that this acquisition says nothing about.
        identity: what its results depend on besides the model's name, the settings and the data.
    """

    method: ClassVar[str]
    models_noise: ClassVar[bool] = False
    n_parameters: int
    effort: float = 10.0
    fitted_to: str | None = None
    undetermined: tuple[str, ...] = ()
    identity: tuple[Any, ...] = ()
    _correction: NonLinearityCorrection | None = None

    def __init__(self, model: Model, acquisition: Acquisition, settings: Settings) -> None:
        self.model = model
        self.acquisition = acquisition
        self.settings = settings
        self.maps = dict(model.maps)
        held = (parameter for parameter in model.parameters if parameter.constant)
        self.constants = {p.name: settings.fix.get(p.name, p.start) for p in held}
        self.volumes = np.ones(len(acquisition), bool)
        self.notices: list[str] = []

    @classmethod
    @abstractmethod
    def suits(cls, model: Model) -> bool:
        """Whether it can estimate this kind of model."""

    @classmethod
    def options(cls, model: Model) -> frozenset[str]:
        """The fields of `Settings` that it takes, besides `settings.COMMON`."""
        return model.options

    @classmethod
    def needs_sigma(cls, model: Any, acquisition: Acquisition, settings: Settings) -> bool:
        """Whether it must be told the noise, because a voxel's own residuals are too few."""
        return False

    def chunk_of(
        self, signal: Array, noise: NoiseLevel | None, gradient_maps: Array | None
    ) -> Chunk:
        """Some voxels' (voxels, N) samples, as its model of the noise needs them."""
        settings, sigma = self.settings, None if noise is None else noise.scatter
        if settings.noise == "rician" and noise is not None:
            signal, of_floor = noise.as_one_coil(signal), noise.floor / RAYLEIGH_MEAN
            if settings.removes_floor:
                signal = without_floor(np.maximum(signal, 0), of_floor[:, None])
            elif not np.allclose(of_floor, noise.scatter):
                sigma = of_floor  # The likelihood has one σ, and it is the floor that biases a fit.
        return Chunk(signal, sigma, self.acquisition, settings.is_rician, gradient_maps)

    def correct_non_linearity(
        self, kind: type[NonLinearityCorrection] = NonLinearityCorrection
    ) -> None:
        """Under `--grad-dev`, be given corrected chunks, as a fit that averages directions must."""
        if self.settings.deviates:
            self._correction = kind(self.model.name, self.acquisition)
            self.notices += self._correction.notices

    def as_fitted(self, chunk: Chunk) -> Chunk:
        """What `fit` and `find_outliers` are given for a chunk."""
        if self._correction is None or chunk.gradient_maps is None:
            return chunk
        return self._correction(chunk)

    @abstractmethod
    def fit(self, chunk: Chunk) -> Fit:
        """Fit every voxel of the chunk. A voxel that cannot be fitted is flagged, not raised."""

    def find_outliers(self, chunk: Chunk) -> Array:
        """(voxels, N) the samples to leave out, if "robust" is among its `options`."""
        raise NotImplementedError

    def screen(self, chunk: Chunk) -> None:  # noqa: B027
        """Look at a sample of the voxels before a run, and refuse one that is hopeless."""

    def train(self, table: Array, noise: NoiseLevel | None, jobs: int | None) -> None:  # noqa: B027
        """Learn whatever it must before it can fit these (voxels, N) samples."""

    def describe_training(self, maps: Values) -> dict[str, Any] | None:
        """What it has learned from, for the record of these finished maps, one row a voxel.

        "errors" holds each map's "explained".
        """
        return None

    def map_notices(self, maps: Values) -> list[str]:
        """What the user should know about its finished maps, one row a voxel."""
        return self.model.map_notices(self.acquisition, maps)

    def typical_maps(self, truth: Mapping[str, Any], chunk: Chunk) -> Values:
        """The maps of `truth`, whose exact signal the chunk holds."""
        return self.fit(chunk).maps

    def precision(self, truth: Mapping[str, Any], chunk: Chunk) -> Values:
        """The Cramér–Rao bound of each scalar map. `chunk` holds the exact signal of `truth`."""
        return self.fit(chunk).deviations
