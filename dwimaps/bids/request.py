"""What is asked of every scan, checked once so that a mistake is not blamed on each of them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dwimaps.bids.placeholders import PathPattern
from dwimaps.bids.scans import StudyScan
from dwimaps.core.acquisition import Acquisition
from dwimaps.core.errors import InputError
from dwimaps.core.option import flag, options_in
from dwimaps.core.scan import Scan
from dwimaps.estimators.registry import narrowed
from dwimaps.io.files import as_path, read_errors
from dwimaps.io.shapes import as_typed
from dwimaps.models.compartment import ROLES
from dwimaps.models.model import Model
from dwimaps.models.registry import compartments
from dwimaps.models.settings import parameter_limits
from dwimaps.options.declared import FitOptions, Options, TableOptions, checked, given
from dwimaps.pipeline.choice import WITHOUT_TENSOR, check_options_apply, read_request, settings_from
from dwimaps.pipeline.noise import check_noise_values, is_number

FILES = [name for name, option in options_in(FitOptions).items() if "FILE" in option.metavar]
_FOR_EACH_SCAN = ("grad_dev", "sigma", "noise_floor", "mask")


@dataclass(frozen=True)
class StudyRequest:
    """The models and options for `fit`.

    Attributes:
        model: as the user gave it, in a list.
        names: of every model that it may come to.
        options: those that were given, but for the scheduler.
        patterns: those among them that name each scan's own file.
    """

    model: list[str] | None
    names: list[str]
    options: dict[str, Any]
    scheduler: str | None
    force: bool
    report: bool
    patterns: list[PathPattern]

    def options_for(self, scan: StudyScan) -> dict[str, Any]:
        """The options of `fit`, with this scan's own files."""
        own = {pattern.option: pattern.file_for(scan) for pattern in self.patterns}
        return scan.with_own_files(self.options | own)

    @property
    def has_own_compartment(self) -> bool:
        """Whether a user's formula is involved, which can change while its name stays."""
        parts = {part for name in self.names for part in name.split("-")}
        return any(
            not str(getattr(compartment.signal, "__module__", "")).startswith("dwimaps.")
            for role in ROLES
            for compartment in compartments(role)
            if compartment.name in parts
        )


def check_request(model: str | Sequence[str] | None, keywords: Mapping[str, Any]) -> StudyRequest:
    """Refuse what no scan could make right."""
    options = checked(keywords)
    models = read_request(model, options["fibres"]).models
    _check_models(models, options)
    _check_tables(options)
    kept = {name: x for name, x in keywords.items() if x is not None and name != "scheduler"}
    patterns = _check_files(kept)
    check_noise_values(options)
    listed = [model] if isinstance(model, str) else None if model is None else list(model)
    names = [found.name for found in models]
    if model is None:
        names.append(WITHOUT_TENSOR)
    return StudyRequest(
        listed, names, kept, options["scheduler"], options["force"], options["report"], patterns
    )


def _check_files(options: Mapping[str, Any]) -> list[PathPattern]:
    """Each file must be readable. Returns the paths that stand for a file of each scan."""
    patterns = []
    for name, values in options.items():
        for path in (as_path(value) for value in each_value(values) if is_file(name, value)):
            if (pattern := PathPattern.of(name, path)) is None:
                with read_errors(path):
                    path.open("rb").close()
            elif name in _FOR_EACH_SCAN:
                patterns.append(pattern)
            else:
                raise InputError(
                    f"{flag(name)} takes one file for all scans. Placeholders are for "
                    f"{', '.join(map(flag, _FOR_EACH_SCAN))}."
                )
    return patterns


def each_value(value: Any) -> Sequence[Any]:
    """An option's values, as it may have one for each series."""
    return value if isinstance(value, list | tuple) else [value]


def is_file(name: str, value: Any) -> bool:
    """Whether this value of an option names a file."""
    if name not in FILES or not isinstance(value, str | os.PathLike):
        return False
    is_word = name == "mask" and value in ("auto", "none")
    may_be_number = "VALUE" in options_in(FitOptions)[name].metavar
    return not is_word and not (may_be_number and is_number(as_typed(value)))


def _check_models(models: list[Model], options: Options) -> None:
    settings = settings_from(options)
    check_options_apply(models, options)
    for model in models:
        rules = getattr(model, "ordered", ()), getattr(model, "shares", ())
        parameter_limits(model.parameters, narrowed(model, settings), *rules)


def _check_tables(options: Options) -> None:
    """By trying the options on the smallest scan."""
    times = {
        k: x
        for k, x in given(options, TableOptions).items()
        if k.endswith("_delta") and not np.ndim(x)
    }
    vectors = [(0, 0, 0), (1, 0, 0)]
    Scan(np.ones(2), Acquisition([0, 1000], vectors, **times))
