"""What each model is, needs and writes."""

from dataclasses import asdict
from typing import Any

from dwimaps.core.parameter import Parameter, prior_of
from dwimaps.core.prior import TISSUES
from dwimaps.estimators.registry import methods_for
from dwimaps.models.any_fibres import takes_any_fibres
from dwimaps.models.arrangement import COHERENCE, COHERENCE_MAP
from dwimaps.models.model import S0, Model
from dwimaps.models.registry import HIERARCHY, find_model, model_names


def list_models(model: str | None = None) -> dict[str, dict[str, Any]]:
    """Descriptions of the models by name: of all, or of the one `model` or the "hierarchy".

    Each two-compartment model also comes with any of "-csf", "-dot" and "-sphere" appended; those
    are described when asked for by name.
    """
    names = (
        model_names() if model in (None, "all") else HIERARCHY if model == "hierarchy" else [model]
    )
    return {str(name): _describe(find_model(str(name))) for name in names}


def _fibres(model: Model) -> list[str]:
    """The choices of `--fibres`, the default first."""
    has_choice = takes_any_fibres(find_model(model.name, "one"))
    if model.has_any_fibres:
        return ["any", "one"] if has_choice else ["any"]
    return ["one", "any"] if has_choice else []


def _priors(parameter: Parameter) -> dict[str, dict[str, Any]] | None:
    if parameter.constant or parameter == S0:
        return None
    priors = {tissue: prior_of(parameter, tissue) for tissue in TISSUES}
    return {name: {"range": [x.low, x.high], "description": str(x)} for name, x in priors.items()}


def _describe(model: Model) -> dict[str, Any]:
    is_learned = "posterior" in methods_for(model)
    maps = model.maps | ({COHERENCE: COHERENCE_MAP} if model.default_method == "posterior" else {})
    return {
        "summary": model.summary,
        "equation": model.equation,
        "needs": str(model.requirements),
        "methods": list(methods_for(model)),
        "fibres": _fibres(model),
        "parameters": {
            parameter.name: {
                "unit": parameter.unit,
                "bounds": None if parameter.constant else list(parameter.bounds),
                "typical": parameter.start,
                "fixed_value": parameter.fixed_value,
                "prior": _priors(parameter) if is_learned else None,
                "meaning": parameter.meaning,
            }
            for parameter in model.parameters
        },
        "maps": {name: asdict(info) for name, info in maps.items()},
        "predictors": list(model.predictors),
        "citation": model.citation,
    }
