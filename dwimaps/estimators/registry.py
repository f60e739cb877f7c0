"""Every estimator, and which of them a model and its settings call for."""

from dataclasses import fields, replace
from typing import Any

from dwimaps.core.acquisition import Acquisition, encoding_shapes, is_linear
from dwimaps.core.b_tensors import name_shape
from dwimaps.core.errors import InputError
from dwimaps.estimators.calibrated.estimator import with_calibration
from dwimaps.estimators.estimator import Estimator
from dwimaps.estimators.linear.covariance import ConstrainedCovariance, WeightedCovariance
from dwimaps.estimators.linear.cumulant import WeightedPolynomial
from dwimaps.estimators.linear.weighted import ConstrainedKurtosis, WeightedLinear
from dwimaps.estimators.modes.methods import JointModes, ModesLeastSquares, TheilSenModes
from dwimaps.estimators.nonlinear.decay import DecayLeastSquares
from dwimaps.estimators.nonlinear.least_squares import LeastSquares
from dwimaps.estimators.nonlinear.spherical_mean import SphericalMeanLeastSquares
from dwimaps.estimators.posterior.estimator import Posterior
from dwimaps.estimators.posterior.file import calibrated_model, read_record
from dwimaps.estimators.posterior.format2 import Format2Posterior
from dwimaps.io.files import as_path
from dwimaps.models.model import ONE_SHAPE, Model
from dwimaps.models.settings import COMMON, Settings

# The more special come first. Unless a model names its default, it is the first that suits it.
ESTIMATORS: tuple[type[Estimator], ...] = (
    ConstrainedCovariance,
    WeightedCovariance,
    ConstrainedKurtosis,
    WeightedLinear,
    WeightedPolynomial,
    JointModes,
    TheilSenModes,
    ModesLeastSquares,
    DecayLeastSquares,
    SphericalMeanLeastSquares,
    LeastSquares,
    Posterior,
)
# A default that is spelt out must not make a run differ from one that leaves it unsaid.
_SPELT_OUT = {"starts": 0, "order": 2, "along": "mean", "tissue": "living"}


def methods_for(model: Model) -> dict[str, type[Estimator]]:
    """The estimators that suit a model, by their names in `--method`, with the default first."""
    methods: dict[str, type[Estimator]] = {}
    for estimator in ESTIMATORS:
        if estimator.suits(model):
            methods.setdefault(estimator.method, estimator)
    return dict(sorted(methods.items(), key=lambda item: item[0] != model.default_method))


def estimator_for(model: Model, settings: Settings) -> type[Estimator]:
    """That of `--method`; the model's default where that is not given or is for other models."""
    methods = methods_for(model)
    return methods.get(str(settings.method)) or next(iter(methods.values()))


def takes(model: Model, option: str, settings: Settings) -> bool:
    """Whether an option applies to a model, with the estimator that the settings choose."""
    return option in COMMON or option in estimator_for(model, settings).options(model)


def narrowed(model: Model, settings: Settings) -> Settings:
    """The settings with everything left out that does not apply to this model."""
    changes: dict[str, Any] = {"method": estimator_for(model, settings).method}
    for field in fields(settings):
        value = getattr(settings, field.name)
        is_spelt_out = field.name in _SPELT_OUT and value == _SPELT_OUT[field.name]
        if is_spelt_out or not takes(model, field.name, settings):
            changes[field.name] = field.default
    return replace(settings.restricted_to(model.parameters), **changes)


def prepare(model: Model, acquisition: Acquisition, settings: Settings) -> Estimator:
    """The model's estimator, ready for its `own_volumes`, which must meet its requirements."""
    assert model.own_volumes(acquisition).all()
    kind, own = estimator_for(model, settings), narrowed(model, settings)
    if own.deviates and not is_linear(acquisition):
        _check_corrects_shapes(model, kind)
    knows_sigma = own.knows_sigma or kind.needs_sigma(model, acquisition, own)
    if own.calibration is not None:
        path = as_path(own.calibration)
        if calibrated_model(path) != (model.name, kind.method):
            own = replace(own, calibration=None)
        elif read_record(path)["format"] == 2:
            kind = Format2Posterior
    estimator = kind(model, acquisition, replace(own, knows_sigma=knows_sigma))
    _name_shape_in_maps(estimator)
    if own.calibration is not None and isinstance(estimator, LeastSquares):
        if own.robust:
            raise InputError(
                "A calibration holds for scans with all their samples, so --robust cannot go with "
                "--calibration. Leave out one of the two."
            )
        if own.deviates:
            raise InputError(
                f"A calibration of {model.name} holds for the gradients that it was trained on, so "
                "--grad-dev cannot go with it. Leave out --calibration, or take WXR from -m axons."
            )
        return with_calibration(estimator, own.calibration)
    return estimator


def _check_corrects_shapes(model: Model, kind: type[Estimator]) -> None:
    if not model.corrects_any_shape or kind is Posterior:
        raise InputError(
            f"{model.name} cannot take --grad-dev with planar or spherical b-tensors. Non-linear "
            "gradients take away their axis of symmetry, which this fit rests on. Leave out "
            "--grad-dev, or those volumes with --exclude."
        )


def _name_shape_in_maps(estimator: Estimator) -> None:
    """A kurtosis or a decay is another quantity under another shape."""
    if estimator.model.takes_shapes == ONE_SHAPE and not is_linear(estimator.acquisition):
        shape = name_shape(encoding_shapes(estimator.acquisition)[0])
        estimator.maps = {
            name: replace(info, meaning=f"{info.meaning}; under {shape} encoding")
            for name, info in estimator.maps.items()
        }
