"""Any model of dwimaps as a DIPY ReconstModel."""

from collections.abc import Collection
from typing import Annotated, Any, ClassVar, Self, Unpack

from dipy.reconst import dki, dti
from dipy.reconst.base import ReconstModel
from numpy.typing import ArrayLike

from dwimaps.core.acquisition import TIMES, Acquisition, is_linear
from dwimaps.core.arrays import Array, as_floats
from dwimaps.core.errors import InputError, unknown_name
from dwimaps.core.option import Option, options_in, switch, with_keywords
from dwimaps.dipy.engine import Engine
from dwimaps.dipy.fit import Fit
from dwimaps.dipy.tables import to_acquisition
from dwimaps.dipy.tensor_fits import FreeWaterFit, KurtosisFit, TensorFit
from dwimaps.dipy.units import to_own_options
from dwimaps.options.declared import ArrayFitOptions, checked
from dwimaps.pipeline.choice import read_request


class DipyOptions(ArrayFitOptions, total=False):
    """The options of a fit, and those that only a DIPY model has."""

    small_delta: Annotated[
        ArrayLike | None,
        Option("δ in seconds. It overrides the table's, and serves `predict` where that has none."),
    ]
    big_delta: Annotated[ArrayLike | None, Option("Δ in seconds, likewise.")]
    echo_time: Annotated[ArrayLike | None, Option("TE in seconds, likewise.")]
    affine: Annotated[
        ArrayLike | None,
        Option("Gives `smooth` and the automatic mask the voxel size. It turns no direction."),
    ]
    fit_method: Annotated[str | None, Option("DIPY's name for the method: WLS or CWLS.")]
    return_S0_hat: Annotated[bool, switch("Have a fit predict with its own S0, rather than 1.")]


_DIPY_METHODS = {"WLS": "wls", "WLLS": "wls", "CWLS": "constrained"}


class Model(ReconstModel):
    """A model of dwimaps, in DIPY's units (mm²/s, s and mm) and in the table's own frame.

    Args:
        gtab: a DIPY GradientTable. Its δ and Δ are in seconds, one value or one a volume.
        name: any model that `dwimaps.list_models` knows.

    `kfold_xval` makes its models with `model.__class__(gtab)`. So every model has a subclass of its
    own, whose instances inherit the name, options and timing that they are not given.
    """

    _prototype: ClassVar["Model | None"] = None
    _declared: ClassVar[type["Model"]]
    _parent: "Model | None"

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        declared = cls if cls._prototype is None else cls._declared
        namespace = {"__module__": cls.__module__, "__doc__": cls.__doc__, "_declared": declared}
        own: Any = type(cls.__name__, (cls,), namespace)
        own._prototype = model = object.__new__(own)
        model._parent = cls._prototype
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (self._declared,), vars(self) | {"_parent": None}

    @with_keywords(DipyOptions)
    def __init__(self, gtab: Any, name: str | None = None, **keywords: Unpack[DipyOptions]) -> None:
        """`fix`, `bounds` and `diffusion_time` are in DIPY's units: mm²/s, mm and seconds."""
        super().__init__(gtab)
        options: dict[str, Any] = dict(keywords)
        for option in options.keys() - options_in(DipyOptions).keys():
            raise unknown_name("option", option, options_in(DipyOptions))
        times = {key: options.pop(key, None) for key in TIMES}
        options, parent = _with_method(options), self._parent
        if parent is not None and name in (None, parent.name):
            name, options = parent.name, parent._options | options
        if not isinstance(name, str) or not (request := read_request(name)).single:
            raise InputError('Model takes the name of one model, as in Model(gtab, "dti").')
        (model,) = request.models
        self.name: str = model.name
        self.return_S0_hat = bool(options.get("return_S0_hat"))
        self._options: dict[str, Any] = options
        self._needs_timing = bool(
            model.requirements.diffusion_times or options.get("diffusion_time")
        )
        known = None if parent is None else parent._whole
        if known is not None and not is_linear(known) and getattr(gtab, "btens", None) is None:
            raise InputError(
                "The model's b-tensors have other shapes than linear, and this table has no btens. "
                "`kfold_xval` drops them, so make each fold's table yourself."
            )
        acquisition = to_acquisition(gtab, times, known, self._needs_timing)
        # A fold predicts the volumes that it lacks, so it needs the timing of the whole table.
        self._whole: Acquisition = acquisition
        if parent is not None and len(acquisition) < len(parent._whole):
            self._whole = _whole_of(parent, times)
        passed_on = {key: x for key, x in options.items() if key in options_in(ArrayFitOptions)}
        own = checked(to_own_options([model], passed_on))
        self._engine = Engine(acquisition, model.name, own, options.get("affine"))
        self._fit_class = _fit_class(model.maps)

    def __repr__(self) -> str:
        return f"<Model {self.name} of {len(self._engine.acquisition)} volumes>"

    def fit(self, data: ArrayLike, mask: Any = None) -> Any:
        """Fit (…, N) samples with any leading shape, and return a `Fit`.

        The mask has the leading shape, or is "auto". By default every voxel is fitted.
        """
        return self._fit_class(self, *self._engine.fit(data, mask))

    def predict(self, model_params: ArrayLike, S0: Any = 1.0) -> Array:
        """For the tensor models, (…, N) the signal, in the unit of S0.

        Args:
            model_params: like a fit's: (…, 12), or (…, 27) with kurtosis. Eigenvalues are in mm²/s.
            S0: one value or one a voxel.
        """
        if self._fit_class is Fit:
            raise InputError(f"{self.name} has no model_params. Use a fit's predict instead.")
        if self._fit_class is FreeWaterFit:
            raise InputError(
                f"The model_params of {self.name} leave out its free water. Use a fit's predict "
                "instead."
            )
        if not is_linear(self._engine.acquisition):
            raise InputError(
                "model_params predict only linear encoding. Use a fit's predict instead."
            )
        signal = dki.dki_prediction if self._fit_class is KurtosisFit else dti.tensor_prediction
        return signal(as_floats(model_params, "model_params"), self.gtab, S0=S0)

    def _acquisition_of(self, gtab: Any) -> Acquisition:
        if gtab is None or gtab is self.gtab:
            return self._engine.acquisition
        return to_acquisition(gtab, {}, self._whole, self._needs_timing)


def _fit_class(maps: Collection[str]) -> type[Fit]:
    if "uFA" in maps:
        return Fit
    if "kurtosis_tensor" in maps:
        return KurtosisFit
    if "tensor" in maps:
        return FreeWaterFit if "f_csf" in maps else TensorFit
    return Fit


def _blank(declared: type[Model]) -> Model:
    return declared.__new__(declared)


def _whole_of(parent: Model, times: dict[str, Any]) -> Acquisition:
    """The parent's whole table, with any times that were given for it or for every volume."""
    fitting = {
        name: time
        for name, time in times.items()
        if time is not None and as_floats(time, name).size in (1, len(parent.gtab.bvals))
    }
    if not fitting:
        return parent._whole
    return to_acquisition(parent.gtab, fitting, parent._whole, needs_timing=False)


def _with_method(options: dict[str, Any]) -> dict[str, Any]:
    """The options with DIPY's `fit_method` turned into `method`."""
    if (method := options.pop("fit_method", None)) is None:
        return options
    if str(method).upper() not in _DIPY_METHODS or "method" in options:
        raise InputError(
            f"fit_method stands in for method, and is WLS or CWLS here, not {method!r}. For "
            'non-linear least squares, use the model "tensor".'
        )
    return options | {"method": _DIPY_METHODS[str(method).upper()]}
