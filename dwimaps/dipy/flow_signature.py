"""The workflow's arguments, in the form that DIPY builds a command line from.

DIPY pairs the entries of a NumPy-style docstring with the arguments, by position.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

from dwimaps.core.option import options_in
from dwimaps.options.declared import FitOptions

_FILES = {
    "input_files": "The diffusion image. Wildcards take several, each into a folder of its own.",
    "bvalues_files": "The b-values: one file, or with wildcards one for each image.",
    "bvectors_files": "The gradient vectors, likewise; none for a trace-weighted series.",
    "mask_files": "The mask, likewise; or auto, or none.",
}
_NOT_OFFERED = ("bval", "bvec", "scheme", "grad", "mask", "scheduler", "units", "report", "force")
OPTIONS = {name: x for name, x in options_in(FitOptions).items() if name not in _NOT_OFFERED}
# Releases have taken these by position too, so further options come after them.
_BY_POSITION = (
    *("model", "small_delta", "big_delta", "sidecar", "bvec_frame", "bvec_length", "b_max"),
    *("diffusion_time", "fa_min", "direction", "max_angle", "method", "fix", "bounds", "starts"),
    *("order", "along", "calibration", "noise", "sigma", "uncertainty", "denoise", "degibbs"),
    *("smooth", "jobs", "out_dir"),
    *("exclude", "gain", "drift", "resample", "fibres"),
    *("tissue", "robust", "grad_dev", "orientation"),
)
_OWN_HELP = {
    "model": "Names from `dwimaps models`. Without any, dti, and dki and qti if it can.",
    "out_dir": "Output directory.",
    "small_delta": "The pulse length in seconds.",
    "big_delta": "The pulse separation in seconds.",
    "diffusion_time": "Use only the baselines and the volumes of this pulse separation in seconds.",
    "fix": "Values to hold, such as d_par=0.0017.",
    "bounds": "Other ranges, such as R=0:0.01.",
}
_TYPES = {str: "string", float: "float", int: "int", bool: "bool", list[str]: "variable string"}


def as_workflow(run: Callable[..., None]) -> Callable[..., None]:
    """Give `run(self, **arguments)` its signature and their documentation. It gets them all."""
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [inspect.Parameter(name, kind) for name in ("self", *_FILES)]
    entries = [f"{name} : string or Path\n    {text}" for name, text in _FILES.items()]
    for name in dict.fromkeys([*_BY_POSITION, *OPTIONS]):
        default, typed_as, text = _describe(name)
        parameters.append(inspect.Parameter(name, kind, default=default))
        entries.append(f"{name} : {typed_as}, optional\n    {text}")
    signature = inspect.Signature(parameters)

    @wraps(run)
    def bound(*positional: Any, **named: Any) -> None:
        call = signature.bind(*positional, **named)
        call.apply_defaults()
        run(**call.arguments)

    bound.__signature__ = signature  # type: ignore[attr-defined]
    bound.__doc__ = "\n".join([inspect.getdoc(run) or "", "", "Parameters", "-" * 10, *entries])
    return bound


def _describe(name: str) -> tuple[Any, str, str]:
    """An argument's default, its type in DIPY's words, and its help."""
    if name == "model":
        return None, "variable string", _OWN_HELP[name]
    if name == "out_dir":
        return "", "string or Path", _OWN_HELP[name]
    option = OPTIONS[name]
    choices = f" One of {option.metavar.replace('|', ', ')}." if option.metavar.islower() else ""
    return option.default, _TYPES[option.typed_as], _OWN_HELP.get(name, option.help + choices)
