"""Which models a run fits: names and groups, what the scan supports, and advice."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

from dwimaps.core.acquisition import Acquisition, encoding_shapes
from dwimaps.core.errors import InputError, unknown_name
from dwimaps.core.notice import note, warning
from dwimaps.core.option import flag
from dwimaps.estimators.posterior.estimator import Posterior
from dwimaps.estimators.registry import estimator_for, methods_for, narrowed, takes
from dwimaps.models.model import Model
from dwimaps.models.registry import HIERARCHY, find_model, model_names
from dwimaps.models.requirements import b_value_count, plane_normal
from dwimaps.models.settings import DIRECTION, Settings
from dwimaps.options.declared import Options

DEFAULT = ("dti", "dki")
WITHOUT_TENSOR, WITH_SHAPES = "adc", "qti"
_GROUPS = ("hierarchy", "all")
_FOR_ANY_FORMULA = ("least-squares", "posterior")
_NOT_ROBUST = "takes no --robust"


class Request(NamedTuple):
    """The models asked for; the names of those that must run; and whether just one was named."""

    models: list[Model]
    required: set[str]
    single: bool


def settings_from(options: Options) -> Settings:
    """The options that concern the models."""
    names = {field.name for field in fields(Settings)} - {DIRECTION}
    values: dict[str, Any] = {k: x for k, x in options.items() if k in names and x is not None}
    values["fix"] = dict(values.get("fix", {}))
    values[DIRECTION] = values["fix"].pop(DIRECTION, None)
    averaged = bool(options["denoise"] or options["smooth"])
    knows_sigma = options["sigma"] is not None or options["denoise"] or options["noise"] == "rician"
    return Settings(**values, knows_sigma=knows_sigma, averaged=averaged)


def read_request(model: str | Sequence[str] | None, fibres: str | None = None) -> Request:
    """From a name, names with commas between, a list of names, or None for the default."""
    if model is None:
        return Request([find_model(name) for name in DEFAULT], {DEFAULT[0]}, single=False)
    texts = model if isinstance(model, list | tuple) else [model]
    words = [word.strip() for text in texts for word in str(text).split(",") if word.strip()]
    if not words:
        raise InputError("No model was named. `dwimaps models` lists them.")
    untrained = [name for name in model_names() if not is_trained(find_model(name), Settings())]
    groups = {"hierarchy": HIERARCHY, "all": untrained}
    names = dict.fromkeys(name for word in words for name in groups.get(word, [word]))
    single = isinstance(model, str) and len(words) == 1 and words[0] not in _GROUPS
    return Request([find_model(name, fibres) for name in names], set(words) - set(_GROUPS), single)


def with_shapes(request: Request, acquisition: Acquisition) -> Request:
    """The default request, with what several shapes of b-tensor add to it."""
    if len(encoding_shapes(acquisition)) < 2:
        return request
    return request._replace(models=[*request.models, find_model(WITH_SHAPES)])


def without_tensor(acquisition: Acquisition) -> tuple[Request, str] | None:
    """What replaces the default where a scan allows no tensor, and the notice that says so."""
    reason = find_model(DEFAULT[0]).obstacle(acquisition, Settings())
    model = find_model(WITHOUT_TENSOR)
    if reason is None or model.obstacle(acquisition, Settings()):
        return None
    finding = f"This scan allows no tensor, so {model.name} is fitted. A tensor {reason}."
    has_choice = b_value_count(acquisition) > 2
    notice = warning(finding, advice(acquisition)) if has_choice else note(finding)
    return Request([model], {model.name}, single=False), notice


def is_trained(model: Model, settings: Settings) -> bool:
    """Whether its estimator must be trained before it can fit."""
    return estimator_for(model, settings) is Posterior


def unsuited(model: Model, options: Options, is_named: bool) -> str | None:
    """Why an option rules a model out, as a phrase that follows its name."""
    if options["fibres"] == "any" and model.has_axis:
        return "is not one straight bundle that is symmetric about its axis, as --fibres any needs"
    if options["fibres"] == "one" and model.has_any_fibres:
        return "is made for any arrangement of fibres, and takes no --fibres one"
    method = options["method"]
    if not is_named and method in _FOR_ANY_FORMULA and method not in methods_for(model):
        return f"has no --method {method}"
    # A model that ignored it would pass for corrected.
    if _is_given(options, "robust") and not takes(model, "robust", settings_from(options)):
        return _NOT_ROBUST
    return None


def _is_given(options: Options, name: str) -> bool:
    return options.get(name) is not None and options.get(name) is not False


def supported(
    request: Request, acquisition: Acquisition, options: Options, scan_name: str
) -> tuple[list[Model], list[str]]:
    """The models that this scan can run, and a notice for each reason that others are skipped."""
    skipped: dict[str, list[str]] = {}
    models, settings = [], settings_from(options)
    for model in request.models:
        reason = unsuited(model, options, model.name in request.required)
        if (reason := reason or model.obstacle(acquisition, narrowed(model, settings))) is None:
            models.append(model)
        else:
            skipped.setdefault(reason, []).append(model.name)
    for reason, names in skipped.items():
        if stuck := [name for name in names if name in request.required or not models]:
            remedy = advice(acquisition, stuck[0])
            if reason == _NOT_ROBUST:
                remedy = "Fit it in a run of its own, without that option."
            raise InputError(f"{scan_name}: {stuck[0]} {reason}.\n{remedy}")
    notices: list[str] = [
        note(f"Skipped {', '.join(names)}: {'each' if len(names) > 1 else 'it'} {reason}.")
        for reason, names in skipped.items()
    ]
    return models, notices


def advice(acquisition: Acquisition, refused: str = "") -> str:
    """Which models would work, besides the `refused` one."""
    possible = [
        name for name in model_names() if not find_model(name).obstacle(acquisition, Settings())
    ]
    if refused in possible:
        return "It would work with its default options; see --order and --along."
    if (normal := plane_normal(acquisition)) is not None:
        x, y, z = (normal.round(3) + 0).tolist()
        fixed = Settings(direction=(x, y, z))
        timed = not find_model("zeppelin-cylinder").obstacle(acquisition, fixed)
        return (
            "If the gradients all lie across the fibres, give the fibres' axis: "
            f"-m zeppelin-{'cylinder' if timed else 'stick'} --fix direction={x:g},{y:g},{z:g}"
        )
    if not possible:
        return "No model can be fitted to it as it is. `dwimaps check` shows what each one needs."
    first = "ivim" if "ivim" in possible and acquisition.bvecs is None else possible[0]
    return f"Models that would work: {', '.join(possible)}. For example: -m {first}"


def check_options_apply(models: Sequence[Model], options: Options) -> None:
    """An option that none of the models takes would be ignored, so it is refused."""
    names, settings = ", ".join(model.name for model in models), settings_from(options)
    _check_fibres(models, options)
    parameters = dict.fromkeys(p.name for model in models for p in model.parameters)
    directed = [DIRECTION] if any(takes(model, DIRECTION, settings) for model in models) else []
    for name in (*(options["fix"] or ()), *settings.bounds):
        if not parameters:
            raise InputError(
                f"--fix and --bounds do not apply to {names}, as a linear fit has no bounds. "
                "Choose a non-linear model, such as -m tensor."
            )
        if name not in (*parameters, *directed):
            if name == DIRECTION and any(model.has_any_fibres for model in models):
                raise _no_direction_to_fix(models)
            if any(name in model.maps for model in models):
                raise InputError(
                    f"{name} is derived from the parameters. Set those: {', '.join(parameters)}."
                )
            raise unknown_name(f"parameter of {names}:", name, [*parameters, *directed])
    methods = dict.fromkeys(method for model in models for method in methods_for(model))
    if settings.method is not None and settings.method not in methods:
        raise unknown_name(f"--method for {names}:", settings.method, methods)
    if settings.tissue and not any(_depends_on_tissue(model, settings) for model in models):
        could_train = Posterior.method in methods and settings.method is None
        raise InputError(
            "--tissue sets a model's constants and the priors of the posterior, and this fit of "
            f"{names} has neither. Leave it out{', or use `fit --method posterior`' * could_train}."
        )
    _check_taken(models, options)


def _no_direction_to_fix(models: Sequence[Model]) -> InputError:
    remedy = "Leave out --fix direction, or choose a model such as zeppelin-cylinder."
    if any(find_model(model.name, "one").has_axis for model in models):
        remedy = "Add --fibres one."
    return InputError(f"With any fibres there is no direction to fix. {remedy}")


def _check_taken(models: Sequence[Model], options: Options) -> None:
    """Each option that is given must be taken by a model, with the method that it has here."""
    names, settings = ", ".join(model.name for model in models), settings_from(options)
    uses_floor = settings.noise == "rician" or any(is_trained(x, settings) for x in models)
    if options["noise_floor"] is not None and not uses_floor:
        raise InputError(
            f"This fit of {names} ignores the noise floor. Add --noise rician, or leave out "
            "--noise-floor."
        )
    for option in [field.name for field in fields(Settings) if field.name != DIRECTION]:
        if _is_given(options, option) and not any(
            takes(model, option, settings) for model in models
        ):
            _refuse_for_method(models, option, settings)
            takers = [name for name in model_names() if takes(find_model(name), option, settings)]
            raise InputError(
                f"{flag(option)} does not apply to {names} here. It is for {', '.join(takers)}."
            )


def _depends_on_tissue(model: Model, settings: Settings) -> bool:
    return is_trained(model, settings) or any(p.fixed_value is not None for p in model.parameters)


def _refuse_for_method(models: Sequence[Model], option: str, settings: Settings) -> None:
    """Name the method as the cause, where another of a model's would take the option."""
    for model in models:
        for method in methods_for(model):
            if takes(model, option, replace(settings, method=method)):
                raise InputError(
                    f"{flag(option)} does not apply to {model.name} with the method "
                    f"{estimator_for(model, settings).method}. Give --method {method}, or leave "
                    f"out {flag(option)}."
                )


def _check_fibres(models: Sequence[Model], options: Options) -> None:
    """At least one model must have the arrangement that is asked for."""
    if (fibres := options["fibres"]) is None:
        return
    for model in models:
        if model.has_any_fibres if fibres == "any" else model.has_axis:
            return
    reason = unsuited(models[0], options, True) or "does not describe bundles of fibres"
    raise InputError(
        f"--fibres {fibres} does not apply here: {models[0].name} {reason}. Leave it out, or "
        "choose a model such as standard or zeppelin-cylinder."
    )
